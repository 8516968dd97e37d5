"""Bounds and settings of the inputs as people write them, and as they get them wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.data.labelled import are_default, labels_of, some_by_name
from zonoreach.data.logs.names import matching, quoted
from zonoreach.errors import InputError
from zonoreach.warning import warn

# None sets no limit, and neither does leaving a name out.
PerInput = ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None
Bounds = tuple[PerInput, PerInput] | Mapping[str, tuple[float | None, float | None]]
Levels = Mapping[str, ArrayLike] | None


def per_input(value: PerInput, default: float, what: str, names: Sequence[str]) -> Array:
    """One number an input: from one number, from one for each, or from some by name."""
    count, ordered = len(names), some_by_name(value, names, what) if _is_named(value) else value
    try:
        entries = np.broadcast_to(np.asarray(ordered, dtype=object), (count,))
        numbers = np.array([default if entry is None else float(entry) for entry in entries])
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{what} needs one number, or one for each of the {count} inputs; got {value!r}."
        ) from None
    if np.isnan(numbers).any() or (numbers == -default).any():
        raise InputError(f"{what} cannot be {value!r}. Give numbers, or None for no limit.")
    return numbers


def given_bounds(bounds: Bounds | None, names: Sequence[str], logged: Array) -> Array:
    """The lows and the highs (2, n_u), infinite where open. `logged` is the logged range."""
    labels = [str(label) for label in labels_of(bounds) or []]
    pairs = isinstance(bounds, Mapping) or any(matching(name, labels) for name in names)
    if pairs:
        each = [_pair(entry, bounds, names) for entry in some_by_name(bounds, names, "bounds")]
        sides: Any = [[low for low, _ in each], [high for _, high in each]]
    else:
        sides = _pair(bounds, bounds, names)
    by_name = pairs or any(map(_is_named, sides))
    if not by_name:
        _check_transposed(bounds, names, logged)
    given = _stacked(sides, names)
    low, high = np.where(np.isfinite(given), given, logged)
    meant = (given[0] == given[1]) & by_name
    for index in np.flatnonzero((low == high) & (logged[0] < logged[1]) & ~meant).tolist():
        name, value = names[index], low[index]
        warn(
            f"The bounds pin {quoted(name)} at {value:g}. If that is meant, give both ends by "
            f"name: bounds={{{quoted(name)}: ({value:g}, {value:g})}}."
        )
    return given


def given_levels(levels: Levels, names: Sequence[str]) -> list[Array | None]:
    """The rising settings of each input, or None if none are given. [] means any."""
    if not isinstance(levels, Mapping | None):
        raise InputError(
            f"levels goes by name, as in {{{quoted(names[0])}: [0, 1]}}; got {levels!r}."
        )
    entries = zip(names, some_by_name(levels or {}, names, "levels"), strict=True)
    return [None if entry is None else _rising(entry, name) for name, entry in entries]


def _rising(entry: Any, name: str) -> Array:
    settings = finite(entry, f"levels of {quoted(name)}")
    if settings.ndim != 1:
        raise InputError(f"The levels of {quoted(name)} must be a list; got {entry!r}.")
    return np.unique(settings)


def _is_named(value: Any) -> bool:
    return isinstance(value, Mapping) or not are_default(labels_of(value) or [])


def _stacked(sides: Any, names: Sequence[str]) -> Array:
    lower, upper = sides
    return np.stack(
        [per_input(lower, -np.inf, "bounds", names), per_input(upper, np.inf, "bounds", names)]
    )


def _pair(value: Any, bounds: Bounds | None, names: Sequence[str]) -> tuple[Any, Any]:
    try:
        lower, upper = (None, None) if value is None else value
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a pair (low, high), or such pairs by name, as in "
            f"{{{quoted(names[0])}: (0, 100)}}; got {bounds!r}."
        ) from None
    return lower, upper


def _check_transposed(bounds: Any, names: Sequence[str], logged: Array) -> None:
    """With two inputs, SciPy's one pair an input has the shape of our (lows, highs)."""
    if len(names) != 2 or (meant := _ranges(bounds, names, logged, transposed=True)) is None:
        return
    read = _ranges(bounds, names, logged, transposed=False)
    if (meant[0] >= meant[1]).any() or (read is not None and np.array_equal(read, meant)):
        return
    pairs = ", ".join(
        f"{quoted(name)}: ({low:g}, {high:g})"
        for name, (low, high) in zip(names, meant.T, strict=True)
    )
    text = (
        "bounds is (lows, highs), but looks like one pair for each input. To bound each input, "
        f"write bounds={{{pairs}}}."
    )
    like_scipy = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
    if read is None or (read[0] > read[1]).any() or (like_scipy and (read[0] == read[1]).all()):
        raise InputError(f"The bounds leave no value to choose: {text}")
    if like_scipy or _overlap(meant, logged) > _overlap(read, logged):
        warn(
            f"{text} As it stands, {quoted(names[1])} is held to {read[0, 1]:g} to {read[1, 1]:g}."
        )


def _ranges(bounds: Any, names: Sequence[str], logged: Array, *, transposed: bool) -> Array | None:
    """What a table of two by two means in one of its readings; None if it means nothing."""
    try:
        table = np.asarray(bounds, dtype=object)
        given = _stacked(table.T if transposed else table, names) if table.shape == (2, 2) else None
    except ValueError:
        return None
    return None if given is None else np.where(np.isfinite(given), given, logged)


def _overlap(ranges: Array, logged: Array) -> float:
    """How alike two sets of ranges are: the share that they have in common, summed over inputs."""
    common = np.minimum(ranges[1], logged[1]) - np.maximum(ranges[0], logged[0])
    whole = np.maximum(ranges[1], logged[1]) - np.minimum(ranges[0], logged[0])
    return float((common.clip(min=0) / np.where(whole > 0, whole, 1)).sum())
