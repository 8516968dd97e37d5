"""From a log's folds to its replay: the plausible models, their residuals, and their sizing.

The log's own long runs size a replay. Their inputs are replayed as plans, and the errors of those
copies are compared with the errors that the kept model really made there, on held-out rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data import Runs
from zonoreach.models.onestep.dynamics import roll_out, rolled_errors
from zonoreach.models.onestep.folds import ALL_ROWS, Folds
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.posterior import draw_plausible
from zonoreach.models.onestep.replay import MOST_ROWS, Replay
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics

HeldOutErrors = Callable[[Indices, int], Array]  # of the runs at some starts, over so many steps
_STEPS = 128  # at most; later steps keep the last factor. More are surer of those, and slower
_EACH = 3  # runs for each model. More make the factors steadier, and take longer
_SPANS = (0, 1 / 16, 1 / 4, 1)  # of the steps, each with one factor. More follow chance
_LEVEL = 0.95  # at which errors are compared. A higher one would rest on a single upset
# If the copies err so many times as much as the kept model did, the models are spread too far.
# Less would narrow the set for chance, and more would leave runaway models in it.
_IMPLAUSIBLE = 2.0
_HALVINGS = 3  # of their spread, at most. More would hide what a short log leaves open


@dataclass(frozen=True, eq=False)
class LongRuns:
    """The models from which a log's `Replay` is built."""

    folds: Folds
    fits: Sequence[Dynamics]  # the kept model from each fold, and then from all rows
    plausible: Plausible  # around the last of those
    first_unseen: int = 0  # from this row on, errors owe nothing to a network's training

    @classmethod
    def of(
        cls, folds: Folds, fits: Sequence[Dynamics] | None = None, first_unseen: int = 0
    ) -> LongRuns:
        """Draw the plausible models. By default the `fits` are the folds', without a network."""
        fits = folds.base if fits is None else fits
        return cls(folds, fits, draw_plausible(folds, fits[ALL_ROWS]), first_unseen)

    def unbiased(self) -> LongRuns:
        """Refit the models as under feedback, if it may have biased them.

        No factor on a band makes up for such a bias in a loop.
        """
        folds = self.folds
        if not folds.may_be_biased:
            return self
        structure = replace(folds.structure, feedback="stated")
        return LongRuns.of(Folds.of(folds.series, structure, folds.shape.horizon, folds.turns))

    def replay_of_blocks(self, drift: float) -> Replay:
        """Build the replay from the folds' held-out residuals, multiplied by `drift`."""
        folds = self.folds
        rows = folds.series.starts(folds.shape.order, 1)
        held_out = partial(folds.held_out_errors, self.fits)
        replay = self._replay(folds.series, rows[rows >= self.first_unseen], held_out)
        return replace(replay, residuals=drift * replay.residuals)

    def replay_on(self, stretches: Sequence[Runs]) -> Replay:
        """Build the replay from the residuals of rows that no model was fitted to."""
        order = self.folds.shape.order
        series = Series.of(stretches, self.folds.series.units)

        def held_out(starts: Indices, steps: int) -> Array:
            windows = series.windows(starts, order, steps)
            return rolled_errors(self.fits[ALL_ROWS], windows, order, series.n_y)

        return self._replay(series, series.starts(order, 1), held_out)

    def _replay(self, series: Series, rows: Indices, held_out: HeldOutErrors) -> Replay:
        structure, models = self.folds.structure, self.plausible
        rows = rows[-MOST_ROWS:]
        errors = held_out(rows, 1)[:, 0]
        replay = Replay.of(models, series, rows, errors, structure.order, structure.feedthrough)
        like_plans = structure.feedback == "none" and not models.periods and not models.play
        return _sized(replay, series, rows, held_out, like_plans=like_plans)


def _sized(
    replay: Replay, series: Series, rows: Indices, held_out: HeldOutErrors, *, like_plans: bool
) -> Replay:
    """Set the replay's factors to the size of the log's real errors over that of its copies'.

    Runs under a controller, a timetable or play are not `like_plans`, and can only widen it.
    """
    units, n_y = replay.units, series.n_y
    steps = min(_STEPS, max(replay.longest // 2, 1))
    count = replay.models.count * _EACH
    starts = rows[series.after[rows] >= steps]
    starts = starts[np.arange(count) * len(starts) // count]
    real_sizes = _error_quantiles(held_out(starts, steps))

    # Each copy gets the plan of one stretch, and the residuals of another.
    windows = series.windows(starts, replay.order, steps)
    history = windows[:, : replay.order]
    plans = windows[:, replay.order :, n_y:]
    centers = roll_out(replay.dynamics, history, plans)
    logged_history = units.mean + units.spread * history
    inputs = units.inputs(plans)

    def real_over_replayed(replay: Replay) -> Array:
        disturbances = replay.disturbances(steps, _EACH)
        copies = replay.run(logged_history, lambda step, _: inputs[:, step], disturbances)
        outputs = copies[:, :n_y].reshape(steps, n_y, -1).transpose(2, 0, 1)
        errors = (outputs - units.mean[:n_y]) / units.output_spread - centers
        return np.asarray(real_sizes / _error_quantiles(errors))

    ratios = real_over_replayed(replay)
    for _ in range(_HALVINGS if like_plans else 0):
        if ratios[-1].min() * _IMPLAUSIBLE < 1 and isinstance(replay.models, Plausible):
            replay = replace(replay, models=replay.models.narrowed())
            ratios = real_over_replayed(replay)
    middles = steps * (np.array(_SPANS[1:]) + _SPANS[:-1]) / 2
    factors = np.column_stack([np.interp(range(steps), middles, ratio) for ratio in ratios.T])
    return replace(replay, factors=factors if like_plans else np.maximum(factors, 1))


def _error_quantiles(errors: Array) -> Array:
    """Reduce errors (runs, steps, n_y) to a quantile of their size in each span, (spans, n_y)."""
    steps = errors.shape[1]
    sizes = np.nan_to_num(np.abs(errors), nan=1e30).clip(1e-9, 1e30)
    spans = (slice(int(start * steps), int(end * steps) + 1) for start, end in pairwise(_SPANS))
    return np.array([np.quantile(sizes[:, span], _LEVEL, axis=(0, 1)) for span in spans])
