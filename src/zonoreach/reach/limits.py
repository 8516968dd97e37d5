"""Limits on the outputs, and how much room a set leaves to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Indices, finite
from zonoreach.data.labelled import are_default, entries_of, labels_of, some_by_name
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope
from zonoreach.warning import warn

Ends = ArrayLike | Sequence[float | None] | Mapping[str, ArrayLike | None] | None


class Limits:
    """Limits on the outputs: the half-spaces normals @ y <= offsets.

    `Limits.box` makes a lower and an upper limit for each output.

    Parameters
    ----------
    normals : (count, n_y)
        One row a limit, with the outputs by position.
    offsets : (count,) or (steps, count)
        Limits that move have a row for each step, in which infinity sets no limit.

    Raises
    ------
    InputError
        If the shapes do not match, a normal is zero, or no limit is finite.

    Examples
    --------
    >>> from zonoreach import Limits, Zonotope
    >>> limits = Limits([[1, -1], [-1, 1]], [15, 15])  # |y[0] - y[1]| <= 15
    >>> limits.margins(Zonotope.point([40, 30])) >= 0
    array([ True,  True])
    """

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        self.normals = _numbers(normals, "normals")
        self.offsets = _offsets(offsets)
        shape = self.offsets.shape
        if self.normals.ndim != 2 or len(shape) not in (1, 2) or shape[-1] != len(self.normals):
            raise InputError(
                "Limits need normals (count, n_y), and offsets (count,) or (steps, count)."
            )
        if not np.isfinite(self.offsets).any():
            raise InputError("There is no finite limit, so any tube would be inside. Give one.")
        if not self.normals.any(axis=1).all():
            raise InputError("A limit has a normal of zero, so it limits nothing.")

    @classmethod
    def box(cls, lower: Ends, upper: Ends) -> Limits:
        """Make the limits lower <= y <= upper.

        Parameters
        ----------
        lower, upper : (n_y,), (steps, n_y), mapping or None
            An end that is infinite or None sets no limit, and neither does a side that is None. A
            side that moves has a row for each step. A dict, a Series or a frame goes by name, and
            an output that it leaves out has no limit.

        Raises
        ------
        InputError
            If the sides do not match, a lower end lies above its upper end, or no end is finite.

        Examples
        --------
        >>> from zonoreach import Limits
        >>> Limits.box([38, None], [48, 60]).offsets
        array([ 48.,  60., -38.])
        >>> Limits.box(None, {"T2": 60}).for_outputs(["T1", "T2"]).normals
        array([[0., 1.]])
        """
        if _labels(lower) or _labels(upper):
            return _NamedLimits(lower, upper)
        low, high = _ends(lower, -np.inf, "lower"), _ends(upper, np.inf, "upper")
        low = np.full_like(high, -np.inf) if _is_open(lower) else low
        high = np.full_like(low, np.inf) if _is_open(upper) else high
        one_side_moves = {low.ndim, high.ndim} == {1, 2}
        rows_match = low.shape == high.shape or one_side_moves
        if low.ndim > 2 or low.shape[-1] != high.shape[-1] or not rows_match:
            raise InputError(
                "Limits need one lower and one upper end for each output, or rows of them for the "
                f"same steps; got the shapes {low.shape} and {high.shape}."
            )
        low, high = np.broadcast_arrays(low, high)
        valid = (low <= high) & (low < np.inf) & (high > -np.inf)
        if not valid.all():
            at = tuple(np.argwhere(~valid)[0])
            row = f" in row {at[0]}" if low.ndim > 1 else ""
            raise InputError(
                f"Limits need lower <= upper for each output; got {low[at]} and {high[at]}{row}."
            )
        offsets = np.concatenate([high, -low], axis=-1)
        axes = np.eye(low.shape[-1])
        used = np.atleast_2d(offsets < np.inf).any(axis=0)
        return cls(np.concatenate([axes, -axes])[used], offsets[..., used])

    def over(self, steps: int) -> Array:
        """Return the first offsets, (steps, count). Limits that move must reach so far."""
        if self.offsets.ndim == 1 or len(self.offsets) == 1:
            return self.offsets.reshape(1, -1).repeat(steps, axis=0)
        if len(self.offsets) < steps:
            raise InputError(
                f"The limits have {len(self.offsets):,} rows, and the tube has {steps:,} steps. "
                "Give a row for each step."
            )
        return self.offsets[:steps]

    def held(self, steps: int, first: int = 0) -> Limits:
        """Return the limits for `steps` rows from row `first` on, repeating their last row."""
        if self.offsets.ndim == 1:
            return self
        rows = np.minimum(first + np.arange(steps), len(self.offsets) - 1)
        return self.moved(self.offsets[rows])

    def within(self, normals: Array, offsets: Array) -> Limits:
        """Add fixed half-spaces, except those that are infinite or no tighter than one here."""
        same = (normals[:, None] == self.normals).all(axis=-1)
        loosest = self.offsets.reshape(-1, len(self.normals)).max(axis=0)
        new = (offsets < np.inf) & ~(same & (loosest <= offsets[:, None])).any(axis=1)
        if not new.any():
            return self
        added = np.broadcast_to(offsets[new], (*self.offsets.shape[:-1], new.sum()))
        normals = np.vstack([self.normals, normals[new]])
        return Limits(normals, np.zeros(len(normals))).moved(np.hstack([self.offsets, added]))

    def moved(self, offsets: Array) -> Limits:
        """Return the same half-spaces at other offsets, which are not checked."""
        limits = copy(self)
        limits.offsets = offsets
        return limits

    def for_outputs(self, names: Sequence[str]) -> Limits:
        """Return these limits by position, for outputs in the order of `names`."""
        return self

    def margins(self, sets: Zonotope) -> Array:
        """Return the Euclidean distance of each set to each limit.

        Parameters
        ----------
        sets : Zonotope, (..., n_y)
            For limits that move, the last batch axis counts the steps.

        Returns
        -------
        (..., count)
            Negative past a limit. A box has its upper limits first, and then its lower ones.

        Raises
        ------
        InputError
            If the limits do not fit the sets, or were given as a dict. Call `for_outputs` then.

        Examples
        --------
        >>> from zonoreach import Limits, Zonotope
        >>> Limits.box([0], [10]).margins(Zonotope.box([7], 1))
        array([2., 6.])
        """
        if not isinstance(sets, Zonotope):
            raise InputError(
                f"margins() takes a Zonotope, such as tube.joint.sets; got {type(sets).__name__}."
            )
        self.require_outputs(sets.dim)
        offsets = self.offsets
        if offsets.ndim > 1:
            if not sets.shape:
                raise InputError("Limits that move need a set for each step.")
            offsets = self.over(sets.shape[-1])
        normals, powers, lengths = self._scaled
        with np.errstate(over="ignore", invalid="ignore"):  # such a limit is beyond every number
            room = (np.ldexp(offsets, powers) - sets[..., None].support(normals)) / lengths
        return np.where(offsets == np.inf, np.inf, room)

    def require_outputs(self, count: int) -> None:
        """Raise `InputError` unless the limits are for `count` outputs."""
        covered = self.normals.shape[1]
        if covered != count:
            hint = " Limits that move have the shape (steps, 1)." if count == 1 else ""
            raise InputError(f"The limits cover {covered} outputs, not {count}.{hint}")

    @cached_property
    def directions(self) -> Array:
        """The normals at unit length, along which margins are measured."""
        normals, _, lengths = self._scaled
        return np.asarray(normals / lengths[:, None])

    @cached_property
    def _scaled(self) -> tuple[Array, Indices, Array]:
        """The normals scaled by powers of two, those powers, and the scaled lengths.

        A raw length may overflow or vanish, and this scaling rounds nothing.
        """
        powers = 1 - np.frexp(np.abs(self.normals).max(axis=1))[1]
        normals = np.ldexp(self.normals, powers[:, None])
        return normals, powers, np.linalg.norm(normals, axis=1)


class _NamedLimits(Limits):
    """A box that knows its outputs by name. Its normals follow the order of its own labels."""

    def __init__(self, lower: Ends, upper: Ends) -> None:
        self._labels = list(dict.fromkeys([*_labels(lower), *_labels(upper)]))
        self._sides = [self._completed(lower), self._completed(upper)]
        self._were_series = not any(isinstance(side, Mapping) for side in (lower, upper))
        box = Limits.box(
            *(_columns(entries_of(s)) if isinstance(s, dict) else s for s in self._sides)
        )
        super().__init__(box.normals, box.offsets)

    def _completed(self, side: Ends) -> Any:
        """Return a labelled side as a dict over the labels of both sides."""
        if not (labels := _labels(side)):
            return None if _is_open(side) else np.array(side)
        if len(set(labels)) < len(labels):
            raise InputError(f"The limits name an output twice: {listed(labels)}. Name each once.")
        return dict.fromkeys(self._labels) | dict(zip(labels, entries_of(side), strict=True))

    def for_outputs(self, names: Sequence[str]) -> Limits:
        sides = (some_by_name(side, names, "the limits") for side in self._sides)
        return Limits.box(*(_columns(side) if isinstance(side, list) else side for side in sides))

    def margins(self, sets: Zonotope) -> Array:
        advice = "Call limits.for_outputs(predictor.layout.outputs) first."
        if not self._were_series:
            raise InputError(f"These limits go by name, and sets have no names. {advice}")
        warn(f"The sets are taken to be in the order {listed(self._labels)}. {advice}")
        return super().margins(sets)


def _labels(side: Ends) -> list[Any]:
    """Return the labels of a side, unless they are only a default index."""
    labels = labels_of(side) or []
    return [] if are_default(labels) and not isinstance(side, Mapping) else labels


def _columns(entries: list[Any]) -> Any:
    """Turn one entry an output into a side, with rows if an entry has a value for each step."""
    for entry in entries:
        if isinstance(entry, tuple | list) and len(entry) == 2:
            raise InputError(
                f"{entry} looks like both ends of a limit, but stands for one side. Give "
                "(lower, upper) as two arguments, or an array if it is a limit that moves over two "
                "steps."
            )
    columns = [np.asarray(entry, dtype=object) for entry in entries]
    shapes = {column.shape for column in columns if column.ndim}
    if not shapes:
        return entries
    if len(shapes) > 1 or len(min(shapes)) > 1:
        raise InputError(
            "Give each output's limit as one number, or one for each of the same steps; got the "
            f"shapes {sorted(shapes)}."
        )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _is_open(side: Ends) -> bool:
    return side is None or (isinstance(side, Mapping) and not side)


def _ends(side: Ends, open_end: float, name: str) -> Array:
    try:
        entries = np.atleast_1d(np.asarray(None if _is_open(side) else side, dtype=object))
        ends = [open_end if entry is None else _real(entry) for entry in entries.flat]
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be numbers, one for each output or by name; got {side!r}."
        ) from None
    return np.reshape(np.array(ends, dtype=np.float64), entries.shape)


def _real(entry: Any) -> float:
    if np.iscomplexobj(entry):
        raise TypeError
    return float(entry)


def _offsets(value: ArrayLike) -> Array:
    """Check offsets. They must be finite, except at steps where a moving limit is lifted."""
    with suppress(TypeError, ValueError):
        if np.ndim(value) == 2 and (lifted := np.asarray(value) == np.inf).any():
            return np.where(lifted, np.inf, _numbers(np.where(lifted, 0, value), "offsets"))
    return _numbers(value, "offsets")


def _numbers(value: ArrayLike, name: str) -> Array:
    """Check normals or offsets, which always go by position."""
    if name == "normals" and (labels := _labels(value)) and not isinstance(value, Mapping):
        warn(f"The columns of the normals ({listed(labels)}) are taken by position, not by name.")
    try:
        if isinstance(value, np.ndarray) and np.iscomplexobj(value):
            raise InputError(f"{name} holds complex numbers. Give real ones.")
        return finite(value, name)
    except OverflowError:
        raise InputError(f"{name} holds a number beyond 1e308. Use a larger unit.") from None
