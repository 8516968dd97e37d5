"""The paper's Algorithm 1: one uncertain autoregressive model, applied step after step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite, rounding_floor
from zonoreach.data.query import Query, channel_names
from zonoreach.data.runs import Runs, Windows
from zonoreach.errors import InputError
from zonoreach.models.labels import NominalModel
from zonoreach.reach.bounds import BoundStatus, Problem, given_bound
from zonoreach.reach.explosion import explained
from zonoreach.reach.refutation import tried_on
from zonoreach.reach.tube import Tube
from zonoreach.sets import MatrixZonotope, Zonotope

_OVERFLOW = 1e100
_MOST_FACETS = 500  # of a residual set that is tested against the data
_CHUNK = 400_000  # entries of the largest intermediate array: it should stay in the cache


@dataclass(frozen=True, eq=False)
class Algorithm1:
    """The paper's set of models (Y - E) Φ⁺, kept as its factors: a centre, Φ⁺ and a residual set.

    Make one with `fit`, and call it with a `Query` for a `Tube`.

    Attributes
    ----------
    order : int
        The rows of history that the model reads.
    nominal : NominalModel
        The centre Y Φ⁺, which is the least-squares fit.
    inverse, inverse_offset : (samples, regressor size) and (samples,)
        Φ⁺, and its column for the constant term.
    residual : (n_y, count)
        The generators of the residual set.
    status : BoundStatus
        Whether the bound was given, and whether data have refuted it.
    frozen : (n_u,)
        The value of each input that was set aside, and NaN for the others.
    reduction_order : int
        A tube's sets have at most this many generators for each output.
    extent : (n_y,)
        The range of each output in the data.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Runs
    >>> from zonoreach.data.query import Query
    >>> from zonoreach.reach import Algorithm1
    >>> log = np.loadtxt("examples/heater/rig.csv", delimiter=",", skiprows=1)
    >>> runs = Runs(log[:, 1:3], log[:, 3:5])
    >>> windows = runs.windows(2 + 1)  # the order, and one step
    >>> model = Algorithm1.fit(windows[:500], held_out=windows[500:1000])
    >>> model(Query.measured(runs.windows(2 + 3)[-1], order=2)).upper.shape
    (3, 2)
    """

    order: int
    nominal: NominalModel
    inverse: Array
    inverse_offset: Array
    residual: Array
    status: BoundStatus
    frozen: Array
    reduction_order: int
    extent: Array

    @classmethod
    def fit(
        cls,
        windows: Runs,
        *,
        bound: ArrayLike | None = None,
        generators: ArrayLike | None = None,
        held_out: Runs | None = None,
        margin: float = 1.5,
        constant: bool = True,
        set_aside: Sequence[int] = (),
        reduction_order: int = 200,
        names: Sequence[str] | None = None,
    ) -> Algorithm1:
        """Fit the set of models that agree with the data, given a bound on the residuals.

        Parameters
        ----------
        windows : Runs, (samples, order + 1, ·)
        bound : float or (n_y,), optional
            The radii of the residual set. It is tested against `windows`. By default it is
            `margin` times the largest residual in `windows` and `held_out`.
        generators : (n_y, count), optional
            Makes the residual set diag(bound) @ generators instead of a box.
        held_out : Runs, optional
            Further windows, which are needed without a `bound`.
        margin : float
            At least 1.
        constant : bool
            Whether the model has a constant term.
        set_aside : sequence of int
            The inputs to leave out because they are constant.
        reduction_order : int
        names : sequence of str, optional
            Of the outputs and then the inputs, for messages.

        Returns
        -------
        Algorithm1

        Raises
        ------
        InputError
            If the regressor lacks full rank, or neither `bound` nor `held_out` is given.
        """
        if not 1 <= margin < np.inf:
            raise InputError(f"algorithm1.margin must be at least 1; got {margin}.")
        order = windows.rows - 1
        query = Query.measured(windows, order)
        shape = query.dimensions
        rows = query.regressor_center(order)
        targets = windows.outputs[:, -1]
        channels = np.array(shape.regressor_channels(order))
        used = np.flatnonzero(~np.isin(channels - shape.n_y, set_aside))
        for index in set_aside:
            if np.ptp(windows.inputs[..., index]):
                name = channel_names(shape, names)[shape.n_y + index]
                raise InputError(f'"{name}" moves in the data, so it cannot be set aside.')
        constant = constant or len(set_aside) > 0  # it stands in for those inputs
        inverse = np.zeros((len(rows), rows.shape[1] + 1))
        columns = np.append(used, -1) if constant else used
        labels = [channel_names(shape, names)[channel] for channel in channels[used]]
        inverse[:, columns] = _pseudoinverse(rows[:, used], constant, labels)
        level = targets.mean(axis=0) * constant  # left in, a large one would swamp the weights
        center = (targets - level).T @ inverse
        nominal = NominalModel(center[:, :-1], center[:, -1] + level)
        frozen = np.full(shape.n_u, np.nan)
        frozen[list(set_aside)] = windows.inputs[0, 0, list(set_aside)]
        unit_generators: Array = np.eye(shape.n_y)
        if generators is not None:
            unit_generators = _checked_generators(generators, shape.n_y)
        if bound is not None:
            stated = given_bound(bound, (shape.n_y,), "algorithm1.bound")
            radii = np.maximum(stated, rounding_floor(targets))
        elif generators is not None:
            raise InputError("Residual generators need a bound to scale them. Give one.")
        elif held_out is None:
            raise InputError("Algorithm 1 needs a bound, or held-out windows to estimate one from.")
        else:
            both = Runs.concatenate([windows, held_out])
            residuals = both.outputs[:, -1] - nominal(Query.measured(both, order))
            radii = margin * np.abs(residuals).max(axis=0) + rounding_floor(targets)
        status = BoundStatus(bound is not None)
        model = cls(
            order,
            nominal,
            inverse[:, :-1],
            inverse[:, -1],
            radii[:, None] * unit_generators,
            status,
            frozen,
            reduction_order,
            np.ptp(targets, axis=0),
        )
        return model if bound is None else model.tested(windows, "fitting data")

    @property
    def bound(self) -> Array:
        """The radii of the box around the residual set, (n_y,)."""
        return np.asarray(np.abs(self.residual).sum(axis=1))

    def tested(self, windows: Runs, what: str = "held-out data") -> Algorithm1:
        """Return this model, without its guarantee if no parameter meets the bound on `windows`."""
        return tried_on(self, Windows.of(windows), what=what)

    def residual_ratios(self, windows: Runs) -> Array:
        """Return the nominal residuals over the half-width of each slab, (count, 1, slabs)."""
        residuals = windows.outputs[:, -1] - self.nominal(Query.measured(windows, self.order))
        normals, widths = self._slabs
        return np.asarray(residuals @ normals.T / widths)[:, None]

    def problems(self, windows: Runs) -> Iterator[Problem]:
        """Yield one problem, with a target for each slab. A model within the set solves it."""
        rows = Query.measured(windows, self.order).regressor_center(self.order)
        normals, widths = self._slabs
        targets = windows.outputs[:, -1] @ normals.T
        bound = widths + rounding_floor(targets)
        yield Problem(rows, targets, bound, constant=bool(self.inverse_offset.any()))

    @cached_property
    def _slabs(self) -> tuple[Array, Array]:
        """The residual set as |normals @ e| <= widths, where a flat side allows for rounding."""
        normals = _slab_normals(self.residual)
        return normals, np.maximum(np.abs(normals @ self.residual).sum(axis=1), 1e-9)

    def refuted(self, objection: str) -> Algorithm1:
        """Return the same sets without their guarantee, because of `objection`."""
        return replace(self, status=replace(self.status, objection=objection))

    def model_set(self) -> MatrixZonotope:
        """Return the dense form, with the constant term last. Only checks need it."""
        inverse = np.column_stack([self.inverse, self.inverse_offset])
        generators = np.einsum("ij,td->itjd", self.residual.T, inverse)
        center = np.column_stack([self.nominal.weights, self.nominal.offset])
        return MatrixZonotope(center, generators.reshape(-1, *center.shape))

    def __call__(self, query: Query) -> Tube:
        """Propagate the query's sets over its plan."""
        shape = query.dimensions
        fitted_for = (self.order, len(self.bound), len(self.frozen))
        if (shape.order, shape.n_y, shape.n_u) != fitted_for:
            raise InputError(f"The query has {shape}, which this model was not fitted for.")
        outputs = query.outputs.flatten()
        inputs = Zonotope.concatenate([query.inputs, query.plan], axis=-1).flatten()
        start = outputs.product(inputs)
        terms = np.concatenate([start.center[..., None], start.generators], axis=-1)
        terms = terms.reshape(-1, *terms.shape[-2:])
        width = terms.shape[-1] + shape.horizon * max(self.residual.shape)
        chunk = max(_CHUNK // (width * max(self.inverse.shape)), 1)
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                self._propagate(terms[first : first + chunk], shape.horizon, width)
                for first in range(0, len(terms), chunk)
            ]
        propagated = np.concatenate(parts).reshape(*query.shape, shape.horizon, shape.n_y, width)
        overflowed = ~(np.abs(propagated).max(axis=(-2, -1)) < _OVERFLOW)
        is_unbounded = overflowed | self._moves_frozen(query)[..., None]
        if is_unbounded.any():
            is_unbounded = np.logical_or.accumulate(is_unbounded, axis=-1)  # so is every later step
            whole_space = np.where(np.eye(shape.n_y, width, k=1, dtype=bool), np.inf, 0.0)
            propagated[is_unbounded] = whole_space
        sets = Zonotope(propagated[..., 0], propagated[..., 1:]).reduce(
            self.reduction_order * shape.n_y
        )
        condition = "" if query.is_measured else ", for runs that start inside the query's sets"
        why_unbounded = "unbounded where the sets overflow or a constant input moves"
        claim = self.status.claim(condition, why_unbounded if is_unbounded.any() else "")
        cause = "each step multiplies the set of models into the sets before it"
        return explained(Tube.of(sets, claim), self.extent, cause)

    def _propagate(self, start: Array, horizon: int, width: int) -> Array:
        """Return centres and generators side by side, (queries, horizon, n_y, 1 + generators).

        Every generator of the model set is a residual generator times a row of Φ⁺. So all the
        uncertain terms of the product are parallel to the residual generators, and merge exactly
        into those, scaled by Σ|Φ⁺ [c, G]|. Each step adds only those, which is why no
        reduction is needed on the way.
        """
        count, _, start_columns = start.shape
        n_y = len(self.bound)
        n_u = len(self.frozen)
        past = self.order * len(self.bound)
        outputs = np.zeros((past + horizon * n_y, count, width))
        inputs = np.zeros((start.shape[1] - past, count, width))
        outputs[:past, :, :start_columns] = start[:, :past].transpose(1, 0, 2)
        inputs[:, :, :start_columns] = start[:, past:].transpose(1, 0, 2)
        added = self.residual.shape[1]
        for step in range(horizon):
            columns = start_columns + step * added
            first = step * n_y
            window = np.concatenate(
                [
                    outputs[first : first + past, :, :columns],
                    inputs[step * n_u : (step + self.order + 1) * n_u, :, :columns],
                ]
            ).reshape(-1, count * columns)
            uncertain = (self.inverse @ window).reshape(-1, count, columns)
            uncertain[..., 0] += self.inverse_offset[:, None]
            gain = np.abs(uncertain, out=uncertain).sum(axis=0).sum(axis=-1)
            new = outputs[past + first : past + first + n_y]
            new[..., :columns] = (self.nominal.weights @ window).reshape(n_y, count, columns)
            new[..., 0] += self.nominal.offset[:, None]
            new[..., columns : columns + added] = self.residual[:, None] * (1 + gain[:, None])
        return outputs[past:].reshape(horizon, n_y, count, -1).transpose(2, 0, 1, 3)

    def _moves_frozen(self, query: Query) -> Array:
        if np.isnan(self.frozen).all():
            return np.zeros(query.shape, dtype=bool)
        inputs = Zonotope.concatenate([query.inputs, query.plan], axis=-1)
        return np.asarray((np.abs(inputs.center - self.frozen) + inputs.radius > 0).any((-2, -1)))


