"""From a log's folds to its replay: the plausible models, their residuals, and their sizing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from zonoreach.arrays import Array, Indices
from zonoreach.data import Runs
from zonoreach.models.onestep.dynamics import rolled_errors
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.posterior import plausible_models
from zonoreach.models.onestep.replay import MOST_ROWS, Replay
from zonoreach.models.onestep.series import Series
from zonoreach.models.onestep.sizing import HeldOutErrors, sized
from zonoreach.models.protocols import Dynamics


@dataclass(frozen=True, eq=False)
class LongRuns:
    folds: Folds
    fits: Sequence[Dynamics]  # the kept model from each fold, and then from all rows
    plausible: Plausible  # around the last of those
    first_unseen: int = 0  # from this row on, errors owe nothing to a network's training

    @classmethod
    def of(
        cls, folds: Folds, fits: Sequence[Dynamics] | None = None, first_unseen: int = 0
    ) -> LongRuns:
        """By default the `fits` are the folds' own, without a network."""
        fits = folds.base if fits is None else fits
        return cls(folds, fits, plausible_models(folds, fits[-1]), first_unseen)

    def unbiased(self) -> LongRuns:
        """With a model that feedback cannot have flattered. No factor mends that in a loop."""
        folds = self.folds
        if not folds.contested:
            return self
        structure = replace(folds.structure, feedback="stated")
        return LongRuns.of(Folds.of(folds.series, structure, folds.shape.horizon, folds.turns))

    def replay_of_blocks(self, drift: float) -> Replay:
        """Each row's residual is by the fold that has not seen it, and `drift` times as large."""
        folds = self.folds
        rows = folds.series.starts(folds.shape.order, 1)
        held_out = partial(folds.held_out_errors, self.fits)
        replay = self._replay(folds.series, rows[rows >= self.first_unseen], held_out)
        return replace(replay, residuals=drift * replay.residuals)

    def replay_on(self, stretches: Sequence[Runs]) -> Replay:
        """With the residuals of rows that no model was fitted to."""
        order = self.folds.shape.order
        series = Series.of(stretches, self.folds.series.units)

        def held_out(starts: Indices, steps: int) -> Array:
            windows = series.windows(starts, order, steps)
            return rolled_errors(self.fits[-1], windows, order, series.n_y)

        return self._replay(series, series.starts(order, 1), held_out)

    def _replay(self, series: Series, rows: Indices, held_out: HeldOutErrors) -> Replay:
        structure, rows = self.folds.structure, rows[-MOST_ROWS:]
        order, errors = structure.order, held_out(rows, 1)[:, 0]
        replay = Replay.of(self.plausible, series, rows, errors, order, structure.feedthrough)
        like_plans = not (
            structure.feedback != "none" or self.plausible.periods or self.plausible.play
        )
        return sized(replay, series, rows, held_out, like_plans=like_plans)
