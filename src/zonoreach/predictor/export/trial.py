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
        """Record what `predict` answers to the outputs, inputs and plan in `parts`."""
        tube = predictor.predict(*parts).joint
        ends = np.stack([tube.lower[:, 0], tube.upper[:, 0]])
        width = 2 * (tube.sets if tube.closed is None else tube.closed).radius[:, 0].min()
        tolerance = _TOLERANCE * width + _ROUNDING * np.abs(tube.center[:, 0]).max()
        query = dict(zip(INPUTS, parts, strict=True))
        return cls(query, tube.guarantee != Guarantee.NONE, ends, float(tolerance))


@dataclass(frozen=True)
class Trial:
    """How an exported model compared with `predict`.

    Attributes
    ----------
    queries : int
        How many queries were compared.
    guaranteed : int
        How many of them got a guarantee.
    error : float
        The largest difference of an end, as a share of that set's width.
    example : Example or None
        One of the queries, with a guarantee if any has one.
    """

    queries: int
    guaranteed: int
    error: float
    example: Example | None = field(default=None, repr=False, compare=False)


def try_model(model: bytes, predictor: Predictor) -> Trial:
    """Compare with `predict`. Raise unless the guarantees agree, and each set to within 1%."""
    session = session_of(model)
    names = [output.name for output in session.get_outputs()]
    given = _queries(predictor)
    answers = session.run(None, dict(zip(INPUTS, given, strict=True)))
    errors = []
    guaranteed = 0
    for row, parts in enumerate(zip(*given, strict=True)):
        exported = {name: answer[row] for name, answer in zip(names, answers, strict=True)}
        tube = predictor.predict(*parts)
        assert tube.envelope is not None
        for name, expected in (("guaranteed", tube), ("envelope_guaranteed", tube.envelope)):
            if exported[name] != (expected.guarantee != Guarantee.NONE):
                raise _differs(
                    f'"{name}" is {exported[name]} where the guarantee is {expected.guarantee}'
                )
        guaranteed += int(exported["guaranteed"])
        for prefix, expected in zip(PREFIXES, (tube, tube.joint, tube.envelope), strict=True):
            sets = Zonotope(exported[f"{prefix}center"], exported[f"{prefix}generators"])
            error = _error(sets, exported[f"{prefix}lower"], exported[f"{prefix}upper"], expected)
            if not error <= _TOLERANCE:
                raise _differs(f'"{prefix}lower" or its like is off by {error:.1%} of the width')
            errors.append(error)
    first = answers[names.index("guaranteed")].argmax()
    example = Example.of(predictor, [part[first] for part in given])
    return Trial(len(given[0]), guaranteed, max(errors), example)


def _differs(how: str) -> ZonoreachError:
    return ZonoreachError(
        f"The exported model differs from predict, so nothing was written: {how}."
    )


@np.errstate(all="ignore")
def _error(sets: Zonotope, lower: Array, upper: Array, tube: Tube) -> float:
    """Return the largest difference along the axes and some slanted directions, in widths."""
    expected = tube.sets
    radius = expected.radius
    unit = np.where((radius > 0) & (radius < np.inf), radius, 1.0)
    slants = np.random.default_rng(0).normal(size=(4, sets.dim)) / unit[:, None]

    def ends(zonotope: Zonotope, low: Array, high: Array) -> Array:
        below, above = (zonotope[..., None].support(sign * slants) for sign in (-1, 1))
        return np.stack([np.hstack([low, -below]), np.hstack([high, above])])

    actual = ends(sets, lower, upper)
    wanted = ends(expected, tube.lower, tube.upper)
    size = np.abs(expected.center)
    rounding = _ROUNDING * np.hstack([size, (np.abs(slants) * size[:, None]).sum(axis=-1)])
    errors = np.abs(actual - wanted) / (wanted[1] - wanted[0] + rounding + 1e-300)
    return float(np.where(np.isfinite(actual) | np.isfinite(wanted), errors, 0).max())


def _queries(predictor: Predictor) -> list[Array]:
    """Return ordinary windows, the same with other plans, far from the data, and with noise."""
    rng = np.random.default_rng(0)
    order = predictor.order
    windows = _ordinary_windows(predictor)
    outputs = windows.outputs[:, :order]
    past, plan = windows.inputs[:, :order], windows.inputs[:, order:]
    output_range, input_range = _range(outputs), _range(windows.inputs)
    held = np.broadcast_to(past[:, -1:], plan.shape)
    plans = [plan, plan[::-1], (plan + plan[::-1]) / 2, plan + 2 * input_range, held]
    cases = [(outputs, past, other) for other in plans]
    cases.append((outputs - 2 * output_range, past, plan))
    for noise in _NOISES:
        cases.append((outputs + noise * output_range * rng.normal(size=outputs.shape), past, plan))
        cases.append((outputs, past, plan + noise * input_range * rng.normal(size=plan.shape)))
    return [np.concatenate(column) for column in zip(*cases, strict=True)]


def _range(windows: Array) -> Array:
    """Return the width of each signal's range, or 1 for a constant."""
    width = np.ptp(windows, axis=(0, 1))
    return np.where(width > 0, width, 1.0)


def _ordinary_windows(predictor: Predictor) -> Runs:
    """Run the linear baseline from the data's mean, under inputs from held to swinging."""
    shape, order = predictor.dimensions, predictor.order
    length = order + shape.horizon  # of a window. As many rows before it are a warm-up
    low, high = predictor.evidence.domain.ends[:, shape.n_y :]
    swings = np.random.default_rng(0).uniform(-0.5, 0.5, (_WINDOWS, 2 * length, shape.n_u))
    inputs = (low + high) / 2 + (high - low) * swings * np.linspace(0, 1, _WINDOWS)[:, None, None]
    outputs = np.tile(predictor.linear.mean[: shape.n_y], (_WINDOWS, 2 * length, 1))
    for step in range(length):
        rows = slice(step, step + length)
        query = Query.measured(Runs(inputs[:, rows], outputs[:, rows]), order)
        outputs[:, step + order] = predictor.linear.moments(query)[0][:, 0]
    return Runs(inputs, outputs)[:, length:]
