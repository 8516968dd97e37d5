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
    """The half-spaces normals @ y <= offsets.

    Limits that move have a row of offsets for each step, in which infinity sets no limit.
    """

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        self.normals, self.offsets = _numbers(normals, "normals"), _offsets(offsets)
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
        """lower <= y <= upper. An end that is infinite or None sets no limit, as does a whole side.

        A side is (n_y,), or (steps, n_y) if it moves. A dict, a Series or a frame goes by name, and
        an output that it leaves out has no limit.
        """
        if _labels(lower) or _labels(upper):
            return _NamedLimits(lower, upper)
        low, high = _ends(lower, -np.inf, "lower"), _ends(upper, np.inf, "upper")
        low = np.full_like(high, -np.inf) if _is_open(lower) else low
        high = np.full_like(low, np.inf) if _is_open(upper) else high
        fitting = low.shape == high.shape or (low.ndim != high.ndim and low.ndim + high.ndim == 3)
        if low.ndim > 2 or low.shape[-1] != high.shape[-1] or not fitting:
            raise InputError(
                "Limits need one lower and one upper end for each output, or rows of them for the "
                f"same steps; got the shapes {low.shape} and {high.shape}."
            )
        low, high = np.broadcast_arrays(low, high)
        for at in map(tuple, np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))):
            row = f" in row {at[0]}" if low.ndim > 1 else ""
            raise InputError(
                f"Limits need lower <= upper for each output; got {low[at]} and {high[at]}{row}."
            )
        offsets, axes = np.concatenate([high, -low], axis=-1), np.eye(low.shape[-1])
        used = np.atleast_2d(offsets < np.inf).any(axis=0)
        return cls(np.concatenate([axes, -axes])[used], offsets[..., used])

    def over(self, steps: int) -> Array:
        """The offsets of the first steps, (steps, count). Limits that move must reach so far."""
        if self.offsets.ndim == 1 or len(self.offsets) == 1:
            return self.offsets.reshape(1, -1).repeat(steps, axis=0)
        if len(self.offsets) < steps:
            raise InputError(
                f"The limits have {len(self.offsets):,} rows, and the tube has {steps:,} steps. "
                "Give a row for each step."
            )
        return self.offsets[:steps]

    def held(self, steps: int, first: int = 0) -> Limits:
        """So many rows from row `first` on. Past their end, the last row stays in force."""
        if self.offsets.ndim == 1:
            return self
        rows = np.minimum(first + np.arange(steps), len(self.offsets) - 1)
        return self.moved(self.offsets[rows])

    def within(self, normals: Array, offsets: Array) -> Limits:
        """With these fixed half-spaces too, but for those that are infinite or never matter."""
        same = (normals[:, None] == self.normals).all(axis=-1)
        loosest = self.offsets.reshape(-1, len(self.normals)).max(axis=0)
        new = (offsets < np.inf) & ~(same & (loosest <= offsets[:, None])).any(axis=1)
        if not new.any():
            return self
        added = np.broadcast_to(offsets[new], (*self.offsets.shape[:-1], new.sum()))
        normals = np.vstack([self.normals, normals[new]])
        return Limits(normals, np.zeros(len(normals))).moved(np.hstack([self.offsets, added]))

    def moved(self, offsets: Array) -> Limits:
        """The same half-spaces at other offsets, which are not checked."""
        found = copy(self)
        found.offsets = offsets
        return found

    def for_outputs(self, names: Sequence[str]) -> Limits:
        """These limits by position, for outputs in the order of `names`."""
        return self

    def margins(self, sets: Zonotope) -> Array:
        """The distance of each set to each limit, (..., count); negative past it."""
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
        if (own := self.normals.shape[1]) != count:
            hint = " Limits that move have the shape (steps, 1)." if count == 1 else ""
            raise InputError(f"The limits cover {own} outputs, not {count}.{hint}")

    @cached_property
    def directions(self) -> Array:
        """The normals at unit length, along which margins are measured."""
        normals, _, lengths = self._scaled
        return np.asarray(normals / lengths[:, None])

    @cached_property
    def _scaled(self) -> tuple[Array, Indices, Array]:
        """A normal's length may overflow or vanish. Scaling it by a power of two rounds nothing."""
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
        """A labelled side as a dict of the labels of both."""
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
    """The labels of a side, if it has any that someone chose."""
    labels = labels_of(side) or []
    return [] if are_default(labels) and not isinstance(side, Mapping) else labels


def _columns(entries: list[Any]) -> Any:
    """One entry an output as a side, which has rows if some entry has a value for each step."""
    for pair in (e for e in entries if isinstance(e, tuple | list) and len(e) == 2):
        raise InputError(
            f"{pair} looks like both ends of a limit, but stands for one side. Give (lower, upper) "
            "as two arguments, or an array if it is a limit that moves over two steps."
        )
    columns = [np.asarray(entry, dtype=object) for entry in entries]
    if not (shapes := {column.shape for column in columns if column.ndim}):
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
    """Finite numbers, but for the steps at which a limit that moves is lifted."""
    with suppress(TypeError, ValueError):
        if np.ndim(value) == 2 and (lifted := np.asarray(value) == np.inf).any():
            return np.where(lifted, np.inf, _numbers(np.where(lifted, 0, value), "offsets"))
    return _numbers(value, "offsets")


def _numbers(value: ArrayLike, name: str) -> Array:
    """Normals or offsets, which have no way to go by name."""
    if name == "normals" and (labels := _labels(value)) and not isinstance(value, Mapping):
        warn(f"The columns of the normals ({listed(labels)}) are taken by position, not by name.")
    try:
        if isinstance(value, np.ndarray) and np.iscomplexobj(value):
            raise InputError(f"{name} holds complex numbers. Give real ones.")
        return finite(value, name)
    except OverflowError:
        raise InputError(f"{name} holds a number beyond 1e308. Use a larger unit.") from None