def _pseudoinverse(rows: Array, constant: bool, labels: list[str]) -> Array:
    """Return Φ⁺, (samples, columns), after the rank check of the paper's Assumption 3."""
    mean = rows.mean(axis=0) if constant else np.zeros(rows.shape[1])
    unit = np.abs(rows - mean).max(axis=0)
    needed = rows.shape[1] + constant
    if len(rows) >= needed and (unit > 1e-13 * np.abs(mean)).all():
        left, values, right = np.linalg.svd((rows - mean) / unit, full_matrices=False)
        if values[-1] > 1e-10 * values[0]:
            inverse = (left / values) @ right / unit
            offset = 1 / len(rows) - inverse @ mean
            return np.column_stack([inverse, offset]) if constant else inverse
    unmoving = np.flatnonzero(np.ptp(rows, axis=0) <= 1e-12 * np.abs(rows).max(axis=0))
    if len(rows) < needed:
        cause = f"there are {len(rows)} samples, and at least {needed} are needed"
    elif len(unmoving):
        cause = f'"{labels[unmoving[0]]}" is constant'
    else:
        cause = "its lags are redundant (noise-free data, or inputs that move together)"
    raise InputError(f"Algorithm 1 needs a regressor of full rank, but {cause}.")


def _checked_generators(generators: ArrayLike, n_y: int) -> Array:
    """Check a user's generators, and return them as (n_y, count). One row serves all outputs."""
    values = finite(generators, "algorithm1.generators")
    if values.ndim != 2 or len(values) not in (1, n_y) or not values.any(axis=1).all():
        raise InputError(
            f"algorithm1.generators needs one row for each of the {n_y} outputs, or one for all, "
            f"none of them zero, and one column a generator; got {values.tolist()}."
        )
    count = values.shape[1]
    if comb(count, min(n_y, count) - 1) > _MOST_FACETS:
        raise InputError(f"algorithm1.generators has {count} columns, too many to test. Use fewer.")
    return np.broadcast_to(values, (n_y, count)).copy()


def _slab_normals(generators: Array) -> Array:
    """Return the normals (count, n_y) of a zonotope's facets, and of its flat directions."""
    unit = np.abs(generators).sum(axis=1)
    axes, values, _ = np.linalg.svd(generators / unit[:, None])
    rank = int((values > 1e-12 * values[0]).sum())
    in_span = axes[:, :rank].T @ (generators / unit[:, None])
    facets = [
        np.linalg.svd(np.column_stack([in_span[:, list(chosen)], np.zeros(rank)]))[0][:, -1]
        for chosen in combinations(range(in_span.shape[1]), rank - 1)
    ]
    return np.asarray(np.vstack([np.array(facets) @ axes[:, :rank].T, axes[:, rank:].T]) / unit)
