"""What `predict`, `loop` and `plan` all read: a history, a plan, and ranges of named signals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array
from zonoreach.cli.options import Options
from zonoreach.data.logs import matching
from zonoreach.data.logs.names import listed
from zonoreach.data.logs.plans import Ahead, read_ahead
from zonoreach.data.logs.queries import read_past
from zonoreach.data.logs.records import Past
from zonoreach.errors import InputError
from zonoreach.reach.combinations import NamedLimits, outputs_named, weights_of

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor

REQUIRE = ("calibrated", "envelope", "both")
PLOTS = (".png", ".svg", ".pdf")
OPEN = (-math.inf, math.inf)
_EARLIER_ROWS = 400  # beyond the order. More can show a slower plant's sensor to be frozen


def history_of(options: Options, predictor: Predictor) -> Past:
    """The rows of history=, with the earlier ones that can show a frozen sensor."""
    return read_past(
        options.required("history", "FILE"),
        predictor.layout,
        predictor.order,
        most=predictor.order + _EARLIER_ROWS,
        constant=predictor.constant,
        options=options.reading(),
    )


def plan_of(options: Options, predictor: Predictor) -> Ahead:
    """The rows of plan=, which may be left out if no input ever moved."""
    layout, constant = predictor.layout, predictor.constant
    if options.get("plan") is None and len(constant) == len(layout.inputs):
        rows = np.array([[constant[name] for name in layout.inputs]] * predictor.horizon)
        return Ahead(layout.inputs, rows, rows, {})
    source, reading = options.required("plan", "FILE"), options.reading()
    return read_ahead(source, layout, constant=constant, options=reading)


def numbers_of(options: Options, family: str, names: Sequence[str]) -> dict[str, float | None]:
    """The value of each FAMILY.NAME=SIZE, for some of the inputs `names`."""
    keys = keys_of(options, family, names, "inputs")
    return {name: options.number(key) for name, key in keys.items()}


def disturbances_of(options: Options) -> list[str] | None:
    return options.items("disturbances") if options.get("disturbances") else None


def keys_of(options: Options, family: str, names: Sequence[str], kind: str) -> dict[str, str]:
    """The key FAMILY.NAME that was given for each of some `names`, which are of this `kind`."""
    keys = {}
    for key in options.family(f"{family}."):
        found = matching(key, names)
        if len(found) != 1:
            raise InputError(f"{family}.{key} must name one of the {kind}: {listed(names)}.")
        if names[found[0]] in keys:
            raise InputError(f'"{names[found[0]]}" has {family} twice. Give them once.')
        keys[names[found[0]]] = f"{family}.{key}"
    return keys


def ranges_of(
    options: Options, family: str, names: Sequence[str], kind: str
) -> dict[str, tuple[float, float]]:
    """The ends of each FAMILY.NAME=[LOW,HIGH], infinite where a side is left open."""
    return _ranges(options, keys_of(options, family, names, kind))


def limits_of(options: Options, names: Sequence[str], moving: NamedLimits) -> NamedLimits:
    """The same for limits, whose NAME may be a combination of outputs. That stays as typed.

    They hold beside those that are `moving` in a file.
    """
    keys = {}
    for key in options.family("limits."):
        weights_of(key, names)
        name = names[found[0]] if (found := outputs_named(key, names)) else key
        if name in keys:
            raise InputError(f'"{name}" has limits twice. Give them once.')
        keys[name] = f"limits.{key}"
    limits: dict[str, tuple[float | Array, float | Array]] = {**_ranges(options, keys)}
    for name, (lower, upper) in moving.items():
        low, high = limits.get(name, OPEN)
        low, high = limits[name] = np.maximum(low, lower), np.minimum(high, upper)
        for row in np.flatnonzero(low > high)[:1]:
            raise InputError(f"{keys[name]} and the file's limits leave no room at step {row + 1}.")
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
                for end, open_end in zip(ends, OPEN, strict=True)
            )
        except ValueError:
            raise InputError(
                f'{key} must look like [20,60.5] or [null,60]; got "{text}".'
            ) from None
        if not (low <= high and (math.isfinite(low) or math.isfinite(high))):
            raise InputError(f"{key} needs LOW <= HIGH, and one finite; got {text}.")
        ranges[name] = (low, high)
    return ranges
