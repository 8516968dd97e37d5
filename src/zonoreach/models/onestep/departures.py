"""The ways in which a plant may depart from its kept model, as features of each row.

A regression of the model's residuals on these features shows which departures the log rules out.
All values are standardised.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics

# The kinds of feature, in the order of their columns. The last two have a state.
KINDS = ("weights", "curve", "ends", "delay", "slow")
# More pieces or time constants fit an odd plant closer, and widen every other one's tube.
_KNOTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # shares of a range, where a slope may change
_DELAYS = (2.0, 8.0)  # time constants, in rows
_SLOW = (32.0, 128.0, 512.0, 2048.0)
TIME_CONSTANTS = np.array(_DELAYS + _SLOW)
_CHUNK = 2000  # rows at once. More fall out of the processor's cache


@dataclass(frozen=True, eq=False)
class Departures:
    """The features of one log, by kind.

    weights  a one, recent values, and the model's own prediction: any weight may be off
    curve    the newest values, clipped to pieces of their range: a slope may vary with the level
    ends     the same past the logged range, where the log shows nothing
    delay    short running means of the inputs that are older than the history
    slow     long ones, as of a large thermal mass
    """

    basis: Array  # (regressor size, recent values)
    n_y: int
    n_u: int
    places: Indices  # (pieces,): where in the regressor each piece's value stands
    lower: Array  # (pieces,): the pieces of `curve`, then those of `ends`
    upper: Array
    ends: int  # how many pieces are `ends`: a lower and then an upper one for each value

    @classmethod
    def of(cls, series: Series, order: int, basis: Array, lags: Lags) -> Departures:
        """Cut each channel's range into pieces. `lags` give the delays and the free outputs."""
        # Knots stand on logged values, so an input with two settings is taken as straight.
        quantiles = np.quantile(series.values, np.linspace(0, 1, 201), axis=0, method="nearest").T
        curve, ends = [], []
        for channel, values in enumerate(quantiles):
            if channel < series.n_y and lags.free[channel]:
                continue
            newest = int(lags.index(order, channel, lags.first_ages[channel]))
            even = values[1] + _KNOTS * (values[-2] - values[1])
            knots = values[np.abs(values - even[:, None]).argmin(axis=1)]
            knots = np.unique(knots[(values[0] < knots) & (knots < values[-1])])
            curve += [(newest, *piece) for piece in pairwise([*knots, np.inf])]
            ends += [(newest, -np.inf, values[0]), (newest, values[-1], np.inf)]
        places, lower, upper = np.reshape(curve + ends, (-1, 3)).T
        return cls(basis, series.n_y, series.n_u, places.astype(int), lower, upper, len(ends))

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each kind stands among the features."""
        counts = (
            1 + self.basis.shape[1] + self.n_y,
            len(self.places) - self.ends,
            self.ends,
            len(_DELAYS) * self.n_u,
            len(_SLOW) * self.n_u,
        )
        edges = pairwise(accumulate(counts, initial=0))
        return {kind: slice(*span) for kind, span in zip(KINDS, edges, strict=True)}

    @property
    def prediction(self) -> slice:
        """Where the model's own prediction stands: at the end of the kind "weights"."""
        return slice(self.columns["weights"].stop - self.n_y, self.columns["weights"].stop)

    def without_state(self, regressors: Array, predicted: Array) -> Array:
        """Return the first three kinds, from regressors and the changes that the model predicts."""
        pieces = np.minimum(np.maximum(regressors[..., self.places], self.lower), self.upper)
        one = 0 * predicted[..., :1] + 1
        parts = [one, regressors @ self.basis, predicted, pieces - self.nearest_zero]
        return as_array(np.concatenate(parts, axis=-1))

    @cached_property
    def nearest_zero(self) -> Array:
        """Each piece is counted from here, so that those past the ends are 0 within the log."""
        return np.asarray(np.clip(0, self.lower, self.upper))

    def table(
        self, dynamics: Dynamics, series: Series, rows: Indices, order: int
    ) -> tuple[Array, Array]:
        """Return all features at some rows of a series, and the residuals of `dynamics` there."""
        inputs = series.values[:, self.n_y :]
        stateless, residuals = [], []
        for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
            regressors = series.regressors(chunk, order)
            predicted = dynamics(regressors)
            stateless.append(self.without_state(regressors, predicted))
            residuals.append(series.changes(chunk) - predicted)
        means = [running_means(inputs, constant)[rows - order] for constant in TIME_CONSTANTS]
        return np.hstack([np.vstack(stateless), *means]), np.vstack(residuals)


def running_means(inputs: Array, time_constant: float) -> Array:
    """Return exponential moving averages. They start from zero, the log's standardised mean."""
    from scipy.linalg import solve_banded  # scipy.signal's filter takes far longer to import

    # τ mean[k] + (1 - τ) mean[k - 1] = inputs[k]
    diagonals = np.tile([[time_constant], [1 - time_constant]], len(inputs))
    return np.asarray(solve_banded((1, 0), diagonals, inputs, check_finite=False))
