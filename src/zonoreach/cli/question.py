"""What `predict`, `loop` and `plan` all read: a history, a plan, and ranges of named signals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from zonoreach.arrays import Array
from zonoreach.cli.combinations import outputs_named, weights_of
from zonoreach.cli.options import Options
from zonoreach.data.logs import matching, read_history, read_plan
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor

REQUIRE = ("calibrated", "envelope", "both")
PLOTS = (".png", ".svg", ".pdf")
OPEN = (-math.inf, math.inf)
_EARLIER_ROWS = 400  # beyond the order. More can show a slower plant's sensor to be frozen


def history_of(options: Options, predictor: Predictor) -> tuple[Array, Array]:
    """The outputs and inputs of history=, with the earlier rows that can show a frozen sensor."""
    return read_history(
        options.required("history", "FILE"),
        predictor.layout,
        predictor.order,
        most=predictor.order + _EARLIER_ROWS,
        constant=predictor.constant,
        options=options.reading(),
    )


def verdict_choice(options: Options, key: str, choices: Sequence[str]) -> str:
    """The value of an option that means nothing without limits."""
    choice = options.choice(key, choices)
    if options.get(key) and not options.family("limits."):
        raise InputError(f"{key}= chooses a verdict, which needs limits.NAME=[LOW,HIGH].")
    return choice


def plan_of(options: Options, predictor: Predictor) -> Zonotope:
    """The rows of plan=, which may be left out if no input ever moved."""
    layout, constant = predictor.layout, predictor.constant
    if options.get("plan") is None and len(constant) == len(layout.inputs):
        return Zonotope.point([[constant[name] for name in layout.inputs]] * predictor.horizon)
    source, reading = options.required("plan", "FILE"), options.reading()
    return Zonotope.interval(*read_plan(source, layout, constant=constant, options=reading))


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


def limits_of(options: Options, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The same for limits, whose NAME may be a combination of outputs. That stays as typed."""
    keys = {}
    for key in options.family("limits."):
        weights_of(key, names)
        name = names[found[0]] if (found := outputs_named(key, names)) else key
        if name in keys:
            raise InputError(f'"{name}" has limits twice. Give them once.')
        keys[name] = f"limits.{key}"
    return _ranges(options, keys)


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
