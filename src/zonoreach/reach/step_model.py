"""One step of the envelope: its fit, and its bounds in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, rounding_floor
from zonoreach.errors import InputError
from zonoreach.reach.bounds import ROWS_PER_PARAMETER
from zonoreach.reach.feasible import Regression
from zonoreach.reach.span import Span, largest_square
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame


@dataclass(frozen=True, eq=False)
class StepModel:
    """For one step and each output, an ellipsoid around all parameters that meet the bound.

    With a `frame`, the combinations along its normals take the place of the outputs throughout.
    """

    span: Span
    centers: Array  # (n_y, 1 + rank)
    axes: Array  # (n_y, 1 + rank, 1 + rank)
    witness: Array  # (n_y, 1 + rank): one parameter that meets the bound
    bound: Array  # (n_y,)
    frame: Frame | None = None

    def along(self, outputs: Array) -> Array:
        """Return the regression's targets for outputs (..., n_y)."""
        return outputs if self.frame is None else outputs @ self.frame.normals.T

    def enclose(self, center: Array, radius: Array) -> Zonotope:
        """Enclose the outputs that are within `radius` of `center` along each direction."""
        if self.frame is None:
            return Zonotope.box(center, radius)
        return self.frame.enclose(center, radius)

    def white(self, regressors: Zonotope) -> Zonotope:
        """Return the regressors in the coordinates of `Span.coordinates`."""
        generators = self.span.whitener.T @ regressors.generators
        constant = np.zeros((*regressors.shape, 1, regressors.count))
        generators = np.concatenate([constant, generators], axis=-2)
        return Zonotope(self.span.coordinates(regressors.center), generators)

    def predict(self, regressors: Zonotope) -> tuple[Array, Array]:
        """Return the centre c·φ and the radius ‖Aᵀφ‖₂ + b, (..., n_y), for φ within the span.

        For a set of regressors, the radius also covers how far both terms vary over it.
        """
        weights, offsets = self._forms
        values = (regressors.center - self.span.mean) @ weights + offsets
        values = values.reshape(*regressors.shape, len(self.centers), 1 + self.axes.shape[-1])
        center = values[..., 0]
        along_axes = values[..., 1:]
        radius = self.bound
        spread = np.zeros((*along_axes.shape, 0))
        if regressors.count:
            generators = self.white(regressors).generators
            spread = self.axes.mT @ generators[..., None, :, :]
            radius = radius + np.abs(self.centers @ generators).sum(axis=-1)
        return center, radius + np.sqrt(largest_square(along_axes, spread))

    @cached_property
    def _forms(self) -> tuple[Array, Array]:
        """The affine map from centred regressors φ to each output's c·φ and Aᵀφ."""
        forms = np.hstack(list(np.concatenate([self.centers[..., None], self.axes], axis=-1)))
        return self.span.whitener @ forms[1:], forms[0]


def fit_step(
    rows: Array, outputs: Array, stated: Array | None, margin: float, frame: Frame | None
) -> tuple[StepModel, float]:
    """Fit one step. Also return the factor, 1 or more, by which the data exceed a stated bound."""
    span = Span.fit(rows)
    needed = ROWS_PER_PARAMETER * (span.rank + 1)
    if stated is None and len(rows) < needed:
        raise InputError(
            f"Estimating a residual bound needs at least {needed} windows here, but there are "
            f"{len(rows)}. Give more data, a shorter lag or horizon, or envelope.bound."
        )
    white = span.coordinates(rows)
    targets, floor = outputs, rounding_floor(outputs)
    if frame is not None:
        targets, floor = outputs @ frame.normals.T, np.abs(frame.normals) @ floor
    ellipsoids, witnesses, bounds = [], [], []
    excess = 1.0
    for output in range(targets.shape[1]):
        regression = Regression(white, targets[:, output])
        if stated is None:
            fit = regression.minimax()
            bound = margin * fit.upper + floor[output]
        else:
            bound = stated[output] + floor[output]
            fit = regression.decide(bound)
            excess = max(excess, fit.upper / bound)
            bound = max(bound, fit.upper)
        ellipsoids.append(regression.enclose(bound))
        witnesses.append(fit.parameters)
        bounds.append(bound)
    centers, axes = np.array([e.center for e in ellipsoids]), np.array([e.axes for e in ellipsoids])
    return StepModel(span, centers, axes, np.array(witnesses), np.array(bounds), frame), excess


def rough_step(rows: Array, outputs: Array, margin: float) -> StepModel:
    """Fit one step quickly, by least squares and with even weights, to compare lags."""
    span = Span.fit(rows)
    white = span.coordinates(rows)
    fits = [Regression(white, column) for column in outputs.T]
    bounds = margin * np.array([fit.largest_residual for fit in fits]) + rounding_floor(outputs)
    ellipsoids = [fit.enclose(bound, iterations=0) for fit, bound in zip(fits, bounds, strict=True)]
    centers, axes = np.array([e.center for e in ellipsoids]), np.array([e.axes for e in ellipsoids])
    return StepModel(span, centers, axes, centers, bounds)


def error_cloud(rows: Array, outputs: Array, typical: Zonotope | None) -> Array:
    """Return points shaped like the answers: residuals, plus draws from the `typical` sets."""
    span = Span.fit(rows)
    white = span.coordinates(rows)
    weights = np.linalg.solve(white.T @ white, white.T @ outputs)
    cloud = outputs - white @ weights
    if typical is not None and typical.count:
        sets = typical.project(slice(rows.shape[1])).map((span.whitener @ weights[1:]).T)
        spread = sets.generators.reshape(-1, sets.dim, sets.count)
        factors = np.random.default_rng(0).uniform(-1, 1, (len(rows), sets.count, 1))
        cloud = cloud + (spread[np.arange(len(rows)) % len(spread)] @ factors)[..., 0]
    return np.asarray(cloud)
