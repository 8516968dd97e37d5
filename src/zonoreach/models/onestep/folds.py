"""Fit a log's closed-form model: a linear part, and then nonlinear terms if they clearly help.

In open loop, models are chosen by their rollouts. Under feedback the logged inputs hint at the
disturbances, so rollouts favour a model that takes the controller's work for the plant's own. Its
errors are then too small for a plan. So there the first step alone chooses the linear part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.parts import BLOCKS, Part
from zonoreach.data.query import Dimensions
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better, rolls_out_better
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import Narx, rolled_errors
from zonoreach.models.onestep.kernel_fit import with_process
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.products import with_products
from zonoreach.models.onestep.search import SHARES, Search, best, score
from zonoreach.models.onestep.series import Blocks, Series, Units
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.structure import Structure

# Places in a stack of models: one fold leaves out each block in turn, and the last fit none.
ALL_ROWS = -1
WITHOUT_LAST_BLOCK = -2

# An unbiased model runs away if it errs so many times as much as the one that rollouts choose.
_RUNAWAY = 10.0  # less gives more logs biased centres, and more gives some useless ones
_WINDOWS = 100  # of each block, on which that is judged. More are steadier, and slower
# On fewer rows than this, nonlinear terms must gain one step ahead too.
_SHORT = 2000  # more keeps out more chance fits, and true curves that only show in rollouts


@dataclass(frozen=True, eq=False)
class Folds:
    """A log's closed-form models: one for each held-out block, and then one fitted to all rows."""

    structure: Structure
    turns: Array  # (n_y,): a whole turn of each angle, or 0
    search: Search
    lags: Lags  # of the best linear candidate
    linear: tuple[Narx, ...]
    stack: Narx  # of `base`: with nonlinear terms if they clearly help, or else like `linear`
    ratio: float  # the held-out error with such terms over that without
    may_be_biased: bool  # rollouts chose the linear part, although feedback is suspected

    @classmethod
    def of(cls, series: Series, structure: Structure, horizon: int, turns: Array) -> Folds:
        search = Search(Blocks.cut(series, structure.order, horizon))
        lags, linear, may_be_biased = _linear_part(search, structure)
        feedback = structure.feedback != "none"
        stack, ratio = _with_nonlinear_terms(search, lags, linear, turns, feedback)
        return cls(structure, turns, search, lags, linear.unstacked(), stack, ratio, may_be_biased)

    @cached_property
    def base(self) -> tuple[Narx, ...]:
        """The best models without a network."""
        return self.stack.unstacked()

    @property
    def blocks(self) -> Blocks:
        return self.search.blocks

    @property
    def series(self) -> Series:
        return self.blocks.series

    @property
    def shape(self) -> Dimensions:
        return Dimensions(self.blocks.order, self.blocks.horizon, self.series.n_y, self.series.n_u)

    @property
    def curved(self) -> bool:
        return not self.stack.linear

    def held_out_errors(
        self, models: Sequence[Callable[[Array], Array]], starts: Indices, horizon: int
    ) -> Array:
        """Return the rollout errors at rising `starts`, each by the fold that has not seen it."""
        series, order = self.series, self.blocks.order
        edges = np.searchsorted(starts, [block[0] for block in self.blocks.starts[1:]])
        errors = []
        for model, block_starts in zip(models, np.split(starts, edges), strict=False):
            if len(block_starts):
                windows = series.windows(block_starts, order, horizon)
                errors.append(rolled_errors(model, windows, order, series.n_y))
        return np.concatenate(errors)


def least_squares(part: Part, structure: Structure, horizon: int, lag: int) -> LinearModel:
    """Fit a plain one-step regression on `lag` rows, which feedback cannot flatter; unroll it."""
    series = Series.of_part(part, Units.fit(part.recordings()))
    search = Search(Blocks.cut(series, structure.order, horizon))
    model = search.least_squares(Lags(lag, 0, structure.least_delays, structure.free))
    shape = Dimensions(structure.order, horizon, series.n_y, series.n_u)
    return unrolled(model, series.units, shape, np.ones((horizon, series.n_y)))


