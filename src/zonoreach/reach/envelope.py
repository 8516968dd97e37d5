"""The deterministic envelope: set-membership prediction, one regression a step and output.

docs/guarantees.md has the assumptions and the proof.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, evenly
from zonoreach.data.runs import Runs, Windows
from zonoreach.errors import InputError
from zonoreach.reach import refine
from zonoreach.reach.bounds import (
    ROWS_PER_PARAMETER,
    BoundStatus,
    Problem,
    contradiction,
    given_bound,
    rounding_floor,
)
from zonoreach.reach.facing import faced
from zonoreach.reach.feasible import Ellipsoid, Regression
from zonoreach.reach.query import Dimensions, Query, Sets, channel_names
from zonoreach.reach.span import Span, largest_square
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame


@dataclass(frozen=True, eq=False)
class StepModel:
    """For one step, an ellipsoid an output around all parameters that meet the bound.

    With a `frame`, the combinations along its normals take the place of the outputs throughout.
    """

    span: Span
    centers: Array  # (n_y, 1 + rank)
    axes: Array  # (n_y, 1 + rank, 1 + rank)
    witness: Array  # (n_y, 1 + rank): one parameter that meets the bound
    bound: Array  # (n_y,)
    frame: Frame | None = None

    def along(self, outputs: Array) -> Array:
        """What is regressed, for outputs (..., n_y)."""
        return outputs if self.frame is None else outputs @ self.frame.normals.T

    def enclose(self, center: Array, radius: Array) -> Zonotope:
        """A set around the outputs that are within `radius` of `center` along each direction."""
        if self.frame is None:
            return Zonotope.box(center, radius)
        return self.frame.enclose(center, radius)

    def white(self, regressors: Zonotope) -> Zonotope:
        generators = self.span.whitener.T @ regressors.generators
        constant = np.zeros((*regressors.shape, 1, regressors.count))
        generators = np.concatenate([constant, generators], axis=-2)
        return Zonotope(self.span.coordinates(regressors.center), generators)

    def predict(self, regressors: Zonotope) -> tuple[Array, Array]:
        """The centre and radius of the outputs, (..., n_y), for regressors within the span."""
        weights, offsets = self._forms
        values = (regressors.center - self.span.mean) @ weights + offsets
        values = values.reshape(*regressors.shape, len(self.centers), 1 + self.axes.shape[-1])
        center, middle, radius = values[..., 0], values[..., 1:], self.bound
        spread = np.zeros((*middle.shape, 0))
        if regressors.count:
            generators = self.white(regressors).generators
            spread = self.axes.mT @ generators[..., None, :, :]
            radius = radius + np.abs(self.centers @ generators).sum(axis=-1)
        return center, radius + np.sqrt(largest_square(middle, spread))

    @cached_property
    def _forms(self) -> tuple[Array, Array]:
        """From centred regressors to each output's centre and its reach along the axes."""
        forms = np.hstack(list(np.concatenate([self.centers[..., None], self.axes], axis=-1)))
        return self.span.whitener @ forms[1:], forms[0]


