"""The question that every method answers: a recent history and a plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Mask, finite
from zonoreach.data import Runs
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope, fit_sequence, fit_zonotope

Sets = Zonotope | ArrayLike


@dataclass(frozen=True, eq=False)
class Query:
    """What every method is asked: a recent history and a plan, as points or sets.

    `Query.of` makes one from arrays, and checks it. Indexing selects along the batch axes.

    Attributes
    ----------
    outputs, inputs : Zonotope, (..., order, n_y) and (..., order, n_u)
        The history, oldest row first.
    plan : Zonotope, (..., horizon, n_u)
        The inputs from the next sample on.
    joint : Zonotope, (..., order * n_y), or None
        The history's outputs as one set, if it is known how its rows depend on each other.
    joint_plan : Zonotope, (..., horizon * n_u), or None
        The plan as one set, if its steps are tied, as by an offset.

    Examples
    --------
    >>> from zonoreach import Query, Zonotope
    >>> outputs, inputs = Zonotope.point([[20.0], [21.0]]), Zonotope.point([[0.0], [1.0]])
    >>> Query(outputs, inputs, plan=Zonotope.box([[1.0]] * 3, 0.1)).dimensions
    Dimensions(order=2, horizon=3, n_y=1, n_u=1)
    """

    outputs: Zonotope  # (..., order, n_y)
    inputs: Zonotope  # (..., order, n_u)
    plan: Zonotope  # (..., horizon, n_u)
    joint: Zonotope | None = None  # (..., order * n_y): the outputs as one set, if known
    joint_plan: Zonotope | None = None  # (..., horizon * n_u): the same, if its steps are tied

    @classmethod
    def of(
        cls,
        outputs: Sets,
        inputs: Sets | None,
        plan: Sets | None,
        shape: Dimensions,
        *,
        any_horizon: bool = False,
    ) -> Query:
        """Make a checked query from arrays or zonotopes, whose batch shapes are broadcast.

        Parameters
        ----------
        outputs, inputs : (..., rows, n_y) and (..., rows, n_u)
            The history, oldest row first. Only the last `shape.order` rows are read.
        plan : (..., steps, n_u)
            The inputs from the next sample on. If n_u is 0, `inputs` and `plan` may be None.
        shape : Dimensions
            The sizes that are needed, such as `predictor.dimensions`.
        any_horizon : bool
            Accept a plan of another length than `shape.horizon`.

        Raises
        ------
        InputError
            If a part is missing, has the wrong shape, or is not finite.

        Examples
        --------
        >>> import numpy as np
        >>> import zonoreach
        >>> shape = zonoreach.load("outputs/heater").dimensions
        >>> history, plans = np.full((50, 2), 40.0), np.zeros((8, shape.horizon, 2))
        >>> zonoreach.Query.of(history, history, plans, shape).shape
        (8,)
        """
        if shape.n_u == 0:
            inputs = np.zeros((shape.order, 0)) if inputs is None else inputs
            plan = np.zeros((shape.horizon, 0)) if plan is None else plan
        parts = [
            _checked_rows(outputs, "outputs", shape.n_y, last=shape.order),
            _checked_rows(inputs, "inputs", shape.n_u, last=shape.order),
            _checked_rows(plan, "plan", shape.n_u),
        ]
        steps = parts[2].shape[-1]
        if not steps or (steps != shape.horizon and not any_horizon):
            raise InputError(f"plan has {steps} rows, but {shape.horizon} are needed.")
        batches = [part.shape[:-1] for part in parts]
        if len(set(batches)) > 1:
            try:
                batch = np.broadcast_shapes(*batches)
            except ValueError:
                raise InputError(f"outputs, inputs and plan differ in batch: {batches}.") from None
            parts = [part.broadcast_to((*batch, part.shape[-1])) for part in parts]
        return cls(*parts)

    @classmethod
    def measured(cls, windows: Runs, order: int) -> Query:
        """Make a query from each window: its first rows, with its later inputs as the plan.

        Parameters
        ----------
        windows : Runs, (..., order + horizon, ·)
            As from `Runs.windows`.
        order : int
            The rows of history.

        Raises
        ------
        InputError
            If `order` leaves no row of history, or none to predict.

        Examples
        --------
        >>> import numpy as np
        >>> from zonoreach import Query, Runs
        >>> windows = Runs(np.zeros((20, 1)), np.zeros((20, 2))).windows(5)
        >>> Query.measured(windows, order=2).plan.center.shape
        (16, 3, 1)
        """
        if not 1 <= order < windows.rows:
            raise InputError(
                f"The order must lie between 1 and {windows.rows - 1}, one less than the rows of a "
                f"window; got {order}."
            )
        return cls(
            Zonotope.point(windows.outputs[..., :order, :]),
            Zonotope.point(windows.inputs[..., :order, :]),
            Zonotope.point(windows.inputs[..., order:, :]),
        )

    @classmethod
    def ensemble(
        cls, runs: Runs, input_set: Zonotope, order: int, horizon: int, *, joint: bool = True
    ) -> Query:
        """Make a query from sets that are fitted to the first outputs of many runs.

        Parameters
        ----------
        runs : Runs, (..., count, rows, ·)
            Runs of one experiment.
        input_set : Zonotope, (..., n_u) or (..., order + horizon, n_u)
            The set of the inputs at every step, past and planned, or one for each step.
        order, horizon : int
            The rows of the history and of the plan.
        joint : bool
            Also fit one set to the whole history of outputs.
        """
        histories = runs.outputs[..., :order, :]
        batch = histories.shape[:-3]
        joint_set = None
        if joint:
            fits = [fit_sequence(cloud) for cloud in histories.reshape(-1, *histories.shape[-3:])]
            size = fits[0].dim
            joint_set = Zonotope(
                np.reshape([fit.center for fit in fits], (*batch, size)),
                np.reshape([fit.generators for fit in fits], (*batch, size, size)),
            )
        by_step = input_set if len(input_set.shape) > len(batch) else input_set[..., None]
        inputs = by_step.broadcast_to((*batch, order + horizon))
        outputs = fit_zonotope(np.swapaxes(histories, -3, -2))
        return cls(outputs, inputs[..., :order], inputs[..., order:], joint_set)

    @classmethod
    def concatenate(cls, parts: list[Query]) -> Query:
        """Join along the first batch axis. `joint` stays if all have it, and `joint_plan` never."""
        joints = [part.joint for part in parts if part.joint is not None]
        return cls(
            Zonotope.concatenate([part.outputs for part in parts]),
            Zonotope.concatenate([part.inputs for part in parts]),
            Zonotope.concatenate([part.plan for part in parts]),
            Zonotope.concatenate(joints) if len(joints) == len(parts) else None,
        )

    def __getitem__(self, index: Any) -> Query:
        """Index the batch axes, from the left."""
        joints = (None if z is None else z[index] for z in (self.joint, self.joint_plan))
        return Query(self.outputs[index], self.inputs[index], self.plan[index], *joints)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.outputs.shape[:-1]

    @property
    def dimensions(self) -> Dimensions:
        """The order, the horizon, and the numbers of outputs and inputs."""
        order, horizon = self.outputs.shape[-1], self.plan.shape[-1]
        return Dimensions(order, horizon, self.outputs.dim, self.inputs.dim)

    @property
    def is_measured(self) -> bool:
        """Whether every set is a point."""
        return not any(z.generators.any() for z in (self.outputs, self.inputs, self.plan))

    def require(self, expected: Dimensions) -> None:
        """Raise `InputError` unless the query has the `expected` dimensions."""
        if self.dimensions != expected:
            raise InputError(f"The query has {self.dimensions}, but the model has {expected}.")

    def centers(self) -> Query:
        """Return the query of the sets' centres."""
        return Query(*(Zonotope.point(z.center) for z in (self.outputs, self.inputs, self.plan)))

    def with_offset(self, offset: Array) -> Query:
        """Let each planned input be off by up to `offset`, (n_u,), the same at every step."""
        n_u, steps = self.plan.dim, self.plan.shape[-1]
        each_step = Zonotope(np.zeros(n_u), np.diag(offset))
        held = Zonotope(np.zeros(steps * n_u), np.tile(each_step.generators, (steps, 1)))
        return replace(self, plan=self.plan + each_step, joint_plan=self.plan.flatten() + held)

    def first(self, steps: int) -> Query:
        """Keep only the first `steps` of the plan."""
        tied = self.joint_plan and self.joint_plan.project(slice(steps * self.plan.dim))
        return replace(self, plan=self.plan[..., :steps], joint_plan=tied)

    def ranges(self) -> Zonotope:
        """Return one query as a single set, laid out like `regressor`, without zero generators."""
        sets = self.regressor(self.dimensions.order)
        return Zonotope(sets.center, sets.generators[:, sets.generators.any(axis=0)])

    def at(self, factors: Array) -> Query:
        """Return the measured queries at center + generators @ factors of `ranges`, one a row."""
        ranges = self.ranges()
        shape = self.dimensions
        count = len(factors)
        values = ranges.center + factors @ ranges.generators.T
        outputs, inputs = np.split(values, [shape.order * shape.n_y], axis=1)
        outputs = outputs.reshape(count, shape.order, shape.n_y)
        inputs = inputs.reshape(count, shape.order + shape.horizon, shape.n_u)
        parts = (outputs, inputs[:, : shape.order], inputs[:, shape.order :])
        return Query(*(Zonotope.point(part) for part in parts))

    def regressor_center(self, lag: int) -> Array:
        """Return the last `lag` outputs, the last `lag` inputs and the plan as one vector."""
        return self._stack(self.outputs.center, self.inputs.center, self.plan.center, lag)

    def regressor_radius(self, lag: int) -> Array:
        """Return the radii that belong to `regressor_center`."""
        return self._stack(self.outputs.radius, self.inputs.radius, self.plan.radius, lag)

    def regressor(self, lag: int) -> Zonotope:
        """Return the set of regressor vectors, from the joint sets where there are any."""
        if self.joint is None and self.is_measured:
            return Zonotope.point(self.regressor_center(lag))
        plan = self.plan.flatten() if self.joint_plan is None else self.joint_plan
        return self.recent_outputs(lag).product(self.inputs[..., -lag:].flatten().product(plan))

    def recent_outputs(self, lag: int) -> Zonotope:
        """Return the last `lag` outputs as one set."""
        if self.joint is None:
            return self.outputs[..., -lag:].flatten()
        recent = self.joint.project(slice(-lag * self.outputs.dim, None))
        used = recent.generators.reshape(-1, recent.count).any(axis=0)
        return Zonotope(recent.center, recent.generators[..., used])

    def admits(self, runs: Runs) -> Mask:
        """Return which runs start inside the output sets, row by row."""
        inside = self.outputs.contains(runs.outputs[..., : self.outputs.shape[-1], :])
        return np.asarray(inside.all(axis=-1))

    def _stack(self, outputs: Array, inputs: Array, plan: Array, lag: int) -> Array:
        parts = (outputs[..., -lag:, :], inputs[..., -lag:, :], plan)
        flat = [part.reshape(*self.shape, part.shape[-2] * part.shape[-1]) for part in parts]
        return np.concatenate(flat, axis=-1)


