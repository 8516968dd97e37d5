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
from zonoreach.reach.polytope import Tightener, depths, work
from zonoreach.reach.refutation import tried_on, worst_windows
from zonoreach.reach.span import Span
from zonoreach.reach.step_model import StepModel, error_cloud, fit_step, rough_step
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

_MOST_KEPT = 4000  # windows that a saved envelope keeps for its LPs
_MOST_NUMBERS = 1_000_000  # values in those windows
_QUICK = 4e8  # the `work` of LPs that nobody at a terminal waits for


@dataclass(frozen=True, eq=False)
class Envelope:
    """Sets that hold the outputs whenever some linear model meets a residual bound.

    This is set-membership prediction. For each step and output, the parameters θ with
    |y − θ·φ| <= b on all fitting windows lie in an ellipsoid {c + A z : ‖z‖₂ <= 1}. So a new
    regressor φ has |y − c·φ| <= ‖Aᵀφ‖₂ + b. Make one with `Envelope.fit`.

    Attributes
    ----------
    dimensions : Dimensions
        The sizes of the queries that it answers.
    lag : int
        The rows of history that each regression reads.
    steps : tuple of StepModel
        The regression of each step ahead.
    status : BoundStatus
        Whether the bound was given or estimated, and whether data have refuted it.
    names : tuple of str
        The outputs, then the inputs.
    windows : Runs or None
        Fitting data, which tighten single answers and help to refute the bound.
    outlined : bool
        Whether `thinned` has chosen those windows.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Envelope, Runs
    >>> log = np.loadtxt("examples/heater/rig.csv", delimiter=",", skiprows=1)
    >>> inputs, outputs = log[:, 1:3], log[:, 3:5]
    >>> windows = Runs(inputs, outputs).windows(2 + 3)  # order and horizon
    >>> envelope = Envelope.fit(windows[:1500], order=2).tested(windows[:1500], windows[1500:])
    >>> tube = envelope.predict(outputs, inputs, plan=[[80, 40]] * 3)
    >>> print(tube.upper.shape, tube.guarantee)
    (3, 2) deterministic
    """

    dimensions: Dimensions
    lag: int
    steps: tuple[StepModel, ...]
    status: BoundStatus
    names: tuple[str, ...]
    windows: Runs | None
    outlined: bool = False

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
        """Fit one regression for each step and output.

        Parameters
        ----------
        windows : Runs, (count, order + horizon, ·)
            As from `Runs.windows`.
        order : int
            The rows of history in each window.
        bound : float, (n_y,) or (horizon, n_y), optional
            The residual bound of a regression on `lag` rows. By default it is estimated.
        margin : float
            An estimated bound is this many times the largest residual of a minimax fit.
        lag : int, optional
            The rows of history to read. By default `order` if `bound` is given, and otherwise the
            lag whose envelope is narrowest.
        feedthrough : bool
            Whether an input acts on the outputs of its own row.
        typical : Query, optional
            The query for which the lag and the slant are chosen, in place of the windows' own.
        names : sequence of str, optional
            The outputs and then the inputs, for notes.
        slanted : bool
            Bound combinations of outputs too, along directions learnt from the residuals.
        frames : sequence of Frame or None, optional
            Such directions for each step. `bound` then has a column for each of their normals.

        Returns
        -------
        Envelope
            If the windows contradict a given bound, its tubes have no guarantee.

        Raises
        ------
        InputError
            If an argument is out of range, or there are too few windows to estimate a bound.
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
        if lag is None and stated is None:
            lag = _narrowest_lag(windows, order, feedthrough, margin, typical)
        elif lag is None:
            lag = order
        regressors = query.regressor_center(lag)
        steps = []
        excess = 1.0
        for step in range(shape.horizon):
            rows = regressors[:, : shape.regressor_size(lag, step, feedthrough)]
            step_bound = None if stated is None else stated[step]
            outputs = windows.outputs[:, order + step]
            frame = frames[step] if frames else None
            # A bound given for each output must be tested on each, so the axes must be kept.
            if slanted and not frames and (step_bound is None or shape.n_y == 2):
                typical_regressors = None if typical is None else typical.regressor(lag)
                frame = Frame.fit(error_cloud(rows, outputs, typical_regressors))
                if step_bound is not None and frame is not None:
                    step_bound = np.abs(frame.normals) @ step_bound
            model, factor = fit_step(rows, outputs, step_bound, margin, frame)
            steps.append(model)
            excess = max(excess, factor)
        objection = contradiction("given", "fitting data", excess) if excess > 1 else ""
        status = BoundStatus(stated is not None, objection)
        return cls(shape, lag, tuple(steps), status, channel_names(shape, names), windows)

    @property
    def order(self) -> int:
        """The rows of history that a query has."""
        return self.dimensions.order

    @cached_property
    def bound(self) -> Array:
        """The residual bound in use, (horizon, n_y). A contradicted one is raised until it fits.

        For a slanted envelope, it is what the bounds along its directions allow each output.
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
        """Return the envelope for a history and a plan, each as points or zonotopes.

        Parameters
        ----------
        outputs, inputs : (..., rows, n_y) and (..., rows, n_u)
            The history, oldest row first. It needs at least `order` rows.
        plan : (..., horizon, n_u)
            The inputs from the next sample on. If n_u is 0, `inputs` and `plan` may be left out.
        tight : bool
            Narrow the sets by linear programs, which takes far longer than the closed form.

        Returns
        -------
        Tube
            Deterministic, unless data have refuted the bound. A set is unbounded if the query moves
            in a direction that the data never did.

        Raises
        ------
        InputError
            If a part has the wrong shape, or is not finite.
        """
        return self(Query.of(outputs, inputs, plan, self.dimensions), tight=tight)

    def __call__(self, query: Query, *, tight: bool = False) -> Tube:
        """Do as `predict`, for a `Query`."""
        query.require(self.dimensions)
        regressors = query.regressor(self.lag)
        sets = self.sets(regressors)
        one_ensemble = query.joint is not None and not query.shape
        if self.windows is not None and (tight or one_ensemble):
            sets = self._tightened(self.windows, regressors, sets)
        cause = self._why_unbounded(regressors) if np.isinf(sets.radius).any() else ""
        start = "sets" if query.joint is None else "joint set"
        condition = f", for runs that start inside the query's {start}" if regressors.count else ""
        if tight and self.windows is not None and not regressors.count:
            condition = "; tightened by linear programs"
        return Tube.of(sets, self.status.claim(condition, cause and f"unbounded: {cause}"))

    def sets(self, regressors: Zonotope) -> Zonotope:
        """Return the closed form; unbounded at a step whose data do not excite the regressors."""
        by_step = []
        for model in self.steps:
            part = regressors.project(slice(len(model.span.mean)))
            center, radius = model.predict(part)
            sets = model.enclose(center[..., None, :], radius[..., None, :])
            if model.span.blind.size:
                unbounded = np.where(np.eye(sets.dim, sets.count, dtype=bool), np.inf, 0.0)
                excited = model.span.holds(part)[..., None, None, None]
                sets = Zonotope(sets.center, np.where(excited, sets.generators, unbounded))
            by_step.append(sets)
        return Zonotope.concatenate(by_step, axis=-1)

    @property
    def tightens_quickly(self) -> bool:
        """Whether the LPs of one measured query take no more than a few tenths of a second."""
        count = len(self.windows or ())
        return self.outlined and sum(work(model, count) for model in self.steps) <= _QUICK

    def thinned(self) -> Envelope:
        """Keep only the windows that matter most to LPs and refutation. The closed form stays."""
        pool = self.windows
        if pool is None:
            return self
        most = min(_MOST_KEPT, _MOST_NUMBERS // (pool[:1].outputs.size + pool[:1].inputs.size))
        if len(pool) > most:
            depth = np.min([depths(*step) for step in self._regressions(pool)], axis=0)
            worst = worst_windows(self.residual_ratios, Windows.of(pool), above=0)
            deepest = np.argsort(depth)[: max(most - len(worst), 0)]
            pool = Runs.concatenate([worst, pool[deepest]])
        return replace(self, windows=pool, outlined=True)

    def residual_ratios(self, windows: Runs) -> Array:
        """Return residual / bound, (count, horizon, sides), for one parameter that meets it."""
        return np.stack(
            [
                (targets - model.span.coordinates(rows) @ model.witness.T) / model.bound
                for model, rows, targets in self._regressions(windows)
            ],
            axis=1,
        )

    def tested(self, fitting: Runs, held_out: Runs) -> Envelope:
        """Try the residual bound on windows that it was not fitted to.

        Parameters
        ----------
        fitting, held_out : Runs, (count, order + horizon, ·)
            The windows that were given to `fit`, and others.

        Returns
        -------
        Envelope
            The same sets. They lose their guarantee if no one parameter meets the bound on both.
        """
        return tried_on(self, Windows.of(held_out), fitting)

    def problems(self, windows: Runs) -> Iterator[Problem]:
        """Yield for each step the regression that some parameter must meet on `windows`."""
        for model, rows, targets in self._regressions(windows):
            yield Problem(rows[:, model.span.columns], targets, model.bound)

    def refuted(self, objection: str) -> Envelope:
        """Return the same sets without their guarantee, because of `objection`."""
        return replace(self, status=replace(self.status, objection=objection))

    # The `Bounding` protocol. This envelope has its own regression, and ignores the kept model.

    @property
    def absence(self) -> str:
        """Why there is no envelope: always ""."""
        return ""

    def tube(self, query: Query, answer: Enclosure, *, tight: bool = False) -> Tube:
        """Return the tube for `query`."""
        return self(query, tight=tight)

    def closed_form(self, query: Query, answer: Enclosure) -> Zonotope:
        """Return the sets for `query`, by steps that export can trace."""
        return self.sets(query.regressor(self.lag))

    def worth_tightening(self, *, decides: bool) -> bool:
        """Return whether LPs are quick, or can help an envelope that `decides` a verdict."""
        return self.tightens_quickly or (self.outlined and decides)

    def ratios(self, windows: Runs, model: Model) -> Array:
        """Return `residual_ratios`."""
        return self.residual_ratios(windows)

    def tried(self, stream: Windows, model: Model) -> Envelope:
        """Do as `tested`, on a stream of windows and the fitting windows that were kept."""
        return tried_on(self, stream, self.windows)

    def _regressions(self, windows: Runs) -> Iterator[tuple[StepModel, Array, Array]]:
        """Yield each step's model, with its regressors and targets in `windows`."""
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
                place = (*index, step)
                part = regressors[index].project(slice(len(model.span.mean)))
                if np.isfinite(closed.radius[place]).all():
                    sets = tightener(model, rows, targets, part, closed[place])
                    centers[place], generators[place] = sets.center, sets.generators
        return Zonotope(centers, generators)

    def _why_unbounded(self, regressors: Zonotope) -> str:
        for model in self.steps:
            part = regressors.project(slice(len(model.span.mean)))
            if not model.span.holds(part).all():
                return self._describe_departure(model.span, part)
        return ""

    def _describe_departure(self, span: Span, regressors: Zonotope) -> str:
        """Say in which direction the regressors leave the span of the data."""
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
    """Choose the lag whose rough envelope is narrowest at the first and the last step.

    The rough envelope takes least squares and even weights. The search stops 4 lags past the best.
    """
    windows = windows[evenly(len(windows), 4000)]
    query = Query.measured(windows, order)
    typical = typical or query[evenly(len(windows), 200)]
    shape = query.dimensions
    log_widths = [np.inf]  # by lag, from 0
    for lag in range(1, order + 1):
        largest = shape.regressor_size(lag, shape.horizon - 1, feedthrough)
        if len(windows) < ROWS_PER_PARAMETER * (largest + 1) or lag > np.argmin(log_widths) + 4:
            break
        regressors = query.regressor_center(lag)
        typical_regressors = typical.regressor(lag)
        log_width = 0.0
        for step in {0, shape.horizon - 1}:
            size = shape.regressor_size(lag, step, feedthrough)
            model = rough_step(regressors[:, :size], windows.outputs[:, order + step], margin)
            part = typical_regressors.project(slice(size))
            _, radius = model.predict(part)
            radius = np.where(model.span.holds(part)[..., None], radius, np.inf)
            log_width += float(np.log(radius.reshape(-1, shape.n_y).mean(axis=0)).sum())
        log_widths.append(log_width)
    return max(int(np.argmin(log_widths)), 1)
