"""The plausible models of a log: its kept model, plus departures that the log does not rule out.

posterior.py draws them. Here they are run, one step after another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.comparison import CLEAR, clearly_better
from zonoreach.models.onestep.departures import TIME_CONSTANTS, Departures
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics

Step = Callable[[Array], Array]  # from regressors (size, copies) to changes (n_y, copies)
MOST_FITTED = 20_000  # rows of a longer log. More would narrow the set, and take longer
# Few moves bracket the width of play, so the models' widths span these factors on the best fit.
# More is safer for a loop that hunts, and wider.
_PLAY_RANGE = (0.75, 1.33)
_FORGETTING = 0.01  # what the fitted rows count for beside new ones. More would hide a change


@dataclass(frozen=True, eq=False)
class Plausible:
    """Model m predicts the change dynamics(x) + features(x) @ whitener @ (mean + draws[m]).

    The regressor x holds the inputs as they are after the actuators' `play`. The whitener is
    Gram-Schmidt's, in the order of the features' kinds. So the first few kinds alone are the same
    regression without the later ones.
    """

    dynamics: Dynamics
    departures: Departures
    play: Play
    whitener: Array  # (features, features), upper triangular
    mean: Array  # (features, n_y)
    draws: Array  # (models, features, n_y)
    probes: Array  # the same, but whole and not whitened: a few models for tests of stability
    surprises: Array  # (models, features with a state): what a history does not show of the state
    periods: tuple[float, ...] = ()  # of the inputs' timetables that a load seems to share
    changed: bool = False  # newer rows have shown other linear weights

    @property
    def count(self) -> int:
        return len(self.draws)

    @property
    def probed(self) -> int:
        return len(self.probes)

    def on(self, series: Series, rows: Indices, order: int) -> Plausible:
        """With the linear weights that new rows show, if those are clearly others."""
        rows, linear = rows[evenly(len(rows), MOST_FITTED)], self.departures.columns["weights"]
        features, residuals = self._table(series, rows, order)
        white = features @ self.whitener
        known, before = white[:, linear], residuals - white @ self.mean
        root = np.linalg.cholesky(known.T @ known + _FORGETTING * np.eye(linear.stop))
        whitener = np.linalg.inv(root).T
        change = whitener @ (whitener.T @ known.T @ before)
        after = np.square(before - known @ change).sum(axis=0) / max(len(rows) - linear.stop, 1e-9)
        gain = np.log((np.square(before).mean(axis=0) + 1e-14) / (after + 1e-14)).max() / 2
        if not clearly_better(gain, CLEAR):
            return self
        mean, draws = self.mean.copy(), self.draws.copy()
        mean[linear] += change
        draws[:, linear] = whitener @ draws[:, linear]
        probes = self.probes + self.whitener[:, linear] @ change
        return replace(self, mean=mean, draws=draws, probes=probes, changed=True)

    def narrowed(self) -> Plausible:
        """With half the spread, but for that past the log, on which the log has no say."""
        draws, ends = self.draws / 2, self.departures.columns["ends"]
        draws[:, ends] = self.draws[:, ends]
        return replace(self, draws=draws)

    def explained(self, series: Series, rows: Indices, order: int) -> Array:
        """The part of the kept model's residuals that is the mean departure, and not noise."""
        features, residuals = self._table(series, rows, order)
        explained = features @ (self.whitener @ self.mean)
        if self.play:
            explained += self.departures.table(self.dynamics, series, rows, order)[1] - residuals
        return np.asarray(explained)

    def only(self, kind: str) -> Plausible:
        """The models with one kind of departure alone. For "play" they have no other."""
        kept = np.zeros((len(self.mean), 1))
        kept[self.departures.columns.get(kind, slice(0))] = 1
        play = self.play.scaled(float(kind == "play"))
        return replace(self, play=play, mean=kept * self.mean, draws=kept * self.draws)

    def linear_departures(self) -> tuple[Array, Array]:
        """The mean and the draws as weights on the regressor, if nothing else may depart."""
        basis = self.departures.basis
        recent = slice(1, 1 + basis.shape[1])
        weights = basis @ self.whitener[recent, recent]
        return weights @ self.mean[recent], weights @ self.draws[:, recent]

    def plays(self, models: Indices) -> Play:
        """That of each of these models, with widths (models, n_u)."""
        factors = np.append(np.geomspace(*_PLAY_RANGE, self.count), np.zeros(self.probed))
        return self.play.scaled(factors[models, None])

    def stepper(self, history: Array, models: Indices) -> Step:
        """One step after another of some copies, of which each runs one of the `models`.

        The standardised `history` is (copies, order, channels), or (1, ·, ·) for all alike. The
        numbers from `count` on are the `probes`. They lack slow modes and play, so that a
        disturbance dies away in any stable loop.
        """
        departures, copies = self.departures, len(models)
        n_y, channels, linear = departures.n_y, history.shape[-1], self.dynamics.linear
        on_regressors, on_table = (part.take(models, axis=-1) for part in self._step_weights)

        start = np.hstack([history.reshape(len(history), -1), history[:, -1, n_y:]])
        expected = departures.without_state(start, self.dynamics(start)) @ self.expected_state
        surprises = self.surprises[models % self.count] * (models < self.count)[:, None]

        # The table holds the other features of every copy, and its parts are updated in place.
        table = np.ones(on_table.shape[1:])
        _, predicted, pieces, means = np.split(table, np.cumsum([1, n_y, len(departures.places)]))
        means[:] = (expected + surprises).T
        means = means.reshape(len(TIME_CONSTANTS), departures.n_u, copies)
        # As large as the parts, which NumPy does fastest.
        lower = np.tile(departures.lower[:, None], copies)
        upper = np.tile(departures.upper[:, None], copies)
        rates = np.ones_like(means) / TIME_CONSTANTS[:, None, None]

        def step(regressors: Array) -> Array:
            if not linear:
                predicted[:] = self.dynamics(regressors.T).T
            np.minimum(np.maximum(regressors.take(departures.places, 0), lower), upper, out=pieces)
            np.add(means, rates * (regressors[n_y:channels] - means), out=means)
            change: Array = np.einsum("yfc,fc->yc", on_regressors, regressors)
            change += np.einsum("yfc,fc->yc", on_table, table)
            return change

        return step

    @cached_property
    def expected_state(self) -> Array:
        """The regression of the features that have a state on those that have none."""
        first = self.departures.columns["delay"].start
        across, own = self.whitener[:first, first:], self.whitener[first:, first:]
        return np.asarray(-np.linalg.solve(own.T, across.T).T)

    @cached_property
    def _step_weights(self) -> tuple[Array, Array]:
        """Those on the regressors and on the table of `stepper`, each (n_y, ·, models)."""
        departures, n_y = self.departures, self.departures.n_y
        weights = np.vstack([self.whitener @ (self.mean + self.draws), self.probes])
        edges = np.cumsum([1, departures.basis.shape[1], n_y, len(departures.places)])
        bias, recent, on_prediction, on_pieces, on_means = np.split(weights, edges, axis=1)
        bias = bias - departures.nearest_zero[None] @ on_pieces  # the table holds whole pieces
        on_regressors, on_prediction = departures.basis @ recent, on_prediction + np.eye(n_y)
        if self.dynamics.linear:  # then its prediction need not be made apart
            at_zero = self.dynamics(np.zeros((1, len(departures.basis))))
            slopes = self.dynamics(np.eye(len(departures.basis))) - at_zero
            bias = bias + at_zero @ on_prediction
            on_regressors = on_regressors + slopes @ on_prediction
            on_prediction = np.zeros_like(on_prediction)
        on_table = np.concatenate([bias, on_prediction, on_pieces, on_means], axis=1)
        return on_regressors.T.copy(), on_table.T.copy()

    def _table(self, series: Series, rows: Indices, order: int) -> tuple[Array, Array]:
        return self.departures.table(self.dynamics, self.play.applied(series), rows, order)
