"""Factors on a log's calibrated sets, for errors that its own windows cannot show.

Those windows were all recorded under the log's controller or timetable, and a plan need not be.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.unrolled import responses
from zonoreach.predictor.uncertainty import CHECKED_STEPS, Uncertainty

_CAUTION = 2.0  # on the models' variance. Less misses a fit that errs towards stability
# How far a typical model's response may be from their mean's, in variances of that. More would
# answer for weaker excitation, with sets that are mostly allowance.
_UNIDENTIFIED = 4.0
_LARGEST = 1e12  # past this a factor says no more, and sets would overflow


@dataclass(frozen=True, eq=False)
class FreeResponse:
    """How far disturbances may move the plant without a controller to answer them."""

    factors: Array  # (horizon,): its root mean square in the models, divided by the kept model's
    identified: bool  # the models agree on it enough to answer any plan

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, folds: Folds, plausible: Plausible, noise: Array) -> FreeResponse:
        """Compare the linear parts' responses to `noise`, a root of the residuals' covariance."""
        shape = folds.shape
        kept = folds.linear[-1].weights
        mean, draws = plausible.linear_departures()

        def noise_response(weights: Array) -> Array:
            return responses(Narx(np.zeros(shape.n_y), weights), shape) @ noise

        def variance(response: Array) -> Array:
            return np.asarray(np.square(response).sum(axis=-1).cumsum(axis=-2))

        of_mean = noise_response(kept + mean)
        of_models = noise_response(kept + mean + np.sqrt(_CAUTION) * draws)
        spread = np.median(variance(of_models - of_mean), axis=0) / variance(of_mean)
        identified = bool(spread.max() <= _UNIDENTIFIED)
        if folds.structure.feedback == "none":  # then the windows do show the free response
            return cls(np.ones(shape.horizon), identified)
        variance_ratios = variance(of_models).mean(axis=0) / variance(noise_response(kept))
        ratios = np.sqrt(variance_ratios).max(axis=1)
        return cls(np.nan_to_num(ratios, nan=_LARGEST).clip(1, _LARGEST), identified)


def timetable_variance(uncertainty: Uncertainty, pushes: Array) -> Array:
    """Return the variance that a load on the inputs' timetable adds, over the noise's: (horizon,).

    The kept model expects the load with the inputs, and the plausible models do not. So their mean
    `pushes` on the log's windows are that load. A plan may meet it at any phase, and two random
    phases differ by twice its variance.
    """
    shape = uncertainty.shape
    if not uncertainty.plausible.periods:
        return np.zeros(shape.horizon)
    variances = np.square(uncertainty.effect(pushes)).mean(axis=0).reshape(-1, shape.n_y)
    checked = evenly(shape.horizon, CHECKED_STEPS)
    return np.asarray(2 * np.interp(range(shape.horizon), checked, variances.max(axis=1)))
