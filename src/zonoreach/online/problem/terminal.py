"""Terminal conditions: three ways to follow a plan past the steps that its verdict judges."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.holds import Previous
from zonoreach.online.problem.nominal import Nominal, Policy
from zonoreach.online.problem.situation import Situation, sweep
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

_PROBE = 1e-2  # of the logged range. A controller may switch, so a finer one shows little


@dataclass(frozen=True, eq=False)
class Terminal(ABC):
    """A way to follow a plan past the steps that its verdict judges."""

    nominal: Nominal
    first: int  # the first of its steps that must keep to the limits
    phrase: ClassVar[str]  # how a note introduces what it finds
    cheap: ClassVar[bool] = False  # it takes no replay, so its sets have one size for any plan

    @abstractmethod
    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        """Return the sets of all steps, and any objection to them. `near` are the verdict's."""

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        """Return the centres' slopes (steps, n_y, count) along moves (rows, n_u, count)."""
        return plan_slopes(self.nominal, situation, plan, moves)


def plan_slopes(nominal: Nominal, situation: Situation, plan: Array, moves: Array) -> Array:
    """Return the slopes of `Terminal.slopes` for a plan that no controller takes over."""
    moves = np.pad(moves, ((len(situation.inputs), 0), (0, 0), (0, 0)))
    return nominal.slopes(situation.rows(plan), moves)


@dataclass(frozen=True, eq=False)
class FixedBoxes(Terminal):
    """The model's path, in sets that were sized once. That is quick enough for every sample."""

    radius: Array  # (steps, n_y)
    cheap = True
    phrase = "further ahead"

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        paths = self.nominal.far(situation.rows(situation.extremes(plan)))
        radius = np.maximum(self.radius + sweep(paths), near.radius[-1])
        return Zonotope.concatenate([near, Zonotope.box(paths[0], radius)[self.first :]]), ""


@dataclass(frozen=True, eq=False)
class HeldInputs(Terminal):
    """What `predict` answers for all of the plan's rows."""

    predictor: Predictor
    phrase = "with the last inputs held"

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        return _joint_sets_and_objection(
            self.predictor(situation.query(plan, len(situation.ranges)))
        )


@dataclass(frozen=True, eq=False)
class Backup(Terminal):
    """What `closed_loop` answers if a backup controller takes over after `first` steps."""

    predictor: Predictor
    actuators: Actuators
    controller: Any
    factor: float = 1.0
    phrase = "once the backup has taken over"

    def sets(self, situation: Situation, plan: Array, near: Zonotope) -> tuple[Zonotope, str]:
        inputs, ahead = np.split(situation.applied(plan), [len(situation.outputs)])

        def controller(outputs: Array, state: Any) -> tuple[Array, Any]:
            step, backup = state or (0, self._policy(situation, plan))
            if step < self.first:
                applied = np.tile(ahead[step], (len(outputs), 1))
            else:
                applied = backup(step - self.first, outputs)
            return applied[:, self.actuators.chosen], (step + 1, backup)

        forecast = _forecast(self.predictor, ahead)
        loop = self.predictor.closed_loop(
            situation.outputs, inputs, controller, len(ahead), forecast
        )
        sets, objection = _joint_sets_and_objection(loop)
        radius = self.factor * sets.radius
        if not situation.certain:
            paths = [
                self._outputs(situation, extreme[None])[0] for extreme in situation.extremes(plan)
            ]
            radius = radius + sweep(np.array(paths))
        return Zonotope.box(sets.center, radius), objection

    def slopes(self, situation: Situation, plan: Array, moves: Array) -> Array:
        directions = np.moveaxis(moves, -1, 0)
        sizes = np.array([self._probe(plan, move) for move in directions])
        probed = np.concatenate([plan[None], plan + sizes[:, None, None] * directions])
        paths = self._outputs(situation, probed)
        return np.asarray(np.moveaxis(paths[1:] - paths[0], 0, -1) / sizes)

    def _probe(self, plan: Array, move: Array) -> float:
        """Return how far to try a move: a little, or for an input with levels to the next one."""
        row, index = np.unravel_index(np.abs(move).argmax(), move.shape)
        steps = self.actuators.levels[index] - plan[row, index]
        steps = steps[steps != 0]
        if not len(steps):
            return _PROBE
        return float(steps[np.abs(steps).argmin()] / move[row, index])

    def continued(self, situation: Situation, plan: Array) -> Array:
        """Return the plan with the backup's first input held from where it takes over."""
        order, n_y = situation.outputs.shape
        continued = plan.copy()
        run = self._run(situation, plan[None])[0]
        continued[situation.lead + self.first :] = run[order + self.first, n_y:]
        return continued

    def _outputs(self, situation: Situation, plans: Array) -> Array:
        """Return each plan's outputs, batched by last inputs, since a backup may start there."""
        order, n_y = situation.outputs.shape
        outputs = np.empty((len(plans), len(situation.ranges), n_y))
        lasts = plans[:, situation.lead + self.first - 1]
        for last in np.unique(lasts, axis=0):
            alike = (lasts == last).all(axis=1)
            outputs[alike] = self._run(situation, plans[alike])[:, order:, :n_y]
        return outputs

    def _run(self, situation: Situation, plans: Array) -> Array:
        """Run plans that share their forecast and their last inputs."""
        policy = self._policy(situation, plans[0])
        first = len(situation.outputs) + self.first
        runs = situation.rows(plans)
        feedthrough = self.predictor.feedthrough
        return self.nominal.far.under(policy, runs, first, feedthrough=feedthrough)

    def _policy(self, situation: Situation, plan: Array) -> Policy:
        """Wrap the backup in the actuators' constraints. Its steps count from the takeover."""
        applied = situation.applied(plan)
        first = len(situation.outputs) + self.first
        last = applied[first - 1]
        asked = backup_policy(self.predictor, self.controller, applied[first:], last)
        actuators = self.actuators
        settings = actuators.settable(applied[:first])  # so that a probe is no switch
        previous = Previous(last, actuators.holds.after(settings).owed)

        def policy(step: int, outputs: Array) -> Array:
            nonlocal previous
            inputs = actuators.follow(asked(step, outputs), previous)
            previous = actuators.holds.advanced(previous, inputs)
            return inputs

        return policy


@dataclass(frozen=True)
class Drift:
    """For a plant that has not settled: its outputs must be able to go on at their last speed."""

    steps: float  # for so long
    over: int  # the last steps, over which that speed is measured

    def continued(self, centers: Array) -> Array:
        """Append to centres (steps, ...) the row to which their last speed leads."""
        speed = (centers[-1] - centers[max(len(centers) - 1 - self.over, 0)]) / self.over
        return np.concatenate([centers, [centers[-1] + self.steps * speed]])


def backup_policy(predictor: Predictor, backup: Any, plan: Array, last: Array) -> Policy:
    """Wire the backup to all chosen inputs, beside the disturbances of `plan`."""
    try:
        return predictor.wiring(backup, _forecast(predictor, plan), last, len(plan)).start()
    except InputError as error:
        raise InputError(
            f"A backup must drive all inputs but the disturbances, and only those. {error}"
        ) from None


def _forecast(predictor: Predictor, plan: Array) -> dict[str, Array] | None:
    layout = predictor.layout
    return {name: plan[:, layout.inputs.index(name)] for name in layout.disturbances} or None


def _joint_sets_and_objection(tube: Tube) -> tuple[Zonotope, str]:
    objection = tube.note if tube.guarantee == Guarantee.NONE else ""
    return model.closed_sets(tube.joint), objection
