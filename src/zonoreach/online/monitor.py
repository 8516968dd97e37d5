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
    """One row against the sets that were predicted for it.

    Attributes
    ----------
    tube : Tube, (steps, n_y)
        Entry i was predicted i + 1 rows before. After a start or a gap there are fewer entries.
    missed : (steps,) of bool
        Which of those sets the row lies outside.
    alarm : str
        Which signal seems at fault, how, and since when; or "".
    """

    tube: Tube
    missed: Mask
    alarm: str = ""


class Monitor:
    """Follows a running system, adapts the tubes as it drifts, and raises an alarm at a fault.

    Each step's set is scaled by a factor f, and each outcome moves log f by rate · (miss − δ).
    This adaptive conformal rule keeps the long-run miss rate at δ or less. Memory does not grow.

    Parameters
    ----------
    predictor : Predictor
        It must have been trained on measured queries.
    rate : float
        How fast the factors adapt, in (0, 1].
    false_alarms : float
        About the largest share of healthy rows that raise an alarm, in (0, 1).

    Attributes
    ----------
    predictor : Predictor
        Its envelope loses its guarantee once an output has left it.
    seen, misses : (horizon,) of int
        The outcomes that were judged at each step ahead, and those that were missed.
    runs_seen, runs_missed : int
        The same for whole runs, against the joint tube.
    frozen : str
        Why a sensor seems frozen in the newest row, or "".

    Raises
    ------
    InputError
        If the predictor is of another kind, or a number is out of range.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> monitor = zonoreach.Monitor(zonoreach.load("outputs/heater"))
    >>> for _, row in pd.read_csv("examples/heater/history.csv").iterrows():
    ...     observation = monitor.update(row[["T1", "T2"]], row[["Q1", "Q2"]])
    >>> observation.missed.shape, observation.alarm
    ((5,), '')
    >>> print(monitor.predict([[80, 40]] * 5).guarantee)
    long_run
    """

    def __init__(
        self, predictor: Predictor, rate: float = RATE, false_alarms: float = FALSE_ALARMS
    ) -> None:
        arguments.check_predictor(predictor, "A monitor")
        arguments.check_rate(rate)
        self.predictor = predictor
        self._watch = Watch(predictor, false_alarms)
        self._samples = 0
        steps = predictor.horizon
        self._scale = AdaptiveScale(steps, predictor.delta, rate)
        self._history = History(predictor)
        self._failure_codes = model.failure_codes(predictor)
        self._issued_factors: deque[Array] = deque(maxlen=steps)  # of each open run, newest first
        # One surprise is a miss of every run that holds it, so whole runs adapt more slowly.
        self._joint_scale = AdaptiveScale(1, predictor.delta, rate / steps**0.5, PATIENCE + steps)
        self._issued_joint_factors: deque[float] = deque(maxlen=steps)
        self._worst_scores = np.zeros(steps)  # so far in each open run, newest first
        self.runs_seen = self.runs_missed = 0
        self.frozen = ""
        self.seen, self.misses = np.zeros(steps, dtype=int), np.zeros(steps, dtype=int)

    @property
    def factors(self) -> Array:
        """The widths of the next sets over those of the calibrated ones, (horizon,)."""
        return self._scale.factors

    @property
    def joint_factor(self) -> float:
        """The same ratio for the joint tube, which holds whole runs."""
        return float(self._joint_scale.factors[0])

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that are on, each with its `signal`, `kind` and `since`."""
        return self._watch.alarms

    def restart(self) -> None:
        """Forget the history, after a gap. What was learnt about the scale stays."""
        self._history.clear()
        self._issued_factors.clear()
        self._issued_joint_factors.clear()
        self.frozen = ""

    @np.errstate(over="ignore", invalid="ignore")  # a row that overflows counts as a miss
    def update(
        self, outputs: ArrayLike, inputs: ArrayLike = (), *, when: object = None
    ) -> Observation | None:
        """Take in one sample, adapt to it, and test it for faults.

        A sample that holds a value of data.missing is a gap. One from a frozen sensor gets a tube
        without a guarantee, and nothing is learnt from it.

        Parameters
        ----------
        outputs, inputs : (n_y,) and (n_u,)
            Of the same row, by position or by name.
        when : object, optional
            How an alarm dates this sample. By default it gives the sample's number, from 1.

        Returns
        -------
        Observation or None
            None at a gap, and until a full history precedes the sample.

        Raises
        ------
        InputError
            If the sample has the wrong size or is not finite. It then counts as a gap.
        """
        self._samples += 1
        predictor, layout = self.predictor, self.predictor.layout
        try:
            measured = arguments.finite_sample(outputs, layout.outputs, "outputs")
            applied = arguments.input_sample(inputs, layout, "inputs")
        except InputError:
            self.restart()  # a sample is lost, and no window may reach across it
            raise
        if np.isin(np.append(measured, applied), self._failure_codes).any():
            self.restart()
            return None
        self._history.add(measured, applied)
        self.frozen = self._history.frozen_sensor(predictor)
        usable_rows = len(self._history) if self.frozen else self._history.intact
        if usable_rows <= predictor.order:
            return None

        alarm = self._alarm(
            measured, applied, f"row {self._samples}" if when is None else str(when)
        )
        self._issued_factors.appendleft(self._scale.factors)
        query = self._open_runs()
        ahead = np.arange(len(self._issued_factors))  # so [ahead, ahead] is this row in each run
        with_envelope = model.envelope_has_guarantee(predictor)
        predicted = model.unchecked_tube(predictor, query, envelope=with_envelope)
        sets = predicted.sets[ahead, ahead]
        factors = np.array(self._issued_factors)[ahead, ahead]
        if self.frozen:
            self._history.lose_sample()  # no later row is judged by sets from these readings
            self._issued_factors.clear()
            self._issued_joint_factors.clear()
            tube = Tube.of(sets.scaled(factors), Claim.nothing(self.frozen))
            missed = ~tube.sets.contains(measured)
            return Observation(tube.read_as(predictor.readings(query[0])), missed, alarm)
        missed = self._adapt_steps(sets.gauge(measured), factors)
        self._adapt_runs(predicted.joint.sets[ahead, ahead].gauge(measured))
        if (
            predicted.envelope
            and not predicted.envelope.sets[ahead, ahead].contains(measured).all()
        ):
            self.predictor = model.refuted(predictor, "a monitored output")
        tube = Tube.of(sets.scaled(factors), Claim.long_run(predictor.delta))
        return Observation(tube.read_as(predictor.readings(query[0])), missed, alarm)

    def predict(self, plan: Sets | None = None) -> Tube:
        """Return the tube for a plan after the newest sample, at the present scale.

        Parameters
        ----------
        plan : (steps, n_u)
            The inputs from the next sample on, as points, for at most the trained horizon.

        Returns
        -------
        Tube
            Its guarantee is `long_run`, over the plans that are then applied. It has none if the
            query is refused or a sensor seems frozen.

        Raises
        ------
        InputError
            If the history is too short, or the plan is too long or has ranges.
        """
        predictor = self.predictor
        rows = len(self._history)
        if rows < predictor.order:
            raise InputError(f"The monitor has {rows} rows, and needs {predictor.order}.")
        recent = self._history.last(predictor.order)
        query = arguments.query_within_horizon(predictor, recent.outputs, recent.inputs, plan)
        if not query.is_measured:
            raise InputError("A monitor adapts to point plans. For ranges use Predictor.predict().")
        tube = predictor(query)
        steps = query.dimensions.horizon
        if self.frozen:
            tube = unearned(tube, self.frozen)
        if model.reads_ahead(predictor):  # then the sets that `update` scores are not these
            tube = tube.unearned("its network reads ahead, so a monitor cannot adapt to its plans")
        # The factors were learnt on tubes of the whole horizon, which are wider than a short one's.
        full = tube if steps == predictor.horizon else model.whole_horizon_tube(predictor, query)
        each_step = model.closed_sets(full).scaled(self.factors)[..., :steps]
        joint = model.closed_sets(full.joint).scaled(self.joint_factor)[..., :steps]

        joint_claim = Claim.long_run(predictor.delta, "the share of runs that leave the joint tube")
        whole = JointSets.given(joint, joint_claim.also(_APPLIED).note)
        adapted = Tube.of(each_step, Claim.long_run(predictor.delta).also(_APPLIED), whole)
        adapted = adapted.read_as(predictor.readings(query))
        if tube.guarantee == Guarantee.NONE:
            adapted = adapted.unearned(tube.note)
        return replace(adapted, envelope=tube.envelope)

    def _alarm(self, outputs: Array, inputs: Array, when: str) -> str:
        """Test the newest row, and describe the alarms that are then on."""
        if self.frozen:
            output = model.frozen_output(self.predictor, self.frozen)
            self._watch.freeze(outputs, inputs, output, when)
        else:
            window = self._history.last(self.predictor.order + 1, anchor=-2)
            self._watch.update(outputs, inputs, *self._watch.errors(window), when)
        return "; ".join(map(str, self.alarms))

    def _open_runs(self) -> Query:
        """Return a query for each run that holds the newest row. Run i has it at its step i."""
        order = self.predictor.order
        length = self.predictor.order + self.predictor.horizon
        recent = self._history.last(length)
        newest = recent.rows - 1
        starts = newest - order - np.arange(len(self._issued_factors))
        # No set depends on later inputs or outputs, so the newest row can stand in for them.
        index = np.minimum(starts[:, None] + np.arange(length), newest)
        return Query.measured(Runs(recent.inputs[index], recent.outputs[index]), order)

    def _adapt_steps(self, scores: Array, factors: Array) -> Mask:
        """Adapt to the newest row's score at each step that has one, and return the misses."""
        missed = ~(scores <= factors)
        padding = (0, self.predictor.horizon - len(scores))
        scored = np.arange(self.predictor.horizon) < len(scores)
        self._scale.update(np.pad(missed, padding), scored, np.pad(scores, padding))
        self.seen[scored] += 1
        self.misses[scored] += missed
        return missed

    def _adapt_runs(self, scores: Array) -> None:
        """Record the newest row's score in each open run, and adapt to the run that it ends."""
        self._issued_joint_factors.appendleft(self.joint_factor)
        self._worst_scores = np.append(0.0, self._worst_scores[:-1])
        self._worst_scores[: len(scores)] = np.maximum(self._worst_scores[: len(scores)], scores)
        if len(scores) == len(self._worst_scores):
            missed = ~(self._worst_scores[-1:] <= self._issued_joint_factors[-1])
            self._joint_scale.update(missed, np.array([True]), self._worst_scores[-1:])
            self.runs_seen += 1
            self.runs_missed += int(missed[0])
