"""The table that a log's plausible models are fitted to, without play and without a timetable.

Nonlinear terms can mimic either on the log, and then fail on a plan. So a linear model is tried
with them first. If that fits as well as the kept model, the plausible models do without its terms.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better
from zonoreach.models.onestep.departures import Departures
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.schedule import without_schedule
from zonoreach.models.protocols import Dynamics
from zonoreach.models.ridge import Moments

# On the widths of play, which the first search finds only roughly. More are finer, and slower.
_FACTORS = np.geomspace(0.8, 1.9, 11)
_SEARCHED = 8000  # rows in that search, shared among the inputs. More find slighter play, slowly
_DENSE = 4  # rows that it reads one by one. More suit a fast plant, and take longer


@dataclass(frozen=True, eq=False)
class Table:
    features: Array  # (rows, features)
    residuals: Array  # (rows, n_y)
    play: Play
    periods: tuple[float, ...]  # what repeats with these is taken out
    without_terms: bool = False

    @classmethod
    def of(
        cls,
        folds: Folds,
        dynamics: Dynamics,
        departures: Departures,
        rows: Indices,
        periods: tuple[float, ...],
    ) -> Table:
        series, order, prediction = folds.series, folds.shape.order, departures.prediction
        commanded = departures.table(dynamics, series, rows, order)
        some = evenly(len(rows), _SEARCHED // max(departures.n_u, 1))
        lags = Lags(min(_DENSE, order), order, folds.lags.delays, folds.lags.free)

        def with_play(play: Play) -> Table:
            features, residuals = commanded
            if play:
                features, residuals = departures.table(dynamics, play.applied(series), rows, order)
            for period in periods:
                features = without_schedule(features, series, rows, period)
                residuals = without_schedule(residuals, series, rows, period)
            return cls(features, residuals, play, periods)

        def best(known: int) -> Table:
            """With the play that adds most to so many of the first features."""
            more = commanded[0][some][:, np.r_[0, prediction.start : known]]
            play = Play.fit(series, rows[some], lags.basis(order)[0], more)
            without = with_play(play.scaled(0.0))
            if not play:
                return without
            errors = np.array(
                [with_play(play.scaled(f)).log_error(known, prediction) for f in _FACTORS]
            )
            if not clearly_better(without.log_error(known, prediction) - errors.min(), SLIGHT):
                return without
            # Few moves bracket a width, so of those that fit alike the widest is taken.
            return with_play(play.scaled(_FACTORS[errors <= errors.min() + 1 / len(rows)].max()))

        linear = best(prediction.start)
        if not (linear.play or periods):
            return linear
        kept = np.square(folds.held_out_errors(folds.base, rows, 1)).mean(axis=0) + 1e-14
        gain = linear.log_error(prediction.start, prediction) - np.log(kept).mean() / 2
        if clearly_better(gain, CLEAR):
            return best(prediction.stop)
        return replace(linear, without_terms=True)

    def log_error(self, known: int, prediction: slice) -> float:
        """Of a regression of the outputs' changes on so many of the first features."""
        changes = self.features[:, prediction] + self.residuals
        columns = np.hstack([self.features[:, :known], changes])
        variances = Moments.of(columns.T @ columns).residual_variance(changes.shape[1])
        return float(np.log(variances).mean() / 2)
