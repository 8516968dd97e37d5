"""Following a running system row by row, with adaptive calibration."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Mask
from zonoreach.conformal.adaptive import PATIENCE, RATE, AdaptiveScale
from zonoreach.data import Runs
from zonoreach.data.query import Query, Sets
from zonoreach.errors import InputError
from zonoreach.online import arguments, model
from zonoreach.online.alarms.watch import FALSE_ALARMS, Alarm, Watch
from zonoreach.online.history import History
from zonoreach.online.problem.judge import unearned
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Tube

_APPLIED = "over the plans that are then applied"


@dataclass(frozen=True, eq=False)
class Observation:
    """One row against the sets that were predicted for it: entry i is from i + 1 rows before."""

    tube: Tube  # (steps,), fewer than the horizon after a start or a gap
    missed: Mask  # (steps,)
    alarm: str = ""  # which signal seems at fault, how, and since when; or ""


class Monitor:
    """Keeps the miss rate at δ or less as the system drifts, and raises an alarm at a fault.

    At most about the share `false_alarms` of healthy rows raises one. Its memory does not grow.
    """

    def __init__(
        self, predictor: Predictor, rate: float = RATE, false_alarms: float = FALSE_ALARMS
    ) -> None:
        arguments.check_predictor(predictor, "A monitor")
        arguments.check_rate(rate)
        self.predictor = predictor
        self._watch, self._samples = Watch(predictor, false_alarms), 0
        steps = predictor.horizon
        self._scale = AdaptiveScale(steps, predictor.delta, rate)
        self._history, self._failure_codes = History(predictor), model.failure_codes(predictor)
        self._issued: deque[Array] = deque(maxlen=steps)  # the factors in force, newest first
        # One surprise is a miss of every run that holds it, so whole runs adapt more slowly.
        self._joint = AdaptiveScale(1, predictor.delta, rate / steps**0.5, PATIENCE + steps)
        self._joint_issued: deque[float] = deque(maxlen=steps)
        self._worst = np.zeros(steps)  # the largest score so far of each open run, newest first
        self.runs_seen = self.runs_missed = 0
        self.frozen = ""  # why a sensor seems frozen in the newest row
        self.seen, self.misses = np.zeros(steps, dtype=int), np.zeros(steps, dtype=int)

    @property
    def factors(self) -> Array:
        """How much wider than the calibrated sets the next ones are, for each step."""
        return self._scale.factors

    @property
    def joint_factor(self) -> float:
        """The same for the tube that holds whole runs."""
        return float(self._joint.factors[0])

    @property
    def alarms(self) -> list[Alarm]:
        """Those that are on, each with its `signal`, `kind` and `since`."""
        return self._watch.alarms

    def restart(self) -> None:
        """Forget the history, after a gap. What was learnt about the scale stays."""
        self._history.clear()
        self._issued.clear()
        self._joint_issued.clear()
        self.frozen = ""

    @np.errstate(over="ignore", invalid="ignore")  # a row that overflows counts as a miss
    def update(
        self, outputs: ArrayLike, inputs: ArrayLike = (), *, when: object = None
    ) -> Observation | None:
        """Take in one sample, (n_y,) and (n_u,). None until there is a full history before it.

        A sample that holds a value of data.missing is a gap. One from a frozen sensor has a tube
        without a guarantee, and nothing is learnt from it. An alarm dates a fault by `when`, or
        else by the sample's number, from 1.
        """
        self._samples += 1
        predictor, layout = self.predictor, self.predictor.layout
        try:
            seen = arguments.finite_sample(outputs, layout.outputs, "outputs")
            applied = arguments.input_sample(inputs, layout, "inputs")
        except InputError:
            self.restart()  # a sample is lost, and no window may reach across it
            raise
        if np.isin(np.append(seen, applied), self._failure_codes).any():
            self.restart()
            return None
        self._history.add(seen, applied)
        self.frozen = self._history.frozen_sensor(predictor)
        if (len(self._history) if self.frozen else self._history.intact) <= predictor.order:
            return None

        alarm = self._alarm(seen, applied, f"row {self._samples}" if when is None else str(when))
        self._issued.appendleft(self._scale.factors)
        ahead, query = np.arange(len(self._issued)), self._open_runs()
        watched = model.envelope_stands(predictor)
        predicted = model.unchecked_tube(predictor, query, envelope=watched)
        sets, factors = predicted.sets[ahead, ahead], np.array(self._issued)[ahead, ahead]
        if self.frozen:
            self._history.lose_sample()  # no later row is judged by sets from these readings
            self._issued.clear()
            self._joint_issued.clear()
            tube = Tube.of(sets.scaled(factors), Claim.nothing(self.frozen))
            missed = ~tube.sets.contains(seen)
            return Observation(tube.read_as(predictor.readings(query[0])), missed, alarm)
        missed = self._follow_steps(sets.gauge(seen), factors)
        self._follow_runs(predicted.joint.sets[ahead, ahead].gauge(seen))
        if predicted.envelope and not predicted.envelope.sets[ahead, ahead].contains(seen).all():
            self.predictor = model.refuted(predictor, "a monitored output")
        tube = Tube.of(sets.scaled(factors), Claim.long_run(predictor.delta))
        return Observation(tube.read_as(predictor.readings(query[0])), missed, alarm)

    def predict(self, plan: Sets | None = None) -> Tube:
        """The tube for a plan of up to the horizon's rows, at the present scale."""
        predictor, rows = self.predictor, len(self._history)
        if rows < predictor.order:
            raise InputError(f"The monitor has {rows} rows, and needs {predictor.order}.")
        recent = self._history.last(predictor.order)
        query = arguments.query_within_horizon(predictor, recent.outputs, recent.inputs, plan)
        if not query.is_measured:
            raise InputError("A monitor adapts to point plans. For ranges use Predictor.predict().")
        tube, steps = predictor(query), query.dimensions.horizon
        if self.frozen:
            tube = unearned(tube, self.frozen)
        if model.reads_ahead(predictor):  # then the sets that `update` scores are not these
            tube = tube.unearned("its network reads ahead, so a monitor cannot adapt to its plans")
        # The factors were learnt on tubes of the whole horizon, which are wider than a short one's.
        full = tube if steps == predictor.horizon else model.whole_horizon_tube(predictor, query)
        each_step = model.closed_sets(full).scaled(self.factors)[..., :steps]
        joint = model.closed_sets(full.joint).scaled(self.joint_factor)[..., :steps]

        share = Claim.long_run(predictor.delta, "the share of runs that leave the joint tube")
        whole = JointSets.given(joint, share.also(_APPLIED).note)
        adapted = Tube.of(each_step, Claim.long_run(predictor.delta).also(_APPLIED), whole)
        adapted = adapted.read_as(predictor.readings(query))
        if tube.guarantee == Guarantee.NONE:
            adapted = adapted.unearned(tube.note)
        return replace(adapted, envelope=tube.envelope)

    def _alarm(self, outputs: Array, inputs: Array, when: str) -> str:
        """Test the newest row, and give the alarms that are then on."""
        if self.frozen:
            named = [self.frozen.startswith(f'"{name}"') for name in self.predictor.layout.outputs]
            self._watch.freeze(outputs, inputs, named.index(True), when)
        else:
            window = self._history.last(self.predictor.order + 1, anchor=-2)
            self._watch.update(outputs, inputs, *self._watch.errors(window), when)
        return "; ".join(map(str, self.alarms))

    def _open_runs(self) -> Query:
        """A query for each run that holds the newest row. Run i has it at its step i."""
        order, length = self.predictor.order, self.predictor.order + self.predictor.horizon
        recent = self._history.last(length)
        newest = recent.rows - 1
        starts = newest - order - np.arange(len(self._issued))
        # No set depends on later inputs or outputs, so the newest row can stand in for them.
        index = np.minimum(starts[:, None] + np.arange(length), newest)
        return Query.measured(Runs(recent.inputs[index], recent.outputs[index]), order)

    def _follow_steps(self, scores: Array, factors: Array) -> Mask:
        """Take in the newest row's score at each step that has one. Says which were missed."""
        missed, rest = ~(scores <= factors), (0, self.predictor.horizon - len(scores))
        known = np.arange(self.predictor.horizon) < len(scores)
        self._scale.update(np.pad(missed, rest), known, np.pad(scores, rest))
        self.seen[known] += 1
        self.misses[known] += missed
        return missed

    def _follow_runs(self, scores: Array) -> None:
        """Take in the newest row's score in each open run, and judge the run that it ends."""
        self._joint_issued.appendleft(self.joint_factor)
        self._worst = np.append(0.0, self._worst[:-1])
        self._worst[: len(scores)] = np.maximum(self._worst[: len(scores)], scores)
        if len(scores) == len(self._worst):
            missed = ~(self._worst[-1:] <= self._joint_issued[-1])
            self._joint.update(missed, np.array([True]), self._worst[-1:])
            self.runs_seen += 1
            self.runs_missed += int(missed[0])
