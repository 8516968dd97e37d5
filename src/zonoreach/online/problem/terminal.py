"""Terminal conditions: three ways to follow a plan past the steps that its verdict judges."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.situation import Situation, sweep
from zonoreach.predictor import Predictor
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.loop import closed_loop
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

_SUPPOSED = 1e-3  # the weight of what would happen only if nobody planned again
_PROBE = 1e-2  # of the logged range. A controller may switch, so a finer one shows little


class Terminal(Protocol):
    @property
    def first(self) -> int:
        """The first of its steps that must keep to the limits."""
        ...

    @property
    def words(self) -> str:
        """How a note introduces what it finds."""
        ...

    @property
    def weight(self) -> float:
        """What its violations count beside the verdict's, if some cannot be avoided."""
        ...

    @property
    def cheap(self) -> bool:
        """Whether it takes no replay, so that its sets have the same size for any plan."""
        ...

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        """The sets of all steps, and why they show nothing, or "". `near` are the verdict's."""
        ...

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        """Of the centres along moves of the plan (rows, n_u, count), as (steps, n_y, count)."""
        ...


def plan_slopes(nominal: Nominal, situation: Situation, plan: Array, moves: Array) -> Array:
    """`Terminal.slopes` where the plan itself goes on."""
    moves = np.pad(moves, ((len(situation.inputs), 0), (0, 0), (0, 0)))
    history = situation.rows(plan)[: len(situation.outputs)]
    return nominal.slopes(history, situation.applied(plan), moves)


@dataclass(frozen=True, eq=False)
class FixedBoxes:
    """The model's path, in sets that were sized once. That is quick enough for every sample."""

    nominal: Nominal
    first: int
    radius: Array  # (steps, n_y)
    weight = 1.0
    cheap = True
    words = "further ahead"

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        order, n_y = situation.outputs.shape
        rows = situation.rows(np.concatenate([plan[None], situation.extremes(plan)]))
        found = self.nominal.far(rows[:, :order], rows[:, order:, n_y:])
        radius = np.maximum(self.radius + sweep(found[0], found[1:]), near.radius[-1])
        return Zonotope.concatenate([near, Zonotope.box(found[0], radius)[self.first :]]), ""

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        return plan_slopes(self.nominal, situation, plan, moves)


@dataclass(frozen=True, eq=False)
class HeldInputs:
    """What `predict` answers for all of the plan's rows."""

    predictor: Predictor
    nominal: Nominal
    first = 0
    weight = _SUPPOSED
    words = "with the last inputs held"
    cheap = False

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        return _joint(self.predictor(situation.query(plan, len(situation.ranges))))

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        return plan_slopes(self.nominal, situation, plan, moves)


@dataclass(frozen=True, eq=False)
class Backup:
    """What `closed_loop` answers if a backup controller takes over after `first` steps."""

    predictor: Predictor
    nominal: Nominal
    actuators: Actuators
    first: int
    controller: Any
    factor: float = 1.0
    weight = _SUPPOSED
    cheap = False
    words = "once the backup has taken over"

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        query, steps = situation.middle(plan, self.predictor.horizon), len(situation.ranges)
        wiring = self._wiring(situation, plan, 0, self.first)
        tube = closed_loop(self.predictor, query, wiring, steps)
        sets, objection = _joint(tube)
        radius = self.factor * sets.radius
        if not situation.certain:
            tried = np.concatenate([plan[None], situation.extremes(plan)])
            middle, *extremes = (self._outputs(situation, own[None])[0] for own in tried)
            radius = radius + sweep(middle, np.array(extremes))
        return Zonotope.box(sets.center, radius), objection

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        tried = np.concatenate([plan[None], plan + _PROBE * np.moveaxis(moves, -1, 0)])
        found = self._outputs(situation, tried)
        return np.asarray(np.moveaxis(found[1:] - found[0], 0, -1) / _PROBE)

    def at_once(self, situation: Situation, plan: Array) -> Array:
        """The plan that the backup itself would follow, without noise."""
        first, n_y = len(situation.inputs), situation.outputs.shape[1]
        return self._run(situation, plan[None], -situation.lead)[0, first:, n_y:]

    def _outputs(self, situation: Situation, plans: Array) -> Array:
        """A controller may start from the last inputs, so only plans that share them run as one."""
        order, n_y = situation.outputs.shape
        found = np.empty((len(plans), len(situation.ranges), n_y))
        lasts = plans[:, situation.lead + self.first - 1]
        for last in np.unique(lasts, axis=0):
            alike = (lasts == last).all(axis=1)
            found[alike] = self._run(situation, plans[alike], self.first)[:, order:, :n_y]
        return found

    def _run(self, situation: Situation, plans: Array, step: int) -> Array:
        """Rows in which the backup takes over at this step. The plans share their forecast."""
        policy = self._wiring(situation, plans[0], step, step).start()
        rows, first = situation.rows(plans), len(situation.outputs) + step
        return self.nominal.far.under(policy, rows, first, feedthrough=self.predictor.feedthrough)

    def _wiring(self, situation: Situation, plan: Array, start: int, handover: int) -> Wiring:
        """From step `start` on. The backup takes over at `handover`, through the actuators."""
        applied, order = situation.applied(plan), len(situation.outputs)
        ahead, before = applied[order + start :], applied[max(order + handover - 1, 0)]
        own, waiting = wired(self.predictor, self.controller, ahead, before), handover - start

        def control(outputs: Array, state: Any) -> tuple[Array, Any]:
            step, policy, last = state or (0, own.start(), before)
            if step < waiting:
                inputs = np.tile(ahead[step], (len(outputs), 1))
            else:
                last = inputs = self.actuators.follow(policy(step - waiting, outputs), last)
            return inputs[:, own.driven], (step + 1, policy, last)

        return Wiring([(control, own.driven)], own.forecast, own.names)


@dataclass(frozen=True)
class Drift:
    """For a plant that has not settled: its outputs must be able to go on at their last speed."""

    steps: float  # for so long
    over: int  # the last steps, over which that speed is measured

    def continued(self, centers: Array) -> Array:
        """Centres (steps, ...) with one more row: where their last speed leads."""
        speed = (centers[-1] - centers[max(len(centers) - 1 - self.over, 0)]) / self.over
        return np.concatenate([centers, [centers[-1] + self.steps * speed]])


def wired(predictor: Predictor, backup: Any, plan: Array, last: Array) -> Wiring:
    """The backup on all inputs that are chosen, beside the disturbances of `plan`."""
    layout = predictor.layout
    forecast = {name: plan[:, layout.inputs.index(name)] for name in layout.disturbances}
    try:
        return predictor.wiring(backup, forecast or None, last, len(plan))
    except InputError as error:
        raise InputError(
            f"A backup must drive all inputs but the disturbances, and only those. {error}"
        ) from None


def _joint(tube: Tube) -> tuple[Zonotope, str]:
    return model.closed_sets(tube.joint), tube.note if tube.guarantee == Guarantee.NONE else ""