@dataclass(frozen=True)
class Dimensions:
    """The sizes of a query."""

    order: int
    horizon: int
    n_y: int
    n_u: int

    def regressor_size(self, lag: int, step: int, feedthrough: bool) -> int:
        """Count the leading entries of the regressor that can act on `step`, from 0."""
        return lag * (self.n_y + self.n_u) + (step + feedthrough) * self.n_u

    def regressor_channels(self, lag: int) -> list[int]:
        """Return the channel of each entry of the regressor, counting outputs and then inputs."""
        inputs = list(range(self.n_y, self.n_y + self.n_u))
        return list(range(self.n_y)) * lag + inputs * (lag + self.horizon)


def channel_names(shape: Dimensions, names: Sequence[str] | None) -> tuple[str, ...]:
    """Return the names of the outputs and then the inputs; by default y1, .., u1, ..."""
    numbered = [f"y{i + 1}" for i in range(shape.n_y)] + [f"u{i + 1}" for i in range(shape.n_u)]
    if names is not None and len(names) != len(numbered):
        raise InputError(f"{len(numbered)} names are needed, outputs first; got {len(names)}.")
    return tuple(numbered if names is None else names)


def _checked_rows(value: Sets | None, name: str, columns: int, last: int | None = None) -> Zonotope:
    if value is None:
        raise InputError(f"{name} is missing, and this model has {columns} of them.")
    if isinstance(value, Zonotope):
        sets = value
    else:
        try:
            sets = Zonotope.point(np.atleast_1d(np.asarray(value, dtype=np.float64)))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not sets.shape or sets.dim != columns:
        raise InputError(
            f"{name} must have the shape (..., rows, {columns}); got {sets.center.shape}."
        )
    if last is not None:
        if sets.shape[-1] < last:
            raise InputError(f"{name} has {sets.shape[-1]} rows, but {last} are needed.")
        sets = sets[..., -last:]
    finite(sets.center, name)
    finite(sets.generators, name)
    return sets
