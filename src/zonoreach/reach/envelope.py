"""The deterministic envelope: set-membership prediction, one regression a step and output.

docs/guarantees.md has the assumptions and the proof.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, evenly, rounding_floor
from zonoreach.data.query import Dimensions, Query, Sets, channel_names
from zonoreach.data.runs import Runs, Windows
from zonoreach.errors import InputError
from zonoreach.models.protocols import Enclosure, Model
from zonoreach.reach.bounds import (
    ROWS_PER_PARAMETER,
    BoundStatus,
    Problem,
    contradiction,
    given_bound,
)
from zonoreach.reach.feasible import Regression
from zonoreach.reach.polytope import Tightener, depths, work
from zonoreach.reach.refutation import tried_on, worst_windows
from zonoreach.reach.span import Span
from zonoreach.reach.step_model import StepModel, fit_step, unexplained
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

_MOST_KEPT, _MOST_NUMBERS = 4000, 1_000_000  # windows that a saved envelope keeps for its LPs
_QUICK = 4e8  # the `work` of LPs that nobody at a terminal waits for


@dataclass(frozen=True, eq=False)
class Envelope:
    """Sets that hold the outputs whenever some linear model meets the residual bound."""

    dimensions: Dimensions
    lag: int
    steps: tuple[StepModel, ...]
    status: BoundStatus
    names: tuple[str, ...]  # the outputs, then the inputs
    windows: Runs | None  # fitting data: they tighten single answers, and help refute the bound
    outlined: bool = False  # `windows` were chosen to outline the polytope for a measured query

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
                asked = None if typical is None else typical.regressor(lag)
                frame = Frame.fit(unexplained(rows, outputs, asked))
                if wanted is not None and frame is not None:
                    wanted = np.abs(frame.normals) @ wanted
            model, factor = fit_step(rows, outputs, wanted, margin, frame)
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

    def predict(
        self,
        outputs: Sets,
        inputs: Sets | None = None,
        plan: Sets | None = None,
        *,
        tight: bool = False,
    ) -> Tube:
        """The envelope for a history, oldest row first, and a plan.

        `tight` solves LPs for each query, which takes far longer than the closed form.
        """
        return self(Query.of(outputs, inputs, plan, self.dimensions), tight=tight)

    def __call__(self, query: Query, *, tight: bool = False) -> Tube:
        query.require(self.dimensions)
        regressors = query.regressor(self.lag)
        sets, cause = self.sets(regressors), ""
        if self.windows is not None and (tight or (query.joint is not None and not query.shape)):
            sets = self._tightened(self.windows, regressors, sets)
        for model in self.steps if np.isinf(sets.radius).any() else ():
            part = regressors.project(slice(len(model.span.mean)))
            if not cause and not model.span.holds(part).all():
                cause = self._unexcited(model.span, part)
        start = "sets" if query.joint is None else "joint set"
        condition = f", for runs that start inside the query's {start}" if regressors.count else ""
        if tight and self.windows is not None and not regressors.count:
            condition = "; tightened by linear programs"
        return Tube.of(sets, self.status.claim(condition, cause and f"unbounded: {cause}"))

    def sets(self, regressors: Zonotope) -> Zonotope:
        """The sets in closed form; unbounded at a step whose data do not excite the regressors."""
        found = []
        for model in self.steps:
            part = regressors.project(slice(len(model.span.mean)))
            center, radius = model.predict(part)
            sets = model.enclose(center[..., None, :], radius[..., None, :])
            if model.span.blind.size:
                endless = np.where(np.eye(sets.dim, sets.count, dtype=bool), np.inf, 0.0)
                excited = model.span.holds(part)[..., None, None, None]
                sets = Zonotope(sets.center, np.where(excited, sets.generators, endless))
            found.append(sets)
        return Zonotope.concatenate(found, axis=-1)

    @property
    def tightens_quickly(self) -> bool:
        """Whether the LPs of one measured query take no more than a few tenths of a second."""
        count = len(self.windows or ())
        return self.outlined and sum(work(model, count) for model in self.steps) <= _QUICK

    def thinned(self) -> Envelope:
        """The same closed form, with only the windows that matter most to LPs and to refutation."""
        if (pool := self.windows) is None:
            return self
        most = min(_MOST_KEPT, _MOST_NUMBERS // (pool[:1].outputs.size + pool[:1].inputs.size))
        if len(pool) > most:
            depth = np.min([depths(*step) for step in self._regressions(pool)], axis=0)
            worst = worst_windows(self.residual_ratios, Windows.of(pool), above=0)
            pool = Runs.concatenate([worst, pool[np.argsort(depth)[: max(most - len(worst), 0)]]])
        return replace(self, windows=pool, outlined=True)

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
        return tried_on(self, Windows.of(held_out), fitting)

    def problems(self, windows: Runs) -> Iterator[Problem]:
        for model, rows, targets in self._regressions(windows):
            yield Problem(rows[:, model.span.columns], targets, model.bound)

    def refuted(self, objection: str) -> Envelope:
        return replace(self, status=replace(self.status, objection=objection))

    # As a predictor's envelope. It has a regression of its own, and needs no other model.

    @property
    def absence(self) -> str:
        return ""

    def tube(self, query: Query, answer: Enclosure, *, tight: bool = False) -> Tube:
        return self(query, tight=tight)

    def closed_form(self, query: Query, answer: Enclosure) -> Zonotope:
        return self.sets(query.regressor(self.lag))

    def worth_tightening(self, *, decides: bool) -> bool:
        return self.tightens_quickly or (self.outlined and decides)

    def ratios(self, windows: Runs, model: Model) -> Array:
        return self.residual_ratios(windows)

    def tried(self, stream: Windows, model: Model) -> Envelope:
        return tried_on(self, stream, self.windows)

    def _regressions(self, windows: Runs) -> Iterator[tuple[StepModel, Array, Array]]:
        order = self.dimensions.order
        query = Query.measured(windows, order)
        query.require(self.dimensions)
        regressors = query.regressor_center(self.lag)
        for step, model in enumerate(self.steps):
            targets = model.along(windows.outputs[:, order + step])
            yield model, regressors[:, : len(model.span.mean)], targets

    def _tightened(self, windows: Runs, regressors: Zonotope, closed: Zonotope) -> Zonotope:
        generators, centers = closed.generators.copy(), closed.center.copy()
        tightener = Tightener()
        for step, (model, rows, targets) in enumerate(self._regressions(windows)):
            rows = model.span.coordinates(rows)
            for index in np.ndindex(regressors.shape):
                place, part = (*index, step), regressors[index].project(slice(len(model.span.mean)))
                if np.isfinite(closed.radius[place]).all():
                    sets = tightener(model, rows, targets, part, closed[place])
                    centers[place], generators[place] = sets.center, sets.generators
        return Zonotope(centers, generators)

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
