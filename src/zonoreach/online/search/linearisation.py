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

# What a violation counts if it would come only with nobody planning again, after a held input or a
# backup. More gives up a limit now to keep it then.
_SUPPOSED = 1e-3
_WIDE_PROBE = 1e-2  # second differences suffer more from rounding; wider ones blur the curvature


@np.errstate(invalid="ignore")
def slopes_at(judge: Judge, moves: Moves, nominal: Nominal | None, plan: Array) -> Array:
    """How fast each variable uses up the margins of `plan`, (count, size).

    They come from the dynamics, as far as the margins just follow the centres. Those of an
    envelope, of the domain and of a model that regresses each step take a batch of queries.
    """
    directions, size, horizon = moves.directions, len(moves.rows), judge.predictor.horizon
    later, judged, rest = [], np.zeros((0, size)), np.zeros((0, size))
    if nominal is not None:
        if judge.terminal is None:
            centers = plan_slopes(nominal, judge.situation, plan, directions)
        else:
            centers = judge.continued(judge.terminal.slopes(judge.situation, plan, directions))
        along = judge.guards.directions @ centers
        later = [along[judge.terminal.first :].reshape(-1, size)] if judge.terminal else []
        judged = along[: judge.steps * (judge.require != "envelope")].reshape(-1, size)
    regressed = nominal is None or nominal.near is None
    if regressed or judge.bends:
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
    bends: Array | None  # (last margins, size, size): the curvature, roughly

    @classmethod
    def of(
        cls, judge: Judge, moves: Moves, plan: Array, slopes: Array, reserve: Array | None
    ) -> Scaling:
        steps, directions = np.concatenate(judge.spans), judge.guards.directions
        generators = judge.outlook(plan).sets.generators[: judge.steps]
        radii = Zonotope(np.zeros(generators.shape[:-1]), generators)[:, None].support(directions)
        reach = np.linalg.norm(slopes[: len(steps) * len(directions)], axis=1).reshape(
            len(steps), -1
        )
        real = steps < len(judge.situation.ranges)  # not where a drift leads
        units = np.vstack([reach[real], radii]).max(axis=0)  # a limit that no input moves needs one
        units = np.where(units > 0, units, 1.0)

        def each(table: Array, rest: float) -> Array:
            """From one value a step and limit. The domain's margins come last."""
            table = np.broadcast_to(table, (len(steps), len(units))).ravel()
            return np.pad(table, (0, len(slopes) - len(table)), constant_values=rest)

        later = 1.0 if judge.terminal is None or judge.terminal.cheap else _SUPPOSED
        scales = each(np.maximum(units, reach), 1)
        weights = moves.counted * each(np.where(steps < judge.steps, 1, later)[:, None], 1)
        taken = np.zeros(1)
        if reserve is not None:
            taken = np.nan_to_num(reserve[steps.clip(max=len(reserve) - 1)] @ np.abs(directions.T))
        bends = _bends(judge, moves, plan, scales) if judge.bends else None
        return cls(scales, each(taken, 0) / scales, weights, bends)


@np.errstate(invalid="ignore")
def _bends(judge: Judge, moves: Moves, plan: Array, scales: Array) -> Array:
    """The convex part of the curvature around a held input.

    An envelope widens steeply for plans that swing, and they soon leave the domain. With slopes
    alone a search would overshoot from one side to the other.
    """
    actuators, rows = moves.actuators, judge.situation.lead + judge.predictor.horizon
    middle = np.where(actuators.chosen, (actuators.low + actuators.high) / 2, plan)[:rows]
    acting = int(np.flatnonzero(moves.basis[:rows].any(axis=(0, 1)))[-1]) + 1
    probes = _probes(moves.directions[:rows, :, :acting] * _WIDE_PROBE)
    table = np.stack([judge.near_margins(middle + probe + probes) for probe in probes])
    table = table / scales[-table.shape[-1] :]
    second = (table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) / _WIDE_PROBE**2
    values, axes = np.linalg.eigh(np.nan_to_num(second.T, posinf=0, neginf=0))
    rest = (0, len(moves.rows) - acting)
    return np.pad(axes * values.clip(0)[:, None] @ axes.mT, ((0, 0), rest, rest))


def _probes(directions: Array) -> Array:
    """No move, and then each of the directions (rows, n_u, size)."""
    return np.pad(np.moveaxis(directions, -1, 0), ((1, 0), (0, 0), (0, 0)))