def _linear_part(search: Search, structure: Structure) -> tuple[Lags, Narx, bool]:
    """Return the best lags, the linear stack, and whether feedback may have biased it.

    Where feedback is only suspected, the model that the first step chooses may run away. That
    happens for an unstable plant under a controller, and for a stable one whose smooth inputs are
    logged late, and no test tells the two apart. Then rollouts choose the centres, which suits the
    second, and predictor/widening.py sizes the sets for the first.
    """
    if structure.feedback == "none":
        return *_fit_linear(search, structure), False
    lags, unbiased = _fit_linear(search.one_step_ahead(), structure)
    if structure.feedback == "stated":
        return lags, unbiased, False
    errors = _held_out_rms(search.blocks, unbiased)
    if errors.max() < 1:  # within the outputs' own spread
        return lags, unbiased, False
    rollout_lags, by_rollouts = _fit_linear(search, structure)
    if (errors[-1] < _RUNAWAY * _held_out_rms(search.blocks, by_rollouts)[-1]).all():
        return lags, unbiased, False
    return rollout_lags, by_rollouts, True


def _fit_linear(search: Search, structure: Structure) -> tuple[Lags, Narx]:
    """Average the candidates that read levels, and blend in those that read only changes.

    The second kind allows for drift, and errs in other ways. So the blend often beats both, even
    where each such candidate alone is too poor to earn a weight. It must not lose one step
    ahead, since feedback may have gone unseen. Return the best candidate's lags, and the stack.
    """
    candidates = []
    for delays in structure.delay_options:
        candidates += search.candidates(delays, structure.free)
    trials = search.trials(candidates)
    stack = search.averaged(trials)
    incremental = [replace(lags, incremental=True) for lags in candidates if lags.reach > 1]
    if incremental:
        drifting = search.averaged(search.trials(incremental))
        errors = search.errors(stack.unstacked())
        blend, blend_errors = search.best_blend(stack, errors, drifting)
        if score(blend_errors[:, :1]) <= score(errors[:, :1]):
            stack = blend
    return best(trials).lags, stack


def _held_out_rms(blocks: Blocks, stack: Narx) -> Array:
    """Return the RMS of the folds' errors on their blocks, (horizon, n_y)."""
    errors = [
        rolled_errors(fold, blocks.windows(block, _WINDOWS), blocks.order, blocks.series.n_y)
        for block, fold in enumerate(stack.unstacked()[:-1])
    ]
    return np.asarray(np.sqrt(np.square(np.concatenate(errors)).mean(axis=0) + 1e-14))


def _with_nonlinear_terms(
    search: Search, lags: Lags, linear: Narx, turns: Array, feedback: bool
) -> tuple[Narx, float]:
    """Blend products and a Gaussian process into the stack `linear`, if that clearly helps.

    Also return the blend's held-out error over that of `linear`, whether or not it is kept.
    """
    linear_errors = search.errors(linear.unstacked())
    stack, errors = linear, linear_errors
    products = with_products(search, lags, turns)
    if products is not None:
        stack, errors = search.best_blend(linear, linear_errors, products)
    processes = _processes(search, lags, linear, stack)
    if processes is not None:
        blend, blend_errors = search.best_blend(stack, errors, processes)
        # Products alone are quicker, and have proven bounds over ranges.
        if clearly_better(score(errors) - score(blend_errors), SLIGHT):
            stack, errors = blend, blend_errors
    by_first_step = feedback or search.rows < _SHORT
    helps = rolls_out_better(linear_errors - errors, CLEAR, by_first_step=by_first_step)
    ratio = float(np.exp((errors - linear_errors).mean()))
    return stack if helps else linear, ratio


def _processes(search: Search, lags: Lags, linear: Narx, best_so_far: Narx) -> Narx | None:
    """Add a Gaussian process to each model of the stack `linear`.

    That takes seconds. So the newest block's fold comes first. Return None unless a blend with it
    gains over `best_so_far` on that block.
    """
    block = BLOCKS - 1
    fits = linear.unstacked()
    rival = best_so_far.unstacked()[block]
    newest = with_process(search, lags, fits[block], block)
    blends = (rival.blended(newest, share) for share in SHARES)
    least_error = min(search.errors_on(block, blend).mean() for blend in blends)
    if not clearly_better(search.errors_on(block, rival).mean() - least_error, SLIGHT):
        return None
    models = [
        newest if fit == block else with_process(search, lags, model, fit)
        for fit, model in enumerate(fits)
    ]
    return Narx.stacked(models)
