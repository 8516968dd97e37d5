"""Arrays that record what NumPy is asked to do with them.

The traced code sees one query, and the graph gives each tensor a batch axis in front. Whatever
depends on no query is computed by NumPy as usual, and becomes a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from zonoreach.arrays import Indices, Symbolic
from zonoreach.errors import ZonoreachError
from zonoreach.predictor.export.graph import Graph, Shape

TRANSLATIONS: dict[object, Callable[..., Any]] = {}  # by NumPy function; operators.py fills it


class Inexpressible(ZonoreachError):
    """The traced code did something that has no translation."""


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: function(*arguments, **options)


@dataclass(frozen=True, eq=False)
class Traced(NDArrayOperatorsMixin, Symbolic):
    """Some entries of a tensor. Indexing and reshaping only move `places`, and add no node."""

    graph: Graph
    source: str
    layout: Shape  # of the source, for one query
    dtype: np.dtype[Any]
    places: Indices  # where each entry stands in the flattened source

    @classmethod
    def of(cls, graph: Graph, source: str, shape: Shape, dtype: DTypeLike) -> Traced:
        return cls(graph, source, shape, np.dtype(dtype), _numbered(shape))

    @property
    def shape(self) -> Shape:
        return self.places.shape

    @property
    def ndim(self) -> int:
        return self.places.ndim

    @property
    def size(self) -> int:
        return self.places.size

    def __len__(self) -> int:
        return len(self.places)

    def moved(self, move: Callable[[Indices], Any]) -> Any:
        """Apply a NumPy operation that only picks or rearranges entries."""
        places = np.asarray(move(self.places))
        return replace(self, places=places) if places.size else np.zeros(places.shape, self.dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.moved(lambda places: places[index])

    def reshape(self, *shape: Any) -> Any:
        return self.moved(lambda places: places.reshape(*shape))

    @property
    def mT(self) -> Any:
        return self.swapaxes(-1, -2)

    def astype(self, dtype: DTypeLike) -> Traced:
        if self.dtype == dtype:
            return self
        return Traced.of(self.graph, self.graph.cast(self.tensor(), dtype), self.shape, dtype)

    swapaxes = _method(np.swapaxes)
    repeat = _method(np.repeat)
    clip = _method(np.clip)
    sum = _method(np.sum)
    max = _method(np.max)
    any = _method(np.any)
    all = _method(np.all)

    def tensor(self, rank: int = 0) -> str:
        """Return a tensor of just these entries, with axes of length one in front up to `rank`."""
        graph = self.graph
        wanted = (1,) * (rank - self.ndim) + self.shape
        places = self.places.ravel()
        total = math.prod(self.layout)
        if np.array_equal(places, np.arange(total)):
            return graph.reshaped(self.source, self.layout, wanted)
        row = math.gcd(total, *self.shape[-1:])
        for layout in (self.layout, (total // row, row), (total,)):  # the last one always serves
            for axis in range(len(layout)):
                if (picks := _picks(places, layout, axis)) is not None:
                    source = graph.reshaped(self.source, self.layout, layout)
                    return _taken(graph, source, layout, picks, axis, wanted)
        raise AssertionError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise Inexpressible(f"this use of numpy.{ufunc.__name__}")
        return self.__array_function__(ufunc, (), inputs, {})

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function not in TRANSLATIONS:
            raise Inexpressible(f"numpy.{function.__name__}")
        return TRANSLATIONS[function](*arguments, **options)

    def __bool__(self) -> NoReturn:
        raise Inexpressible("a choice between steps that depends on the query's values")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise Inexpressible("a step that needs the query's values as numbers")


def _numbered(shape: Shape) -> Indices:
    return np.arange(math.prod(shape)).reshape(shape)


def _picks(places: Indices, layout: Shape, axis: int) -> Indices | None:
    """Return the indices along one axis of `layout` that give `places`, if any do."""
    before, after = math.prod(layout[:axis]), math.prod(layout[axis + 1 :])
    if len(places) % (before * after):
        return None
    picks = places.reshape(before, -1, after)[0, :, 0] // after % layout[axis]
    return picks if np.array_equal(_numbered(layout).take(picks, axis).ravel(), places) else None


def _taken(
    graph: Graph, tensor: str, layout: Shape, picks: Indices, axis: int, wanted: Shape
) -> str:
    """Take `picks` along one axis into the shape `wanted`, in few nodes, for each costs time."""
    before, after = layout[:axis], layout[axis + 1 :]
    between = wanted[axis : len(wanted) - len(after)]
    if (*before, *between, *after) != wanted:  # or else the indices can give the shape at once
        between = picks.shape
    if between == picks.shape and (np.diff(picks) == 1).all():
        ends = (graph.constant([value]) for value in (picks[0], picks[-1] + 1, axis + 1))
        taken = graph.node("Slice", tensor, *ends)
    else:
        taken = graph.node("Gather", tensor, graph.constant(picks.reshape(between)), axis=axis + 1)
    return graph.reshaped(taken, (*before, *between, *after), wanted)