@dataclass(frozen=True, eq=False)
class Envelope:
    """Sets that hold the outputs whenever some linear model meets the residual bound."""

    dimensions: Dimensions
    lag: int
    steps: tuple[StepModel, ...]
    status: BoundStatus
    names: tuple[str, ...]  # the outputs, then the inputs
    windows: Runs | None  # fitting data: they tighten ensemble answers, and help refute the bound

    @classmethod
    def fit(
        cls,
        windows: Runs,
        order: int,
        *,
        bound: ArrayLike | None = None,
        margin: float = 1.5,
        lag: int | None = None,
        feedthrough: bool = False,
        typical: Query | None = None,
        names: Sequence[str] | None = None,
        slanted: bool = False,
        frames: Sequence[Frame | None] | None = None,
    ) -> Envelope:
        """Fit to windows (count, order + horizon, ·).

        `bound` is per step and output, or broadcasts to that, and refers to `lag`, by default
        `order`. Without it, the bound is `margin` times the least that the data allow, and `lag`
        defaults to the one that is narrowest for the `typical` query, or for the windows' own.

        A `slanted` envelope learns its directions. With `frames`, one a step, they are given, and
        `bound` has a column for each of their normals.
        """
        query = Query.measured(windows, order)
        shape = query.dimensions
        if len(query.shape) != 1 or not len(windows):
            raise InputError("An envelope needs windows (count, rows, ·). Use Runs.windows().")
        if not 1 <= margin < np.inf:
            raise InputError(f"envelope.margin must be at least 1; got {margin}.")
        if lag is not None and not 1 <= lag <= order:
            raise InputError(f"envelope.lag must lie between 1 and the order, {order}; got {lag}.")
        if typical is not None:
            typical.require(shape)
        if frames is not None and len(frames) != shape.horizon:
            raise InputError(f"One frame a step is needed, {shape.horizon}; got {len(frames)}.")
        stated = None
        if bound is not None:
            sides = max((len(frame.normals) for frame in frames or () if frame), default=shape.n_y)
            stated = given_bound(bound, (shape.horizon, sides), "envelope.bound")
        if lag is None:
            automatic = stated is None
            lag = (
                _narrowest_lag(windows, order, feedthrough, margin, typical) if automatic else order
            )
        regressors, steps, excess = query.regressor_center(lag), [], 1.0
        for step in range(shape.horizon):
            rows = regressors[:, : shape.regressor_size(lag, step, feedthrough)]
            wanted = None if stated is None else stated[step]
            outputs, frame = windows.outputs[:, order + step], frames[step] if frames else None
            # A bound given for each output must be tested on each, so the axes must be kept.
            if slanted and not frames and (wanted is None or shape.n_y == 2):
                frame = Frame.fit(_unexplained(rows, outputs, typical and typical.regressor(lag)))
                if wanted is not None and frame is not None:
                    wanted = np.abs(frame.normals) @ wanted
            model, factor = _fit_step(rows, outputs, wanted, margin, frame)
            steps.append(model)
            excess = max(excess, factor)
        objection = contradiction("given", "fitting data", excess) if excess > 1 else ""
        status = BoundStatus(stated is not None, objection)
        return cls(shape, lag, tuple(steps), status, channel_names(shape, names), windows)

    @property
    def order(self) -> int:
        return self.dimensions.order

    @cached_property
    def bound(self) -> Array:
        """The residual bound in use, (horizon, n_y). A contradicted one is raised until it fits.

        Of a slanted envelope, it is what the bounds along its directions allow each output.
        """
        return np.stack(
            [model.enclose(0 * model.bound, model.bound).radius for model in self.steps]
        )

    def predict(self, outputs: Sets, inputs: Sets | None = None, plan: Sets | None = None) -> Tube:
        """The envelope for a history, oldest row first, and a plan."""
        return self(Query.of(outputs, inputs, plan, self.dimensions))

    def __call__(self, query: Query) -> Tube:
        query.require(self.dimensions)
        regressors = query.regressor(self.lag)
        sets, cause = (
            self.sets(regressors, refined=query.joint is not None and not query.shape),
            "",
        )
        for model in self.steps if np.isinf(sets.radius).any() else ():
            part = regressors.project(slice(len(model.span.mean)))
            if not cause and not model.span.holds(part).all():
                cause = self._unexcited(model.span, part)
        start = "sets" if query.joint is None else "joint set"
        condition = f", for runs that start inside the query's {start}" if regressors.count else ""
        guarantee, note = self.status.claim(condition)
        return Tube(sets, guarantee, f"unbounded: {cause}; {note}" if cause else note)

    def sets(self, regressors: Zonotope, *, refined: bool = False) -> Zonotope:
        """The sets in closed form; unbounded at a step whose data do not excite the regressors."""
        found = []
        for step, model in enumerate(self.steps):
            part = regressors.project(slice(len(model.span.mean)))
            center, radius = model.predict(part)
            if refined and model.span.holds(part):
                center, radius = self._refined(step, part, center, radius)
            sets = model.enclose(center[..., None, :], radius[..., None, :])
            if model.span.blind.size:
                endless = np.where(np.eye(sets.dim, sets.count, dtype=bool), np.inf, 0.0)
                excited = model.span.holds(part)[..., None, None, None]
                sets = Zonotope(sets.center, np.where(excited, sets.generators, endless))
            found.append(sets)
        return Zonotope.concatenate(found, axis=-1)

    def residual_ratios(self, windows: Runs) -> Array:
        """The residuals of one parameter that meets the bound, over the bound: (count, N, n_y)."""
        return np.stack(
            [
                (targets - model.span.coordinates(rows) @ model.witness.T) / model.bound
                for model, rows, targets in self._regressions(windows)
            ],
            axis=1,
        )

    def tested(self, fitting: Runs, held_out: Runs) -> Envelope:
        """This envelope, without its guarantee if no parameter meets the bound on both sets."""
        return faced(self, Windows.of(held_out), fitting)

    def problems(self, windows: Runs) -> Iterator[Problem]:
        for model, rows, targets in self._regressions(windows):
            yield Problem(rows, targets, model.bound)

    def doubted(self, objection: str) -> Envelope:
        return replace(self, status=replace(self.status, objection=objection))

    def _regressions(self, windows: Runs) -> Iterator[tuple[StepModel, Array, Array]]:
        order = self.dimensions.order
        query = Query.measured(windows, order)
        query.require(self.dimensions)
        regressors = query.regressor_center(self.lag)
        for step, model in enumerate(self.steps):
            targets = model.along(windows.outputs[:, order + step])
            yield model, regressors[:, : len(model.span.mean)], targets

    def _refined(
        self, step: int, regressors: Zonotope, center: Array, radius: Array
    ) -> tuple[Array, Array]:
        if self.windows is None or self.steps[step].span.rank >= refine.MOST_PARAMETERS:
            return center, radius
        model, rows, targets = list(self._regressions(self.windows))[step]
        rows, white = model.span.coordinates(rows), model.white(regressors)
        ranges = [
            refine.prediction_range(rows, targets[:, i], bound, Ellipsoid(middle, axes), white)
            for i, (bound, middle, axes) in enumerate(
                zip(model.bound, model.centers, model.axes, strict=True)
            )
        ]
        lower = np.maximum(np.array(ranges)[:, 0] - model.bound, center - radius)
        upper = np.minimum(np.array(ranges)[:, 1] + model.bound, center + radius)
        return (lower + upper) / 2, (upper - lower) / 2

    def _unexcited(self, span: Span, regressors: Zonotope) -> str:
        """Why the data say nothing about these regressors."""
        departure = span.departure(regressors).reshape(-1, span.blind.shape[1]).max(axis=0)
        direction = span.blind[:, departure.argmax()]
        channels = np.array(self.dimensions.regressor_channels(self.lag))[: len(direction)]
        involved = np.unique(channels[direction != 0])
        if np.count_nonzero(direction) == 1:
            return f'the query moves "{self.names[involved[0]]}", which never moved in the data'
        return (
            "the query leaves the combinations of outputs and inputs that the data excite "
            "(too few samples, inputs that move together, or redundant lags without noise)"
        )


