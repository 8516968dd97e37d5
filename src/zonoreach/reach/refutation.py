"""Trying a residual bound on every window of a log, a chunk at a time.

Fitting sees a thinned pool of windows. Each pass here adds the few that matter to that pool, so
memory does not grow with the log.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Protocol, Self, TypeVar

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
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
        """Return residual / bound, (count, steps, n_y). Within ±1 a window is in its tube."""
        ...

    def problems(self, windows: Runs, /) -> Iterator[Problem]:
        """Yield for each step the regression that some parameter must meet."""
        ...

    def refuted(self, objection: str, /) -> Self: ...


Model = TypeVar("Model", bound=Bounded)


def worst_windows(ratios: Callable[[Runs], Array], stream: Windows, above: float = 1.0) -> Runs:
    """Return the windows whose ratios go farthest past ±`above`, a few a step and output."""
    # The largest ratios so far and their windows, each (kept, columns), after the first chunk.
    kept_sizes: list[Array] = []
    kept_index: list[Indices] = []
    first = 0
    for chunk in _chunks(stream):
        sizes = np.abs(ratios(chunk)).reshape(len(chunk), -1)
        index = np.broadcast_to(first + np.arange(len(chunk))[:, None], sizes.shape)
        sizes = np.concatenate([*kept_sizes, sizes])
        index = np.concatenate([*kept_index, index])
        keep = min(max(_WORST // sizes.shape[1], 5), len(sizes))
        top = np.argpartition(sizes, -keep, axis=0)[-keep:]
        kept_sizes = [np.take_along_axis(sizes, top, 0)]
        kept_index = [np.take_along_axis(index, top, 0)]
        first += len(chunk)
    if not kept_sizes:
        return stream.take(slice(0))
    return stream.take(np.unique(kept_index[0][kept_sizes[0] > above]))


def covering(
    fit: Callable[[Runs], Model], pool: Runs, stream: Windows, margin: float
) -> tuple[Model, Runs]:
    """Refit until the estimated bound is about `margin` times what all of `stream` needs.

    `fit` estimates the bound from the windows that it is given. Each pass adds the worst windows
    of `stream` to the `pool`, which is returned with the model.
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
    """Return the same sets, without their guarantee if any row of `stream` refutes the bound.

    `pool` holds windows that the model was fitted to: one parameter must serve them too.
    """
    if model.status.objection:
        return model
    worst = worst_windows(model.residual_ratios, stream)
    if len(worst) and (factor := _excess(model, stream, worst, pool)) > 1:
        return model.refuted(contradiction(model.status.source, what, factor))
    suspect_chunks = _chunks(stream) if len(worst) else ()
    whole = ((chunk, np.array(True)) for chunk in suspect_chunks)
    cut = stream.cut_short(model.order + 1, chunk_size(stream))
    if any(_escapes(model, windows, real) for windows, real in chain(whole, cut)):
        return model.refuted(f"{what} leave the sets, so the residual bound is false")
    return model


def _excess(model: Bounded, stream: Windows, worst: Runs, pool: Runs | None) -> float:
    """Return about the factor by which the bound is too small, or 1 if that is not shown.

    It is a cutting-plane method: fit the pool, and add the windows that the fit misses.
    """
    for _ in range(_PASSES):
        pool = worst if pool is None else Runs.concatenate([pool, worst])
        witnesses = [Witness.of(problem) for problem in model.problems(pool)]
        factor = max(witness.excess for witness in witnesses)
        if factor > 1:
            return factor
        worst = worst_windows(partial(_ratios, model, witnesses), stream, 1 + 1e-9)
        if not len(worst):
            break
    return 1.0


def _ratios(model: Bounded, witnesses: list[Witness], windows: Runs) -> Array:
    pairs = zip(witnesses, model.problems(windows), strict=True)
    return np.stack([witness.ratios(problem) for witness, problem in pairs], axis=1)


def _escapes(model: Bounded, windows: Runs, real: Mask) -> bool:
    """Return whether an output leaves its set. `real` is false for rows that are padding."""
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
