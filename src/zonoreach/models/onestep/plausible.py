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
    state_offsets: Array  # (models, features with a state): from the state that a history suggests
    periods: tuple[float, ...] = ()  # of the inputs' timetables that a load seems to share
    changed: bool = False  # newer rows have shown other linear weights

    @property
    def count(self) -> int:
        return len(self.draws)

    @property
    def probed(self) -> int:
        return len(self.probes)

    def on(self, series: Series, rows: Indices, order: int) -> Plausible:
        """Refit the linear weights to new rows, if those clearly show other ones."""
        rows = rows[evenly(len(rows), MOST_FITTED)]
        linear = self.departures.columns["weights"]
        features, residuals = self._table(series, rows, order)
        white = features @ self.whitener
        design = white[:, linear]
        errors = residuals - white @ self.mean
        root = np.linalg.cholesky(design.T @ design + _FORGETTING * np.eye(linear.stop))
        whitener = np.linalg.inv(root).T
        change = whitener @ (whitener.T @ design.T @ errors)

        freedom = max(len(rows) - linear.stop, 1e-9)
        old_variance = np.square(errors).mean(axis=0) + 1e-14
        new_variance = np.square(errors - design @ change).sum(axis=0) / freedom + 1e-14
        if not clearly_better(np.log(old_variance / new_variance).max() / 2, CLEAR):
            return self
        mean, draws = self.mean.copy(), self.draws.copy()
        mean[linear] += change
        draws[:, linear] = whitener @ draws[:, linear]
        probes = self.probes + self.whitener[:, linear] @ change
        return replace(self, mean=mean, draws=draws, probes=probes, changed=True)

    def narrowed(self) -> Plausible:
        """Halve the models' spread, except past the logged range, on which the log has no say."""
        ends = self.departures.columns["ends"]
        draws = self.draws / 2
        draws[:, ends] = self.draws[:, ends]
        return replace(self, draws=draws)

    def explained(self, series: Series, rows: Indices, order: int) -> Array:
        """Return the part of the kept model's residuals that the mean departure explains."""
        features, residuals = self._table(series, rows, order)
        explained = features @ (self.whitener @ self.mean)
        if self.play:
            explained += self.departures.table(self.dynamics, series, rows, order)[1] - residuals
        return np.asarray(explained)

    def only(self, kind: str) -> Plausible:
        """Keep one kind of departure, or "play", and set all others to zero."""
        kept = np.zeros((len(self.mean), 1))
        kept[self.departures.columns.get(kind, slice(0))] = 1
        play = self.play.scaled(float(kind == "play"))
        return replace(self, play=play, mean=kept * self.mean, draws=kept * self.draws)

    def linear_departures(self) -> tuple[Array, Array]:
        """Return the mean and the draws as weights on the regressor, if nothing else departs."""
        basis = self.departures.basis
        recent = slice(1, 1 + basis.shape[1])
        weights = basis @ self.whitener[recent, recent]
        return weights @ self.mean[recent], weights @ self.draws[:, recent]

    def plays(self, models: Indices) -> Play:
        """Return the play of each of these models, with widths (models, n_u)."""
        factors = np.append(np.geomspace(*_PLAY_RANGE, self.count), np.zeros(self.probed))
        return self.play.scaled(factors[models, None])

    def stepper(self, history: Array, models: Indices) -> Step:
        """Return a function that advances copies by one step a call. Copy i runs `models[i]`.

        The standardised `history` is (copies, order, channels), or (1, ·, ·) for all alike. The
        numbers from `count` on are the `probes`. They lack slow modes and play, so that a
        disturbance dies away in any stable loop.
        """
        departures = self.departures
        copies, n_y, channels = len(models), departures.n_y, history.shape[-1]
        linear = self.dynamics.linear
        on_regressors, on_table = (part.take(models, axis=-1) for part in self._step_weights)

        start = np.hstack([history.reshape(len(history), -1), history[:, -1, n_y:]])
        expected = departures.without_state(start, self.dynamics(start)) @ self.expected_state
        state_offsets = self.state_offsets[models % self.count] * (models < self.count)[:, None]

        # The table holds the other features of every copy, and its parts are updated in place.
        table = np.ones(on_table.shape[1:])
        _, predicted, pieces, means = np.split(table, np.cumsum([1, n_y, len(departures.places)]))
        means[:] = (expected + state_offsets).T
        means = means.reshape(len(TIME_CONSTANTS), departures.n_u, copies)
        # These are tiled, since NumPy is fastest where it need not broadcast.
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
        cross = self.whitener[:first, first:]
        of_state = self.whitener[first:, first:]
        return np.asarray(-np.linalg.solve(of_state.T, cross.T).T)

    @cached_property
    def _step_weights(self) -> tuple[Array, Array]:
        """The weights on the regressors and on the table of `stepper`, each (n_y, ·, models)."""
        departures = self.departures
        n_y = departures.n_y
        weights = np.vstack([self.whitener @ (self.mean + self.draws), self.probes])
        edges = np.cumsum([1, departures.basis.shape[1], n_y, len(departures.places)])
        bias, recent, on_prediction, on_pieces, on_means = np.split(weights, edges, axis=1)
        bias = bias - departures.nearest_zero[None] @ on_pieces  # the table holds whole pieces
        on_regressors = departures.basis @ recent
        on_prediction = on_prediction + np.eye(n_y)  # the kept model itself
        if self.dynamics.linear:  # then it folds into the other weights
            at_zero = self.dynamics(np.zeros((1, len(departures.basis))))
            slopes = self.dynamics(np.eye(len(departures.basis))) - at_zero
            bias = bias + at_zero @ on_prediction
            on_regressors = on_regressors + slopes @ on_prediction
            on_prediction = np.zeros_like(on_prediction)
        on_table = np.concatenate([bias, on_prediction, on_pieces, on_means], axis=1)
        return on_regressors.T.copy(), on_table.T.copy()

    def _table(self, series: Series, rows: Indices, order: int) -> tuple[Array, Array]:
        return self.departures.table(self.dynamics, self.play.applied(series), rows, order)