def _fit_step(
    rows: Array, outputs: Array, stated: Array | None, margin: float, frame: Frame | None
) -> tuple[StepModel, float]:
    """The model of one step, and by what factor the data exceed a stated bound."""
    span = Span.fit(rows)
    needed = ROWS_PER_PARAMETER * (span.rank + 1)
    if stated is None and len(rows) < needed:
        raise InputError(
            f"Estimating a residual bound needs at least {needed} windows here, but there are "
            f"{len(rows)}. Give more data, a shorter lag or horizon, or envelope.bound."
        )
    white, (targets, floor) = span.coordinates(rows), targets_along(frame, outputs)
    ellipsoids, witnesses, bounds, excess = [], [], [], 1.0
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


def targets_along(frame: Frame | None, outputs: Array) -> tuple[Array, Array]:
    """The combinations of outputs (count, n_y) to regress, and the least bound for each."""
    if frame is None:
        return outputs, rounding_floor(outputs)
    return outputs @ frame.normals.T, np.abs(frame.normals) @ rounding_floor(outputs)


def _unexplained(rows: Array, outputs: Array, asked: Zonotope | None) -> Array:
    """A cloud shaped like the answers: the residuals, plus what the `asked` sets leave open."""
    span = Span.fit(rows)
    white = span.coordinates(rows)
    weights = np.linalg.solve(white.T @ white, white.T @ outputs)
    cloud = outputs - white @ weights
    if asked is not None and asked.count:
        sets = asked.project(slice(rows.shape[1])).map((span.whitener @ weights[1:]).T)
        spread = sets.generators.reshape(-1, sets.dim, sets.count)
        factors = np.random.default_rng(0).uniform(-1, 1, (len(rows), sets.count, 1))
        cloud = cloud + (spread[np.arange(len(rows)) % len(spread)] @ factors)[..., 0]
    return np.asarray(cloud)


def _narrowest_lag(
    windows: Runs, order: int, feedthrough: bool, margin: float, typical: Query | None
) -> int:
    """The lag whose rough envelope (least squares, even weights) is narrowest at both ends."""
    windows = windows[evenly(len(windows), 4000)]
    query = Query.measured(windows, order)
    typical = typical or query[evenly(len(windows), 200)]
    shape, widths = query.dimensions, [np.inf]
    for lag in range(1, order + 1):
        largest = shape.regressor_size(lag, shape.horizon - 1, feedthrough)
        if len(windows) < ROWS_PER_PARAMETER * (largest + 1) or lag > np.argmin(widths) + 4:
            break
        regressors, asked, total = query.regressor_center(lag), typical.regressor(lag), 0.0
        for step in {0, shape.horizon - 1}:
            size = shape.regressor_size(lag, step, feedthrough)
            span, targets = Span.fit(regressors[:, :size]), windows.outputs[:, order + step]
            white = span.coordinates(regressors[:, :size])
            fits = [Regression(white, column) for column in targets.T]
            bounds = margin * np.array([f.largest_residual for f in fits]) + rounding_floor(targets)
            rough = [f.enclose(bound, iterations=0) for f, bound in zip(fits, bounds, strict=True)]
            centers, axes = np.array([e.center for e in rough]), np.array([e.axes for e in rough])
            part = asked.project(slice(size))
            _, radius = StepModel(span, centers, axes, centers, bounds).predict(part)
            radius = np.where(span.holds(part)[..., None], radius, np.inf)
            total += float(np.log(radius.reshape(-1, shape.n_y).mean(axis=0)).sum())
        widths.append(total)
    return max(int(np.argmin(widths)), 1)
