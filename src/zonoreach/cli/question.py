"""The options that several commands share: a history, a plan, forecasts and named ranges."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.cli.options import Options
from zonoreach.data.logs import matching
from zonoreach.data.logs.names import listed
from zonoreach.data.logs.plans import Ahead, read_ahead, read_forecast
from zonoreach.data.logs.queries import read_past
from zonoreach.data.logs.records import Past
from zonoreach.data.logs.words import as_logged, inputs_of
from zonoreach.errors import InputError
from zonoreach.reach.combinations import NamedLimits, outputs_named, weights_of
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor
    from zonoreach.predictor.tuning.requirements import Requirements

REQUIRE = ("calibrated", "envelope", "both")
_UNBOUNDED = (-math.inf, math.inf)
REQUIREMENTS_USAGE = """\
  requirements=FILE.yaml
                    steps, limits, forecasts and scenarios in one file, with a
                    verdict on each. `zonoreach tune --help` shows one"""
_SET_BY_REQUIREMENTS = ("limits.", "offset.", "steps", "scope", "require", "tight")
_EARLIER_ROWS = 400  # beyond the order. More can show a slower plant's sensor to be frozen


def history_of(options: Options, predictor: Predictor) -> Past:
    """Read history=, with enough earlier rows to show a frozen sensor."""
    return read_past(
        options.required("history", "FILE"),
        predictor.layout,
        predictor.order,
        most=predictor.order + _EARLIER_ROWS,
        constant=predictor.constant,
        options=options.reading(),
    )


def requirements_of(options: Options) -> Requirements | None:
    """Read requirements=, if given, and refuse the options that it replaces."""
    if (path := options.path("requirements")) is None:
        return None
    for key in options.family("").keys() - {"requirements"}:
        if key.startswith(_SET_BY_REQUIREMENTS):
            raise InputError(
                f"{key}= cannot stand beside requirements=. That file holds the steps, limits and "
                "offsets, and is judged on whole runs of the calibrated tube."
            )
    from zonoreach.predictor.tuning.requirements import Requirements

    return Requirements.read(path)


def plan_of(
    options: Options, predictor: Predictor, requirements: Requirements | None = None
) -> Ahead:
    """Read plan=, which may be left out if no input ever moved.

    It needs no column for an input that the `requirements` forecast in every scenario.
    """
    layout, constant = predictor.layout, predictor.constant
    if options.get("plan") is None and len(constant) == len(layout.inputs):
        steps = predictor.horizon if requirements is None else requirements.steps
        rows = np.array([[constant[name] for name in layout.inputs]] * steps)
        return Ahead(layout.inputs, rows, rows, {})
    if requirements is not None:
        forecast = [name for name in layout.inputs if matching(name, list(requirements.forecast))]
        constant = constant | dict.fromkeys(forecast, 0.0)
    source = options.required("plan", "FILE")
    return read_ahead(source, layout, constant=constant, options=options.reading())


def forecast_of(
    options: Options, predictor: Predictor, steps: int
) -> tuple[dict[str, Any], NamedLimits]:
    """Read forecast= and forecast.NAME=. Return them by input, and any limits in the file."""
    layout = predictor.layout
    forecast: dict[str, Any] = {}
    limits = {}
    if (source := options.get("forecast")) is not None:
        reading = options.reading()
        ahead = read_forecast(source, layout, constant=predictor.constant, options=reading)
        rows = len(ahead.lower)
        if 1 < rows < steps:
            raise InputError(
                f"{source} has {rows:,} rows, and steps={steps}. Give a row for each step, or one "
                "row to hold."
            )
        for name, low, high in zip(ahead.inputs, ahead.lower.T, ahead.upper.T, strict=True):
            exact = (low == high).all()
            forecast[name] = low if exact else Zonotope.interval(low[:, None], high[:, None])
        limits = {name: (low[:steps], high[:steps]) for name, (low, high) in ahead.limits.items()}
    for name, key in keys_of(options, "forecast", as_logged(layout).inputs, "inputs").items():
        if inputs_of(name, layout)[0] in forecast:
            raise InputError(f'"{name}" has a forecast in {source} and in {key}. Give it once.')
        if name in layout.words:
            forecast[name] = np.array([options.get(key)])
        elif options.required(key, "VALUE").startswith("["):
            ends = finite(_ranges(options, {name: key})[name], key)
            forecast[name] = Zonotope.interval(ends[:1], ends[1:])
        else:
            forecast[name] = np.array([options.number(key)])
    return forecast, limits


def with_forecast(
    requirements: Requirements, options: Options, predictor: Predictor
) -> Requirements:
    """Add the forecasts of the command line to those that all scenarios share."""
    forecast, file_limits = forecast_of(options, predictor, requirements.steps)
    limits_of(options, predictor.layout.outputs, file_limits)  # refuses any
    if twice := [name for name in forecast if matching(name, list(requirements.forecast))]:
        raise InputError(f"{listed(twice)} has a forecast in the requirements too. Give it once.")
    return requirements.model_copy(update={"forecast": requirements.forecast | forecast})


def numbers_of(options: Options, family: str, names: Sequence[str]) -> dict[str, float | None]:
    """Return the number in each FAMILY.NAME=SIZE, where NAME is one of the inputs `names`."""
    keys = keys_of(options, family, names, "inputs")
    return {name: options.number(key) for name, key in keys.items()}


def disturbances_of(options: Options) -> list[str] | None:
    return options.items("disturbances") if options.get("disturbances") else None


def keys_of(options: Options, family: str, names: Sequence[str], kind: str) -> dict[str, str]:
    """Map each of `names` that has an option FAMILY.NAME to that key, as it was typed.

    `kind` is what a refusal calls the names, such as "inputs".
    """
    keys = {}
    for key in options.family(f"{family}."):
        matches = matching(key, names)
        if len(matches) != 1:
            raise InputError(f"{family}.{key} must name one of the {kind}: {listed(names)}.")
        name = names[matches[0]]
        if name in keys:
            raise InputError(f'"{name}" has {family} twice. Give them once.')
        keys[name] = f"{family}.{key}"
    return keys


def ranges_of(
    options: Options, family: str, names: Sequence[str], kind: str
) -> dict[str, tuple[float, float]]:
    """Return the ends of each FAMILY.NAME=[LOW,HIGH], infinite where a side is left open."""
    return _ranges(options, keys_of(options, family, names, kind))


def limits_of(options: Options, names: Sequence[str], file_limits: NamedLimits) -> NamedLimits:
    """Read each limits.NAME=[LOW,HIGH], and intersect it with the limits from a file.

    NAME is an output, or a combination of outputs, which keeps its spelling.
    """
    if file_limits and options.get("requirements"):
        raise InputError(
            f"The file has limits on {listed(list(file_limits))}. Move them into the requirements."
        )
    keys = {}
    for key in options.family("limits."):
        weights_of(key, names)  # refuses what is neither an output nor a combination
        matches = outputs_named(key, names)
        name = names[matches[0]] if matches else key
        if name in keys:
            raise InputError(f'"{name}" has limits twice. Give them once.')
        keys[name] = f"limits.{key}"
    limits: dict[str, tuple[float | Array, float | Array]] = {**_ranges(options, keys)}
    for name, (lower, upper) in file_limits.items():
        low, high = limits.get(name, _UNBOUNDED)
        low, high = np.maximum(low, lower), np.minimum(high, upper)
        if np.any(low > high):
            step = np.argmax(low > high) + 1
            raise InputError(f"{keys[name]} and the file's limits leave no room at step {step}.")
        limits[name] = low, high
    for key in ("require", "scope"):
        if options.get(key) and not limits:
            raise InputError(f"{key}= chooses a verdict, which needs limits.NAME=[LOW,HIGH].")
    return limits


def _ranges(options: Options, keys: Mapping[str, str]) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, key in keys.items():
        text = options.required(key, "[LOW,HIGH]")
        ends = [end.strip().lower() for end in text.strip().strip("[]()").split(",")]
        try:
            low, high = (
                open_end if end in ("", "null", "none") else float(end)
                for end, open_end in zip(ends, _UNBOUNDED, strict=True)
            )
        except ValueError:
            raise InputError(
                f'{key} must look like [20,60.5] or [null,60]; got "{text}".'
            ) from None
        if not (low <= high and (math.isfinite(low) or math.isfinite(high))):
            raise InputError(f"{key} needs LOW <= HIGH, and one finite; got {text}.")
        ranges[name] = (low, high)
    return ranges
