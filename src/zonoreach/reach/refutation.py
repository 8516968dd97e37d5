"""Trying a residual bound on every window of a log, a chunk at a time.

Fitting sees a thinned pool of windows. Each pass here adds the few that matter to that pool, so
memory does not grow with the log.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs, Windows
from zonoreach.reach.bounds import BoundStatus, Problem, Witness, contradiction
from zonoreach.reach.tube import Tube

_NUMBERS = 2_000_000  # in the windows of one chunk
_WORST = 500  # about as many windows are picked in one pass
_PASSES = 12
_SLACK = 1.1  # by this factor a residual may eat into the margin without a new fit


class Bounded(Protocol):
    """A method whose sets hold if some linear model meets its residual bound."""

    @property
    def order(self) -> int: ...

    @property
    def status(self) -> BoundStatus: ...

    def __call__(self, query: Query, /) -> Tube: ...

    def residual_ratios(self, windows: Runs, /) -> Array:
        """Residuals over the bound, (count, steps, n_y). Within ±1 a window is in its tube."""
        ...

    def problems(self, windows: Runs, /) -> Iterator[Problem]:
        """For each step, the regression that some parameter must meet."""
        ...

    def refuted(self, objection: str, /) -> Self: ...


Model = TypeVar("Model", bound=Bounded)


def worst_windows(ratios: Callable[[Runs], Array], stream: Windows, above: float = 1.0) -> Runs:
    """For each step and output, the windows whose ratios go farthest past ±`above`, if any."""
    sizes, places, first = list[Array](), list[np.ndarray](), 0
    for chunk in _chunks(stream):
        found = np.abs(ratios(chunk)).reshape(len(chunk), -1)
        index = np.broadcast_to(first + np.arange(len(chunk))[:, None], found.shape)
        found, index = np.concatenate([*sizes, found]), np.concatenate([*places, index])
        keep = min(max(_WORST // found.shape[1], 5), len(found))
        top = np.argpartition(found, -keep, axis=0)[-keep:]
        sizes, places = [np.take_along_axis(found, top, 0)], [np.take_along_axis(index, top, 0)]
        first += len(chunk)
    return stream.take(np.unique(places[0][sizes[0] > above]) if sizes else slice(0))


def covering(
    fit: Callable[[Runs], Model], pool: Runs, stream: Windows, margin: float
) -> tuple[Model, Runs]:
    """The model whose estimated bound is `margin` times what all of `stream` needs, and its pool.

    `fit` estimates the bound from the windows that it is given.
    """
    model = fit(pool)
    for _ in range(_PASSES):
        worst = worst_windows(model.residual_ratios, stream, min(_SLACK / margin, 1))
        if not len(worst):
            break
        pool = Runs.concatenate([pool, worst])
        model = fit(pool)
    return model, pool


def tried_on(
    model: Model, stream: Windows, pool: Runs | None = None, what: str = "held-out data"
) -> Model:
    """The same sets, without their guarantee if any row of `stream` refutes the bound.

    `pool` holds windows that the model was fitted to: one parameter must serve them too.
    """
    if model.status.objection:
        return model
    worst = worst_windows(model.residual_ratios, stream)
    if len(worst) and (factor := _excess(model, stream, worst, pool)) > 1:
        return model.refuted(contradiction(model.status.source, what, factor))
    whole = ((chunk, np.array(True)) for chunk in (_chunks(stream) if len(worst) else ()))
    cut = stream.cut_short(model.order + 1, chunk_size(stream))
    if any(_escapes(model, *piece) for pieces in (whole, cut) for piece in pieces):
        return model.refuted(f"{what} leave the sets, so the residual bound is false")
    return model


def _excess(model: Bounded, stream: Windows, worst: Runs, pool: Runs | None) -> float:
    """Over 1 if no parameter meets the bound on all windows: about the factor that is lacking."""
    for _ in range(_PASSES):
        pool = worst if pool is None else Runs.concatenate([pool, worst])
        found = [Witness.of(problem) for problem in model.problems(pool)]
        if (factor := max(each.excess for each in found)) > 1:
            return factor
        if not len(worst := worst_windows(partial(_ratios, model, found), stream, 1 + 1e-9)):
            break
    return 1.0


def _ratios(model: Bounded, found: list[Witness], windows: Runs) -> Array:
    pairs = zip(found, model.problems(windows), strict=True)
    return np.stack([each.ratios(problem) for each, problem in pairs], axis=1)


def _escapes(model: Bounded, windows: Runs, real: Mask) -> bool:
    """Whether an output leaves its set. `real` marks the rows that are no padding."""
    real = np.broadcast_to(real, windows.outputs.shape[:2])[:, model.order :]
    suspect = ((np.abs(model.residual_ratios(windows)).max(axis=-1) > 1) & real).any(axis=1)
    if not suspect.any():
        return False
    windows = windows[suspect]
    sets = model(Query.measured(windows, model.order)).sets
    return bool((~sets.contains(windows.outputs[:, model.order :]) & real[suspect]).any())


def chunk_size(stream: Windows) -> int:
    return max(_NUMBERS // (stream.length * stream.channels), 1)


def _chunks(stream: Windows) -> Iterator[Runs]:
    return stream.chunks(chunk_size(stream))
