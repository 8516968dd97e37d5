"""Limits on the outputs, and how much room a set leaves to them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.data.labelled import are_default, entries_of, labels_of, some_by_name
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope
from zonoreach.warning import warn

Ends = ArrayLike | Sequence[float | None] | Mapping[str, float | None] | None


class Limits:
    """The half-spaces normals @ y <= offsets."""

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        self.normals, self.offsets = _numbers(normals, "normals"), _numbers(offsets, "offsets")
        if self.normals.ndim != 2 or self.offsets.shape != self.normals.shape[:1]:
            raise InputError("Limits need normals (count, n_y) and offsets (count,).")
        if not len(self.normals):
            raise InputError("There is no finite limit, so any tube would be inside. Give one.")
        if not self.normals.any(axis=1).all():
            raise InputError("A limit has a normal of zero, so it limits nothing.")

    @classmethod
    def box(cls, lower: Ends, upper: Ends) -> Limits:
        """lower <= y <= upper. An end that is infinite or None sets no limit, as does a whole side.

        A dict or a Series goes by name, and an output that it leaves out has no limit.
        """
        if _labels(lower) or _labels(upper):
            return _NamedLimits(lower, upper)
        low, high = _ends(lower, -np.inf, "lower"), _ends(upper, np.inf, "upper")
        low = np.full_like(high, -np.inf) if _is_open(lower) else low
        high = np.full_like(low, np.inf) if _is_open(upper) else high
        if low.ndim > 1 or low.shape != high.shape:
            raise InputError("Limits need one lower and one upper end for each output.")
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise InputError(f"Limits need lower <= upper for each output; got {low} and {high}.")
        offsets = np.concatenate([high, -low])
        axes = np.eye(len(low))
        return cls(np.concatenate([axes, -axes])[offsets < np.inf], offsets[offsets < np.inf])

    def for_outputs(self, names: Sequence[str]) -> Limits:
        """These limits by position, for outputs in the order of `names`."""
        return self

    def margins(self, sets: Zonotope) -> Array:
        """The distance of each set to each limit, (..., count); negative past it."""
        if not isinstance(sets, Zonotope):
            raise InputError(
                f"margins() takes a Zonotope, such as tube.joint.sets; got {type(sets).__name__}."
            )
        if sets.dim != self.normals.shape[1]:
            raise InputError(f"The limits cover {self.normals.shape[1]} outputs, not {sets.dim}.")
        # A normal's length may overflow or vanish. Scaling it by a power of two rounds nothing.
        powers = 1 - np.frexp(np.abs(self.normals).max(axis=1))[1]
        normals = np.ldexp(self.normals, powers[:, None])
        with np.errstate(over="ignore"):  # such a limit is beyond every number
            offsets = np.ldexp(self.offsets, powers)
        room = offsets - sets[..., None].support(normals)
        return np.asarray(room / np.linalg.norm(normals, axis=1))


class _NamedLimits(Limits):
    """A box that knows its outputs by name. Its normals follow the order of its own labels."""

    def __init__(self, lower: Ends, upper: Ends) -> None:
        self._labels = list(dict.fromkeys([*_labels(lower), *_labels(upper)]))
        self._sides = [self._completed(lower), self._completed(upper)]
        self._were_series = not any(isinstance(side, Mapping) for side in (lower, upper))
        box = Limits.box(*(entries_of(s) if isinstance(s, dict) else s for s in self._sides))
        super().__init__(box.normals, box.offsets)

    def _completed(self, side: Ends) -> Any:
        """A labelled side as a dict of the labels of both."""
        if not (labels := _labels(side)):
            return None if _is_open(side) else np.array(side)
        if len(set(labels)) < len(labels):
            raise InputError(f"The limits name an output twice: {listed(labels)}. Name each once.")
        return dict.fromkeys(self._labels) | dict(zip(labels, entries_of(side), strict=True))

    def for_outputs(self, names: Sequence[str]) -> Limits:
        return Limits.box(*(some_by_name(side, names, "the limits") for side in self._sides))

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
