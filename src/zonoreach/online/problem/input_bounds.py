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
    """Return one number an input, from a single one, one for each, or some by name."""
    count = len(names)
    ordered = some_by_name(value, names, what) if _is_named(value) else value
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
    """Return the lows and highs (2, n_u), infinite where open. `logged` is the logged range."""
    labels = [str(label) for label in labels_of(bounds) or []]
    as_pairs = isinstance(bounds, Mapping) or any(matching(name, labels) for name in names)
    if as_pairs:
        pairs = [_pair(entry, bounds, names) for entry in some_by_name(bounds, names, "bounds")]
        sides: Any = [[low for low, _ in pairs], [high for _, high in pairs]]
    else:
        sides = _pair(bounds, bounds, names)
    by_name = as_pairs or any(map(_is_named, sides))
    if not by_name:
        _check_transposed(bounds, names, logged)
    given = _stacked(sides, names)
    low, high = np.where(np.isfinite(given), given, logged)
    pinned_by_name = (given[0] == given[1]) & by_name
    pinned = (low == high) & (logged[0] < logged[1])
    for index in np.flatnonzero(pinned & ~pinned_by_name).tolist():
        name, value = names[index], low[index]
        warn(
            f"The bounds pin {quoted(name)} at {value:g}. If that is meant, give both ends by "
            f"name: bounds={{{quoted(name)}: ({value:g}, {value:g})}}."
        )
    return given


def given_levels(levels: Levels, names: Sequence[str]) -> list[Array | None]:
    """Return the sorted settings of each input, or None if none are given. [] means any."""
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
    """Catch SciPy's one pair an input, which for two inputs has the shape of (lows, highs)."""
    if len(names) != 2:
        return
    transposed = _ranges(bounds, names, logged, transposed=True)
    if transposed is None:
        return
    as_given = _ranges(bounds, names, logged, transposed=False)
    if (transposed[0] >= transposed[1]).any() or (
        as_given is not None and np.array_equal(as_given, transposed)
    ):
        return
    pairs = ", ".join(
        f"{quoted(name)}: ({low:g}, {high:g})"
        for name, (low, high) in zip(names, transposed.T, strict=True)
    )
    text = (
        "bounds is (lows, highs), but looks like one pair for each input. To bound each input, "
        f"write bounds={{{pairs}}}."
    )
    like_scipy = isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds)
    if (
        as_given is None
        or (as_given[0] > as_given[1]).any()
        or (like_scipy and (as_given[0] == as_given[1]).all())
    ):
        raise InputError(f"The bounds leave no value to choose: {text}")
    if like_scipy or _overlap(transposed, logged) > _overlap(as_given, logged):
        low, high = as_given[:, 1]
        warn(f"{text} As it stands, {quoted(names[1])} is held to {low:g} to {high:g}.")


def _ranges(bounds: Any, names: Sequence[str], logged: Array, *, transposed: bool) -> Array | None:
    """Read a table of two by two as bounds, or return None if it cannot be."""
    try:
        table = np.asarray(bounds, dtype=object)
        given = _stacked(table.T if transposed else table, names) if table.shape == (2, 2) else None
    except ValueError:
        return None
    return None if given is None else np.where(np.isfinite(given), given, logged)


def _overlap(ranges: Array, logged: Array) -> float:
    """Return the intersection over union of each input's two ranges, summed."""
    common = np.minimum(ranges[1], logged[1]) - np.maximum(ranges[0], logged[0])
    whole = np.maximum(ranges[1], logged[1]) - np.minimum(ranges[0], logged[0])
    return float((common.clip(min=0) / np.where(whole > 0, whole, 1)).sum())
