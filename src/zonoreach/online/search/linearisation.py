"""How a judge's margins respond to the variables of a search.

Each limit is in units of how far those can move it, so that the units of the outputs vanish.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.online.problem.judge import Judge
from zonoreach.online.problem.nominal import PROBE, Nominal
from zonoreach.online.problem.terminal import plan_slopes
from zonoreach.online.search.blocking import Moves
from zonoreach.sets import Zonotope

# The weight of a violation that comes only if nobody plans again, after a held input or a
# backup. More gives up a limit now to keep it then.
_LATER_WEIGHT = 1e-3
_WIDE_PROBE = 1e-2  # second differences suffer more from rounding; wider ones blur the curvature


@np.errstate(invalid="ignore")
def slopes_at(judge: Judge, moves: Moves, nominal: Nominal | None, plan: Array) -> Array:
    """Return how fast each variable uses up the margins of `plan`, (count, size).

    They come from the dynamics, as far as the margins just follow the centres. Those of an
    envelope, of the domain and of a model that regresses each step take a batch of queries.
    """
    directions = moves.directions
    size = len(moves.rows)
    horizon = judge.predictor.horizon
    # The rows: those of the terminal condition, of the calibrated tube, and all others.
    later = []
    judged = rest = np.zeros((0, size))
    if nominal is not None:
        if judge.terminal is None:
            centers = plan_slopes(nominal, judge.situation, plan, directions)
        else:
            centers = judge.continued(judge.terminal.slopes(judge.situation, plan, directions))
        along = judge.guards.directions @ centers
        later = [along[judge.terminal.first :].reshape(-1, size)] if judge.terminal else []
        if judge.require != "envelope":
            judged = along[: judge.steps].reshape(-1, size)
    regressed = nominal is None or nominal.near is None
    if regressed or judge.curved:
        inward = np.where(moves.variables(plan) > 0.5, -PROBE, PROBE)
        margins = judge.near_margins(plan + _probes(directions * inward))
        queried = (margins[0] - margins[1:]).T / inward
        calibrated = min(len(judged), horizon * len(judge.guards.normals))
        if regressed:
            judged = np.vstack([queried[:calibrated], judged[calibrated:]])
        rest = queried[calibrated:]
    return np.nan_to_num(np.vstack([*later, judged, rest]), nan=0, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class Scaling:
    """What is measured once, and serves for every later history. Each has one entry a margin."""

    scales: Array  # its unit
    reserve: Array  # to be kept from its limit, in that unit
    weights: Array  # of its violation
    curvatures: Array | None  # (last margins, size, size): the curvature, roughly

    @classmethod
    def of(
        cls, judge: Judge, moves: Moves, plan: Array, slopes: Array, reserve: Array | None
    ) -> Scaling:
        steps = np.concatenate(judge.spans)
        directions = judge.guards.directions
        generators = judge.outlook(plan).sets.generators[: judge.steps]
        radii = Zonotope(np.zeros(generators.shape[:-1]), generators)[:, None].support(directions)
        norms = np.linalg.norm(slopes[: len(steps) * len(directions)], axis=1)
        reach = norms.reshape(len(steps), -1)
        real = steps < len(judge.situation.ranges)  # not where a drift leads
        units = np.vstack([reach[real], radii]).max(axis=0)  # a limit that no input moves needs one
        units = np.where(units > 0, units, 1.0)

        def per_margin(table: Array, rest: float) -> Array:
            """Flatten one value a step and limit, and append `rest` for the domain's margins."""
            table = np.broadcast_to(table, (len(steps), len(units))).ravel()
            return np.pad(table, (0, len(slopes) - len(table)), constant_values=rest)

        later_weight = 1.0 if judge.terminal is None or judge.terminal.cheap else _LATER_WEIGHT
        scales = per_margin(np.maximum(units, reach), 1)
        weights = moves.counted * per_margin(
            np.where(steps < judge.steps, 1, later_weight)[:, None], 1
        )
        reserved = np.zeros(1)
        if reserve is not None:
            reserved = np.nan_to_num(
                reserve[steps.clip(max=len(reserve) - 1)] @ np.abs(directions.T)
            )
        curvatures = _curvatures(judge, moves, plan, scales) if judge.curved else None
        return cls(scales, per_margin(reserved, 0) / scales, weights, curvatures)


@np.errstate(invalid="ignore")
def _curvatures(judge: Judge, moves: Moves, plan: Array, scales: Array) -> Array:
    """Return the convex part of each margin's Hessian about a held input, by second differences.

    An envelope widens steeply for plans that swing, and they soon leave the domain. With slopes
    alone a search would overshoot from one side to the other.
    """
    actuators = moves.actuators
    rows = judge.situation.lead + judge.predictor.horizon
    middle = np.where(actuators.chosen, (actuators.low + actuators.high) / 2, plan)[:rows]
    acting = int(np.flatnonzero(moves.basis[:rows].any(axis=(0, 1)))[-1]) + 1
    probes = _probes(moves.directions[:rows, :, :acting] * _WIDE_PROBE)
    table = np.stack([judge.near_margins(middle + probe + probes) for probe in probes])
    table = table / scales[-table.shape[-1] :]
    second = (table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) / _WIDE_PROBE**2
    values, axes = np.linalg.eigh(np.nan_to_num(second.T, posinf=0, neginf=0))
    padding = (0, len(moves.rows) - acting)
    return np.pad(axes * values.clip(0)[:, None] @ axes.mT, ((0, 0), padding, padding))


def _probes(directions: Array) -> Array:
    """Stack no move, and then each of the directions (rows, n_u, size)."""
    return np.pad(np.moveaxis(directions, -1, 0), ((1, 0), (0, 0), (0, 0)))
