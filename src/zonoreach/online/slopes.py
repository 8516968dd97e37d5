"""How a judge's margins respond to the plan, from batches of queries.

Inputs are in units of their logged range. Each limit is in units of how far the inputs can move
it, so that the units of the outputs vanish too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online.actuators import Actuators
from zonoreach.online.judge import Judge

_PROBE = 1e-3  # well above the rounding of a float32 network
_WIDE_PROBE = 1e-2  # second differences suffer more from rounding; wider ones blur the curvature


def slopes_at(judge: Judge, actuators: Actuators, plan: Array) -> tuple[Array, Array]:
    """The margins of `plan`, (count,), and how fast each input uses them up, (count, size)."""
    inward = np.where(plan > (actuators.low + actuators.high) / 2, -_PROBE, _PROBE)
    margins = judge.measure(plan + _moves(actuators, inward))
    slopes = (margins[0] - margins[1:]).T / inward.ravel()
    return margins[0], np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class Survey:
    """What is measured once, and serves for every later history."""

    scales: Array  # (count,): the unit of each margin
    radii: Array  # (count,): the first set's reach toward that limit; zero at the first step
    bends: Array | None  # (count, size, size): the curvature, roughly

    @classmethod
    def of(cls, judge: Judge, actuators: Actuators, plan: Array, slopes: Array) -> Survey:
        radii = judge.radii(plan)
        reach = np.linalg.norm(slopes[: radii.size], axis=1).reshape(radii.shape).max(axis=(0, 1))
        units = np.maximum(reach, radii.max(axis=(0, 1)))  # a limit that no input moves needs one
        units = np.where(units > 0, units, 1.0)  # so far away that rounding hides both
        later = radii[:, :1] * (np.arange(radii.shape[1]) > 0)[:, None] / units
        rest = (0, len(slopes) - radii.size)  # the domain's margins have units of their own
        scales = np.pad(np.broadcast_to(units, radii.shape).ravel(), rest, constant_values=1)
        steep = judge.require != "calibrated" or judge.keep_domain
        bends = _bends(judge, actuators, plan.shape, scales) if steep else None
        return cls(scales, np.pad(later.ravel(), rest), bends)


def _bends(judge: Judge, actuators: Actuators, shape: tuple[int, ...], scales: Array) -> Array:
    """The convex part of the curvature around a held input.

    An envelope widens steeply for plans that swing, and they soon leave the domain. With slopes
    alone a search would overshoot from one side to the other.
    """
    middle = (actuators.low + actuators.high) / 2
    moves = _moves(actuators, np.full(shape, _WIDE_PROBE))
    table = np.stack([judge.measure(middle + move + moves) for move in moves]) / scales
    second = (table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) / _WIDE_PROBE**2
    values, axes = np.linalg.eigh(np.nan_to_num(second.T, posinf=0, neginf=0))
    return np.asarray(axes * values.clip(0)[:, None] @ axes.mT)


def _moves(actuators: Actuators, sizes: Array) -> Array:
    """No move, and then one for each entry of a plan. An input without any room stays."""
    steps = (sizes * actuators.unit * (actuators.low < actuators.high)).ravel()
    return np.asarray(np.eye(1 + sizes.size, sizes.size, -1) * steps).reshape(-1, *sizes.shape)
