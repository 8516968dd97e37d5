"""Trying an exported model against `predict`, on queries inside and outside the domain."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.errors import ZonoreachError
from zonoreach.models.trained import session_of
from zonoreach.predictor.export.model import INPUTS, PREFIXES
from zonoreach.predictor.predictor import Predictor
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

_TOLERANCE = 0.01  # of a set's width. Less would refuse a network for its single precision
_ROUNDING = 1e-12  # of its centre. Less would refuse sets that double precision cannot resolve
# More of these two try more of the graph, and slow every export.
_WINDOWS = 24
_NOISES = (0.003, 0.03, 0.3)  # of each signal's range


@dataclass(frozen=True, eq=False)
class Example:
    """One query, and the joint tube that `predict` gives its first output."""

    query: dict[str, Array]
    guaranteed: bool
    ends: Array  # (2, horizon)
    tolerance: float

    @classmethod
    def of(cls, predictor: Predictor, parts: list[Array]) -> Example:
        tube = predictor.predict(*parts).joint
        ends = np.stack([tube.lower[:, 0], tube.upper[:, 0]])
        width = 2 * (tube.sets if tube.closed is None else tube.closed).radius[:, 0].min()
        tolerance = _TOLERANCE * width + _ROUNDING * np.abs(tube.center[:, 0]).max()
        query = dict(zip(INPUTS, parts, strict=True))
        return cls(query, tube.guarantee != Guarantee.NONE, ends, float(tolerance))


@dataclass(frozen=True)
class Trial:
    """How an exported model compared with `predict`."""

    queries: int
    guaranteed: int  # how many of them got a guarantee
    error: float  # the largest difference of an end, as a share of that set's width
    # One of the queries: with a guarantee, if any has one.
    example: Example | None = field(default=None, repr=False, compare=False)


def tried(model: bytes, predictor: Predictor) -> Trial:
    """Raises unless the labels agree, and every set does to within 1% of its width."""
    session = session_of(model)
    names, given = [output.name for output in session.get_outputs()], _queries(predictor)
    answers = session.run(None, dict(zip(INPUTS, given, strict=True)))
    errors, guaranteed = [], 0
    for row, parts in enumerate(zip(*given, strict=True)):
        found = {name: answer[row] for name, answer in zip(names, answers, strict=True)}
        tube = predictor.predict(*parts)
        assert tube.envelope is not None
        for name, own in (("guaranteed", tube), ("envelope_guaranteed", tube.envelope)):
            if found[name] != (own.guarantee != Guarantee.NONE):
                raise _differs(f'"{name}" is {found[name]} where the guarantee is {own.guarantee}')
        guaranteed += int(found["guaranteed"])
        for prefix, own in zip(PREFIXES, (tube, tube.joint, tube.envelope), strict=True):
            sets = Zonotope(found[f"{prefix}center"], found[f"{prefix}generators"])
            errors.append(_error(sets, found[f"{prefix}lower"], found[f"{prefix}upper"], own))
            if not errors[-1] <= _TOLERANCE:
                raise _differs(
                    f'"{prefix}lower" or its like is off by {errors[-1]:.1%} of the width'
                )
    first = answers[names.index("guaranteed")].argmax()
    example = Example.of(predictor, [part[first] for part in given])
    return Trial(len(given[0]), guaranteed, max(errors), example)


def _differs(how: str) -> ZonoreachError:
    return ZonoreachError(
        f"The exported model differs from predict, so nothing was written: {how}."
    )


@np.errstate(all="ignore")
def _error(sets: Zonotope, lower: Array, upper: Array, tube: Tube) -> float:
    """The largest difference along the axes and some slanted directions, over the width there."""
    expected = tube.sets
    radius = expected.radius
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    slants = np.random.default_rng(0).normal(size=(4, sets.dim)) / unit[:, None]

    def ends(own: Zonotope, low: Array, high: Array) -> Array:
        below, above = (own[..., None].support(sign * slants) for sign in (-1, 1))
        return np.stack([np.hstack([low, -below]), np.hstack([high, above])])

    found, wanted = ends(sets, lower, upper), ends(expected, tube.lower, tube.upper)
    size = np.abs(expected.center)
    rounding = _ROUNDING * np.hstack([size, (np.abs(slants) * size[:, None]).sum(axis=-1)])
    errors = np.abs(found - wanted) / (wanted[1] - wanted[0] + rounding + 1e-300)
    return float(np.where(np.isfinite(found) | np.isfinite(wanted), errors, 0).max())


def _queries(predictor: Predictor) -> list[Array]:
    """Ordinary windows, then the same with other plans, with noise, and far from the data."""
    windows, order, rng = _ordinary(predictor), predictor.order, np.random.default_rng(0)
    outputs, inputs = windows.outputs[:, :order], windows.inputs
    wide_y, wide_u = (np.ptp(part, axis=(0, 1)) for part in (outputs, inputs))
    wide_y, wide_u = np.where(wide_y > 0, wide_y, 1.0), np.where(wide_u > 0, wide_u, 1.0)
    past, plan = inputs[:, :order], inputs[:, order:]
    plans = [plan, plan[::-1], (plan + plan[::-1]) / 2, plan + 2 * wide_u]
    plans.append(np.broadcast_to(past[:, -1:], plan.shape))
    cases = [(outputs, past, other) for other in plans] + [(outputs - 2 * wide_y, past, plan)]
    for noise in _NOISES:
        cases.append((outputs + noise * wide_y * rng.normal(size=outputs.shape), past, plan))
        cases.append((outputs, past, plan + noise * wide_u * rng.normal(size=plan.shape)))
    return [np.concatenate(column) for column in zip(*cases, strict=True)]


def _ordinary(predictor: Predictor) -> Runs:
    """The predictor's own runs around the mean, under inputs from held to swinging."""
    shape = predictor.dimensions
    order, horizon, mean = shape.order, shape.horizon, predictor.linear.mean
    low, high = predictor.evidence.domain.ends[:, shape.n_y :]
    swings = np.random.default_rng(0).uniform(
        -0.5, 0.5, (_WINDOWS, 2 * (order + horizon), shape.n_u)
    )
    inputs = (low + high) / 2 + (high - low) * swings * np.linspace(0, 1, _WINDOWS)[:, None, None]
    outputs = np.tile(mean[: shape.n_y], (_WINDOWS, 2 * (order + horizon), 1))
    for step in range(order + horizon):
        rows = slice(step, step + order + horizon)
        query = Query.measured(Runs(inputs[:, rows], outputs[:, rows]), order)
        outputs[:, step + order] = predictor.linear.moments(query)[0][:, 0]
    return Runs(inputs, outputs)[:, order + horizon :]
