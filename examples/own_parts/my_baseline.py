"""A baseline of your own. docs/experiments.md has the command."""

import math

import numpy as np

from zonoreach import Guarantee, Tube, Zonotope


class QuantileRegression:
    """Conformalised quantile regression (CQR), with linear quantiles.

    At each step it fits a low and a high quantile of each output. Calibration then moves all their
    ends out, or in, until the box holds 1 - delta of the calibration runs.
    """

    def __init__(self, iterations=30):
        self.iterations = iterations

    def fit(self, fitting, calibration, delta):
        """Each is `Examples`: a `query`, and its `outcomes` (queries, runs, horizon, outputs)."""
        fitting = fitting.thinned(5000)
        runs, horizon, outputs = fitting.outcomes.shape[1:]
        tail = delta / (2 * outputs)
        self.weights = []
        for step in range(horizon):
            x = features(fitting.query, step).repeat(runs, axis=0)
            y = fitting.outcomes[:, :, step].reshape(-1, outputs)
            self.weights.append([self.quantiles(x, y, level) for level in (tail, 1 - tail)])
        low, high = self.ends(fitting.query)
        self.unit = np.abs(high - low).mean(axis=0) + 1e-12  # so that all outputs weigh alike

        low, high = (end[..., None, :, :] for end in self.ends(calibration.query))
        outside = np.maximum(low - calibration.outcomes, calibration.outcomes - high) / self.unit
        scores = np.sort(outside.max(axis=-1).reshape(-1, horizon), axis=0)
        rank = math.ceil((1 - delta) * (len(scores) + 1))
        self.threshold = scores[rank - 1, :, None] if rank <= len(scores) else np.inf
        self.note = f"coverage of {1 - delta:.1%} at each step"

    def __call__(self, query):
        low, high = self.ends(query)
        radius = np.maximum((high - low) / 2 + self.threshold * self.unit, 0)
        return Tube(Zonotope.box((low + high) / 2, radius), Guarantee.CONFORMAL, self.note)

    def ends(self, query):
        """The low and the high quantiles, each (..., horizon, outputs)."""
        steps = [
            [features(query, step) @ weights for weights in pair]
            for step, pair in enumerate(self.weights)
        ]
        return np.moveaxis(steps, 0, -2)

    def quantiles(self, x, y, level):
        """Minimise each output's pinball loss, by iteratively reweighted least squares."""
        weights = np.linalg.lstsq(x, y)[0]
        least = 1e-3 * (y - x @ weights).std(axis=0) + 1e-12
        for _ in range(self.iterations):
            errors = y - x @ weights
            slopes = np.where(errors > 0, level, 1 - level)
            roots = np.sqrt(slopes / np.maximum(np.abs(errors), least))
            for output, root in enumerate(roots.T):
                weights[:, output] = np.linalg.lstsq(x * root[:, None], y[:, output] * root)[0]
        return weights


def features(query, step):
    """A one, and the centres and radii of the history and of the plan up to `step`."""
    known = query.first(step + 1)
    order = query.dimensions.order
    parts = [
        np.ones((*query.shape, 1)),
        known.regressor_center(order),
        known.regressor_radius(order),
    ]
    return np.concatenate(parts, axis=-1)
