"""The envelope of a log, with a bound that feedback cannot make too small.

The least bound that any parameter meets is met by one that reads the disturbances off the later
inputs. A rolled-out one-step model cannot do that, so its residuals are like the true plant's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data.query import Dimensions, Query
from zonoreach.data.runs import Runs, Windows
from zonoreach.errors import InputError
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.folds import Fits
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.reach.bounds import ROWS_PER_PARAMETER, BoundStatus
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.facing import worst_windows
from zonoreach.reach.feasible import Regression
from zonoreach.reach.span import Span
from zonoreach.reach.step_model import StepModel, targets_along
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

_DENSE = (1, 2, 3, 4, 6, 8, 12, 16)
_POOL = 8000  # windows that shape the ellipsoids; any choice of them is valid
_ROUGH_POOL = 1500


def rolled_envelope(
    fits: Fits,
    stream: Windows,
    names: Sequence[str],
    margin: float,
    lag: int | None,
    slanted: bool = False,
) -> Envelope:
    """Its bound is `margin` times the largest rolled-out residual of any window of `stream`."""
    series, form = fits.blocks.series, fits.form
    shape = Dimensions(form.order, fits.blocks.horizon, series.n_y, series.channels - series.n_y)
    if lag is not None:
        chosen = _Candidate.of(fits, Lags(lag, 0, form.prompt, form.free), shape)
    else:
        chosen = _narrowest(fits, shape, stream.spread(_ROUGH_POOL))
    pool = stream.spread(_POOL)
    if slanted:
        clouds = chosen.residuals(pool).swapaxes(0, 1)
        chosen = replace(chosen, frames=tuple(map(Frame.fit, clouds)))
    pool = Runs.concatenate([pool, worst_windows(chosen.bounded, stream, above=0)])
    if len(stream) < (needed := chosen.windows_needed):
        raise InputError(
            f"Estimating a residual bound needs at least {needed} windows here, but there are "
            f"{len(stream)}. Give more data, a shorter lag or horizon, or envelope.bound."
        )
    steps = chosen.steps(pool, range(shape.horizon), margin, iterations=40)
    return Envelope(shape, chosen.lags.reach, steps, BoundStatus(False), tuple(names), pool)


@dataclass(frozen=True, eq=False)
class _Candidate:
    lags: Lags
    shape: Dimensions
    model: LinearModel
    frames: tuple[Frame | None, ...]  # one a step

    @classmethod
    def of(cls, fits: Fits, lags: Lags, shape: Dimensions) -> _Candidate:
        stepper = fits.search.least_squares(lags)
        radius = np.ones((shape.horizon, shape.n_y))
        model = unrolled(stepper, fits.blocks.series.units, shape, radius)
        return cls(lags, shape, model, (None,) * shape.horizon)

    @property
    def windows_needed(self) -> int:
        return ROWS_PER_PARAMETER * (len(self.columns(self.shape.horizon - 1)) + 1)

    def residuals(self, windows: Runs) -> Array:
        center = self.model.moments(Query.measured(windows, self.shape.order))[0]
        return np.asarray(windows.outputs[:, self.shape.order :] - center)

    def bounded(self, windows: Runs) -> Array:
        """The residuals along each step's directions."""
        steps = zip(self.frames, self.residuals(windows).swapaxes(0, 1), strict=True)
        return np.stack([own if f is None else own @ f.normals.T for f, own in steps], axis=1)

    def columns(self, step: int) -> Indices:
        """The entries of the regressor that act on this step: a dead time leaves some out."""
        lag, dense, n_y, n_u = self.lags.reach, self.lags.dense, self.shape.n_y, self.shape.n_u
        inputs = [
            lag * n_y + row * n_u + index
            for index, delay in enumerate(self.lags.delays)
            for row in range(lag + 1 - max(delay, 1) - dense, lag + step + 1 - delay)
        ]
        return np.array([*range((lag - dense) * n_y, lag * n_y), *sorted(inputs)])

    def steps(
        self, pool: Runs, steps: Sequence[int], margin: float, iterations: int
    ) -> tuple[StepModel, ...]:
        regressors = Query.measured(pool, self.shape.order).regressor_center(self.lags.reach)
        residuals, found = self.bounded(pool), []
        for step in steps:
            size = self.shape.regressor_size(self.lags.reach, step, 0 in self.lags.delays)
            span = _span(regressors[:, :size], self.columns(step))
            white = span.coordinates(regressors[:, :size])
            frame = self.frames[step]
            targets, floor = targets_along(frame, pool.outputs[:, self.shape.order + step])
            witness = np.linalg.solve(white.T @ white, white.T @ (targets - residuals[:, step]))
            bound = margin * np.abs(targets - white @ witness).max(axis=0) + floor
            pairs = zip(targets.T, bound, strict=True)
            around = [Regression(white, column).enclose(b, iterations) for column, b in pairs]
            centers, axes = np.array([e.center for e in around]), np.array([e.axes for e in around])
            found.append(StepModel(span, centers, axes, witness.T, bound, frame))
        return tuple(found)


def _narrowest(fits: Fits, shape: Dimensions, pool: Runs) -> _Candidate:
    """The lags whose rough envelope is narrowest at the first and the last step."""
    form, typical = fits.form, Query.measured(pool[evenly(len(pool), 200)], shape.order)
    found: list[tuple[float, _Candidate]] = []
    for delays in dict.fromkeys([form.prompt, form.delays]):
        widths = [np.inf]
        for dense in _DENSE:
            lags = Lags(dense, 0, delays, form.free)
            if lags.reach > shape.order or len(widths) > np.argmin(widths) + 3:
                break
            candidate = _Candidate.of(fits, lags, shape)
            if found and len(pool) < candidate.windows_needed:
                break
            rows = typical.regressor_center(lags.reach)
            steps = candidate.steps(pool, sorted({0, shape.horizon - 1}), 1.5, iterations=0)
            radii = [s.predict(Zonotope.point(rows[:, : len(s.span.mean)]))[1] for s in steps]
            widths.append(float(np.log(np.mean(radii, axis=1)).sum()))
            found.append((widths[-1], candidate))
    return min(found, key=lambda pair: pair[0])[1]


def _span(rows: Array, columns: Indices) -> Span:
    """The span of some columns, as one that reads whole rows."""
    part, place = Span.fit(rows[:, columns]), np.eye(rows.shape[1])[:, columns]
    return Span(place @ part.mean, place @ part.whitener, place @ part.blind)
