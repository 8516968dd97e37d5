"""The predictor: its parts, and the questions that it answers.

`Predictor` checks the arguments of a question and hands it on:

- a plan of up to the trained horizon to `within_horizon`, which calibrates the model's sets;
- a longer plan to `long_plan.py`, and a controller to `loop.py`. Both replay the log's residuals;
- a run without a tube to `free_run.py`, and a linearisation to `linearised.py`.

An *objection* is the reason why an answer gets no guarantee, or "" if there is none.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.conformal import Calibration, Rule
from zonoreach.data import labelled
from zonoreach.data.logs.names import counted, listed
from zonoreach.data.logs.records import Layout, ReadOptions
from zonoreach.data.logs.words import spelt
from zonoreach.data.query import Dimensions, Query, Sets
from zonoreach.data.runs import Runs, Windows
from zonoreach.data.sensors import unwrapped
from zonoreach.data.signals import Columns, with_disturbances
from zonoreach.errors import InputError
from zonoreach.models.answering import answered_by
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.replay import MOST_STEPS, Replay
from zonoreach.models.protocols import Enclosure, Model
from zonoreach.predictor import recalibration
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.domain import Check, Prediction, first_cause
from zonoreach.predictor.evidence import ROUNDING, Evidence, Resizer
from zonoreach.predictor.free_run import free_run
from zonoreach.predictor.frozen import frozen_sensor
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.linearised import state_space
from zonoreach.predictor.long_plan import long_plan
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.objections import (
    domain_objection,
    failed_reading_checks,
    input_checks,
    out_of_range_objection,
)
from zonoreach.predictor.replayer import replayer_for
from zonoreach.predictor.scoring import inflation
from zonoreach.predictor.sensors import Sensors
from zonoreach.predictor.stored import folder as stored
from zonoreach.reach.bounding import Bounding, NoEnvelope
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.explosion import explained_calibrated, explained_envelope
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from scipy.signal import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A trained and calibrated model, which says where a plant's outputs can be.

    Get one from `fit` or `load`. Ask it with `predict`, `closed_loop`, `simulate` and `linearize`.
    It is immutable: `recalibrate` returns a new one.

    Attributes
    ----------
    dimensions : Dimensions
        The numbers of outputs and inputs, `n_y` and `n_u`, with `order` and `horizon`.
    layout : Layout
        The names of the signals. `layout.outputs` and `layout.inputs` give the order of columns.
    constant : dict
        The value of each input that never moved in the data, by name.
    measured : bool
        Whether it was trained on measured queries, and not on ensembles.
    feedthrough : bool
        Whether an input acts on the outputs of its own row.
    model : Model
        The kept model, which gives the uncalibrated sets.
    linear : LinearModel
        The linear baseline.
    evidence : Evidence
        The calibration, and the domain of queries that it speaks for.
    envelope : Bounding
        What gives the envelope.
    sensors : Sensors
        Where each sensor's range ends, and how long its reading can stay the same.
    gaps : InputGaps or None
        The input values between the logged levels. None takes the plant as linear there.
    turns : (n_y,) or None
        A whole turn of each output that is an angle, and 0 for the others.
    replay : Replay or None
        A log's plausible models and residuals, which answer long plans and controllers.

    Examples
    --------
    >>> import zonoreach
    >>> predictor = zonoreach.load("outputs/heater")
    >>> predictor.layout.outputs, predictor.layout.inputs
    (('T1', 'T2'), ('Q1', 'Q2'))
    >>> predictor.horizon, predictor.delta
    (5, 0.05)
    """

    dimensions: Dimensions
    layout: Layout
    constant: dict[str, float]
    measured: bool
    feedthrough: bool
    model: Model
    linear: LinearModel
    evidence: Evidence
    envelope: Bounding
    sensors: Sensors
    gaps: InputGaps | None = None
    turns: Array | None = None
    replay: Replay | None = None

    # Questions

    def predict(
        self,
        outputs: Sets,
        inputs: Sets | None = None,
        plan: Sets | None = None,
        *,
        offset: Any = None,
        tight: bool = False,
    ) -> Tube:
        """Return the tube of the outputs under a plan.

        Each signal may be an array, a DataFrame with the predictor's names, or a `Zonotope`. A
        zonotope is a range: the tube then holds the tube of every value within it.

        Parameters
        ----------
        outputs, inputs : (..., rows, n_y) and (..., rows, n_u)
            The history, oldest first. The model reads the last `order` rows. Earlier ones only
            help to notice a frozen sensor.
        plan : (..., steps, n_u)
            The inputs from the next sample on, for up to `max_horizon` steps. Row i is applied at
            the step of row i of the tube. Without inputs, leave out `inputs` and `plan`.
        offset : (n_u,) or dict by name, optional
            How far each input may be off, by one unknown amount that stays the same at every step.
        tight : bool
            Narrow a linear envelope by linear programs, at many times the cost.

        Returns
        -------
        Tube
            The calibrated sets, (..., steps, n_y), with the envelope as `tube.envelope`. For a
            query unlike the data, the guarantee is `none` and `tube.note` says why.

        Raises
        ------
        InputError
            If shapes or names do not fit, a value is not finite, or the plan is too long.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> history = pd.read_csv("examples/heater/history.csv")
        >>> tube = predictor.predict(history, history, [[80, 40]] * 5)
        >>> print(tube.upper.shape, tube.guarantee)
        (5, 2) approximate
        >>> tube.check(zonoreach.Limits.box(None, {"T1": 48})).inside
        True
        """
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        plan = labelled.plan(plan, self.layout)
        query = Query.of(outputs, inputs, plan, self.dimensions, any_horizon=True)
        if offset is not None:
            query = query.with_offset(self.offset_radii(offset))
        tube = self(query, tight=tight)

        # A query keeps only its last rows, and a frozen sensor may show only in more.
        if objection := frozen_sensor(self, outputs, inputs):
            envelope = tube.envelope and tube.envelope.unearned(objection)
            tube = replace(tube.unearned(objection), envelope=envelope)
        return tube

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(self, query: Query, *, tight: bool = False) -> Tube:
        """Return the tube of a `Query`, or of a batch of them. See `predict`."""
        if not isinstance(query, Query):
            raise InputError("A predictor is called with a Query. For arrays, use predict().")
        steps = query.dimensions.horizon
        query.require(replace(self.dimensions, horizon=steps))
        query = self.unwrapped(query)

        is_long = steps > self.horizon
        tube_of = partial(long_plan, self) if is_long else partial(self.within_horizon, tight=tight)
        if query.shape and (is_long or self.has_ranges(query)):  # these take one query at a time
            tubes = [tube_of(query[index]) for index in np.ndindex(query.shape)]
            tube = Tube.stack(tubes, query.shape)
        else:
            tube = tube_of(query)
        return tube.read_as(self.readings(query))

    def within_horizon(
        self, query: Query, *, tight: bool = False, answer: Enclosure | None = None
    ) -> Tube:
        """Return the tube of an unwrapped query of up to the trained horizon, with its envelope.

        A caller who already has the model's `answer` to the padded query may hand it in.
        """
        evidence, domain = self.evidence, self.evidence.domain
        steps = query.dimensions.horizon

        # The model gives sets for the whole trained horizon.
        query = self.padded(query)
        answer = answer or self.answer(query)
        asked = answer if steps == self.horizon else answer.first(steps)

        # Calibration resizes them.
        calibration = self.calibration(steps)
        tube = evidence.tube(asked, calibration, separate_runs=evidence.separate_runs)
        if steps < self.horizon and not self.model.causal:
            tube = tube.unearned(f"its network reads ahead, so a plan needs {self.horizon} rows")

        # A query that fails a test keeps its sets, and loses their guarantee.
        prediction = Prediction(self.names, answer.path, steps)
        if self.has_ranges(query):
            one_plan = Resizer(asked, calibration.score).unswept(calibration.thresholds)
            prediction = replace(prediction, radius=one_plan.radius, slopes=answer.slopes)
        unlike_data, failed_basics = self.objections(query, prediction)
        bounding = self.envelope
        if unlike_data or failed_basics:
            objection = "; and ".join(filter(None, (unlike_data, failed_basics)))
            tube = tube.unearned(objection)
            # An estimated bound, too, speaks only for data like those that it has been tried on.
            if not bounding.status.objection and (failed_basics or not bounding.status.given):
                bounding = bounding.refuted(objection)

        envelope = bounding.tube(query, answer, tight=tight)
        envelope = explained_envelope(envelope, domain.extent, self.envelope.bound)
        if steps < self.horizon:
            envelope = replace(envelope, sets=envelope.sets[..., :steps])
        tube = explained_calibrated(tube, domain.extent, asked)
        return replace(tube, envelope=envelope, sources=domain.sources)

    def closed_loop(
        self,
        outputs: Sets,
        inputs: Sets,
        controller: Any,
        steps: int,
        forecast: Any = None,
        *,
        offset: Any = None,
    ) -> Tube:
        """Return the tube of the outputs under a controller.

        Parameters
        ----------
        outputs, inputs : (rows, n_y) and (rows, n_u)
            One history without ranges, oldest first.
        controller : PID, OnOff, LinearController, discrete system, function, or a list of them
            A function maps (outputs, state) to (inputs, state) over a batch of runs, with the state
            None at first. It may be run several times, so it must keep all memory in the state.
        steps : int
            How far to look ahead, up to `max_horizon`.
        forecast : dict by name, optional
            The inputs that no controller drives. Each is one value to hold, one value a step, or a
            `Zonotope` for a range.
        offset : (n_u,) or dict by name, optional
            How far each forecast may be off, by one unknown amount that stays the same.

        Returns
        -------
        Tube
            The sets of the outputs, (steps, n_y), with those of the inputs as `tube.inputs`.
            `tube.behaviour` is "settled", "unsettled", "saturated", "oscillating" or "unstable".
            An unstable loop has no guarantee. The envelope is unbounded.

        Raises
        ------
        InputError
            If an input has no controller and no forecast, or has both; if the log is too short for
            `steps`; or if the predictor was not trained on one plant's log.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> history = pd.read_csv("examples/heater/history.csv")
        >>> pid = zonoreach.PID(5, 0.3, setpoint=45, bounds=(0, 100), output="T1", input="Q1")
        >>> tube = predictor.closed_loop(history, history, pid, 200, forecast={"Q2": 40})
        >>> tube.behaviour, round(tube.center[-1, 0])
        ('settled', 45)
        """
        return self.loop(outputs, inputs, controller, steps, forecast, offset).tube

    def loop(
        self, outputs: Sets, inputs: Sets, controller: Any, steps: int, forecast: Any, offset: Any
    ) -> Loop:
        """Check the arguments of `closed_loop`, and return its question without running it."""
        _check_count(steps, "steps")
        steps = int(steps)
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        query = self._one_history(outputs, inputs, "A closed loop")
        replayer = replayer_for(self, query, steps, "a controller")
        wiring = self.wiring(controller, forecast, query.inputs.center[-1], steps)
        if offset is not None:
            wiring = wiring.with_offset(self.offset_radii(offset))
        sensor_objection = frozen_sensor(self, outputs, inputs)
        return Loop(replayer, wiring, query, self.readings(query), sensor_objection)

    @np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
    def simulate(self, outputs: Sets, inputs: Sets | None, plan: Sets) -> Array:
        """Run the model freely over a plan of any length, without a tube or a guarantee.

        Parameters
        ----------
        outputs, inputs : (..., rows, n_y) and (..., rows, n_u)
            The history, oldest first. The last `order` rows are read.
        plan : (..., steps, n_u)
            The inputs from the next sample on. Without inputs, its shape is (steps, 0).

        Returns
        -------
        (..., steps, n_y)
            The predicted outputs, in the data's units. An angle goes on without wrapping.

        Raises
        ------
        InputError
            If shapes or names do not fit, a value is a range, or the predictor is for ensembles.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> history = pd.read_csv("examples/heater/history.csv")
        >>> predictor.simulate(history, history, [[80, 40]] * 300).shape
        (300, 2)
        """
        if not self.measured:
            raise InputError("A free run needs a predictor that was trained with query=measured.")
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        plan = labelled.plan(plan, self.layout)
        query = Query.of(outputs, inputs, plan, self.dimensions, any_horizon=True)
        if not query.is_measured:
            raise InputError("A free run takes no ranges. For those, use predict().")
        return free_run(self, self.unwrapped(query))

    def linearize(self, outputs: Sets, inputs: Sets, states: int | None = None) -> StateSpace:
        """Linearise the model about a history, with its last inputs held. It has no guarantee.

        Parameters
        ----------
        outputs, inputs : (rows, n_y) and (rows, n_u)
            One history without ranges, oldest first.
        states : int, optional
            The most states to keep, by balanced truncation. By default the state is the history.

        Returns
        -------
        scipy.signal.StateSpace
            A discrete system from deviations of the inputs to deviations of the outputs, in the
            data's units. Its `dt` is the log's period, or 1 if that is not known.

        Raises
        ------
        InputError
            If the history does not fit, or the predictor was not trained on one plant's log.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> history = pd.read_csv("examples/heater/history.csv")
        >>> system = predictor.linearize(history, history, states=4)
        >>> system.B.shape, system.dt
        ((4, 2), 10.0)
        """
        if states is not None:
            _check_count(states, "states")
        replay = self.require_replay("a linearisation")
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        query = self._one_history(outputs, inputs, "A linearisation")
        history = np.hstack([query.outputs.center, query.inputs.center])
        return state_space(replay, history, self.layout.period or 1.0, states)

    def objection(self, query: Query) -> str:
        """Return why the calibrated tube of `query` has no guarantee, or "" if it has one."""
        without_envelope = replace(self, envelope=NoEnvelope("it was not asked for"))
        tube = without_envelope(query)
        return tube.note if tube.guarantee == Guarantee.NONE else ""

    # Changed copies, and saving

    def recalibrate(
        self,
        windows: Runs | None = None,
        *,
        delta: float | None = None,
        mode: str | None = None,
        confidence: float | None = None,
        exchangeable: bool = False,
        query: Query | None = None,
    ) -> Predictor:
        """Calibrate the same model again, under another rule or on new data.

        Parameters
        ----------
        windows : Runs of shape (count, order + horizon, ·), optional
            Data that the model has never seen, in the order of their recording. Without them, the
            stored scores are used again.
        delta : float, optional
            The share of outcomes that a tube may miss. Like the next two, it stays if not given.
        mode : {"per_step", "joint", "pac"}, optional
            Whether δ is for each step, for whole runs, or for each step with a `confidence`.
        confidence : float, optional
            With "pac", the probability over the calibration data that the coverage is reached.
        exchangeable : bool
            Set it only if each window is from a run of its own.
        query : Query, optional
            For an ensemble predictor, the query that the runs share. By default the stored one.

        Returns
        -------
        Predictor
            A new predictor. Its envelope loses its guarantee if the windows contradict its bound.

        Raises
        ------
        InputError
            If the data are too few for `delta`, have the wrong shape, repeat the training rows, or
            overlap although they are called exchangeable.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> later = pd.read_csv("examples/heater/later.csv")
        >>> runs = zonoreach.Runs(later[["Q1", "Q2"]].to_numpy(), later[["T1", "T2"]].to_numpy())
        >>> windows = runs.windows(predictor.order + predictor.horizon)
        >>> predictor.recalibrate(windows, delta=0.01).delta
        0.01
        """
        rule = self.rule(delta, mode, confidence)
        if query is not None and (windows is None or self.measured):
            raise InputError("A query has no effect without the runs of an ensemble under it.")
        if windows is None:
            return replace(self, evidence=recalibration.under_rule(self.evidence, rule))
        if not isinstance(windows, Runs):
            raise InputError("windows must be Runs, as from Runs(inputs, outputs).windows(rows).")

        evidence = recalibration.on_windows(self, windows, rule, exchangeable, query)
        gaps = self.gaps and self.gaps.joined(InputGaps.fit(windows.stitched().inputs))
        stretches = windows.stretches()
        replay = recalibration.replay_on(self, stretches)
        new_sensors = Sensors.fit(stretches, self.whole_turns, self.linear.first_radius)
        sensors = self.sensors.with_ends_of(new_sensors)
        renewed = replace(self, evidence=evidence, gaps=gaps, replay=replay, sensors=sensors)
        return renewed.checked(windows)

    def checked(self, windows: Runs | Windows) -> Predictor:
        """Return a copy whose envelope has lost its guarantee if `windows` contradict its bound."""
        stream = windows if isinstance(windows, Windows) else Windows.of(windows)
        if self.turns is not None:
            stream = stream.unwrapped(self.turns)
        return replace(self, envelope=self.envelope.tried(stream, self.model))

    def with_disturbances(self, names: Columns | None) -> Predictor:
        """Return a copy in which nobody chooses just these inputs. None changes nothing."""
        if names is None:
            return self
        return replace(self, layout=with_disturbances(self.layout, names, "disturbances"))

    def save(self, folder: str | Path) -> None:
        """Write the predictor into a folder, from which `load` reads it.

        Parameters
        ----------
        folder : str or Path
            It is made if it is missing. A predictor that is already there is replaced atomically.

        Examples
        --------
        >>> import zonoreach
        >>> zonoreach.load("outputs/heater").recalibrate(delta=0.1).save("outputs/heater-loose")
        >>> zonoreach.load("outputs/heater-loose").delta
        0.1
        """
        stored.write(folder, self)

    # What it was trained for

    def __repr__(self) -> str:
        inputs = listed(self.layout.inputs, 6) or "no inputs"
        return (
            f"Predictor of {listed(self.layout.outputs, 6)} from {inputs}\n"
            f"  model: {answered_by(self.model)}, on {counted(self.order, 'row')} of history\n"
            f"  horizon: {self.horizon} calibrated, {self.max_horizon:,} at most\n"
            f"  guarantee: {self.claim.guarantee}, at delta={self.delta:g}"
        )

    @property
    def order(self) -> int:
        """The rows of history that the model reads."""
        return self.dimensions.order

    @property
    def horizon(self) -> int:
        """The steps for which it was trained and calibrated."""
        return self.dimensions.horizon

    @property
    def max_horizon(self) -> int:
        """The rows of the longest plan that it answers."""
        return max(self.horizon, 0 if self.replay is None else self.replay.longest)

    @property
    def delta(self) -> float:
        """The share of outcomes that a calibrated tube may miss."""
        return self.evidence.calibration.rule.delta

    @property
    def claim(self) -> Claim:
        """The strongest claim that a calibrated tube can earn."""
        objection = self.layout.objection
        return Claim.nothing(objection) if objection else self.evidence.claim

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the outputs, and then those of the inputs."""
        return (*self.layout.outputs, *self.layout.inputs)

    @property
    def whole_turns(self) -> Array:
        """A whole turn of each output that is an angle, and 0 for the others, (n_y,)."""
        return np.zeros(self.dimensions.n_y) if self.turns is None else self.turns

    @property
    def fleet(self) -> bool:
        """Whether it was trained on many plants, and learns from a history which one is meant."""
        return isinstance(self.model, FleetModel)

    @property
    def residuals(self) -> Array | None:
        """The one-step errors on held-out rows of its log, (rows, n_y). None if it keeps none."""
        replay = self.replay
        return None if replay is None else replay.residuals * replay.units.output_spread

    def rule(
        self, delta: float | None = None, mode: str | None = None, confidence: float | None = None
    ) -> Rule:
        """Return the calibration rule, with the given settings in place of its own."""
        rule = self.evidence.calibration.rule
        if confidence is not None and (mode or rule.mode) != "pac":
            raise InputError("A confidence has no effect unless the calibration is pac.")
        return Rule(
            rule.delta if delta is None else delta,
            rule.mode if mode is None else mode,
            rule.confidence if confidence is None else confidence,
            rule.score,
        )

    def in_words(self, inputs: Any) -> dict[str, list[Any]]:
        """Return a sample or a plan by the log's columns, with their words for the 0s and 1s."""
        rows = np.atleast_2d(finite(inputs, "inputs"))
        if rows.shape[1:] != (self.dimensions.n_u,):
            raise InputError(f"Each row needs {listed(self.layout.inputs)}; got {rows.shape}.")
        return spelt(rows, self.layout)

    # The steps of an answer, which planning, evaluation and export also take one by one

    def unwrapped(self, query: Query) -> Query:
        """Return the query with its angles continued back from their last reading."""
        if self.turns is None:
            return query
        center = unwrapped(query.outputs.center, self.turns, anchor=-1)
        return replace(query, outputs=Zonotope(center, query.outputs.generators))

    def padded(self, query: Query) -> Query:
        """Hold the plan's last inputs up to the trained horizon. No causal model reads those."""
        plan = query.plan
        missing_rows = self.horizon - plan.shape[-1]
        if not missing_rows:
            return query
        last = Zonotope.point(plan.center[..., -1:, :]) if self.measured else plan[..., -1:]
        padding = last.broadcast_to((*query.shape, missing_rows))
        joint_plan = query.joint_plan and query.joint_plan.product(padding.flatten())
        plan = Zonotope.concatenate([plan, padding], axis=-1)
        return replace(query, plan=plan, joint_plan=joint_plan)

    def has_ranges(self, query: Query) -> bool:
        """Return whether the query's sets stand for all the measured queries within them."""
        return self.measured and not query.is_measured

    def answer(self, query: Query) -> Enclosure:
        """Return the kept model's uncalibrated sets. With ranges it takes one query, no batch."""
        if self.has_ranges(query):
            enclosure = self.model.enclose(query)
            return replace(enclosure, sets=enclosure.sets.scaled(ROUNDING))
        if self.evidence.separate_runs:
            return Enclosure.of(self.model.sets(query, inflation(self.evidence.calibration)))
        return Enclosure.of(self.model.sets(query))

    def calibration(self, steps: int) -> Calibration:
        """Return the calibration of the first `steps` steps. Fewer give a narrower joint tube."""
        if steps not in self._calibrations:
            self._calibrations[steps] = self.evidence.calibration.first(steps)
        return self._calibrations[steps]

    def transformer_tube(self, query: Query) -> Tube:
        """Return the kept model's calibrated tube, without testing the query against the data."""
        evidence = self.evidence
        answer = self.answer(self.unwrapped(query))
        return evidence.tube(answer, evidence.calibration, separate_runs=evidence.separate_runs)

    def linear_tube(self, query: Query) -> Tube:
        """Return the linear baseline's calibrated tube, without testing the query."""
        sets = self.linear.sets(self.unwrapped(query))
        return self.evidence.tube(Enclosure.of(sets), self.evidence.linear)

    def envelope_tube(self, query: Query) -> Tube:
        """Return the envelope, without testing the query."""
        query = self.unwrapped(query)
        if self.has_ranges(query):
            return self.envelope.tube(query, self.answer(query))
        return self.envelope.tube(query, Enclosure.of(self.model.sets(query)))

    def objections(self, query: Query, forecast: Prediction) -> tuple[str, str]:
        """Return why the query is unlike the calibration data, and why it fails `basic_checks`."""
        unlike_data = domain_objection(self.evidence.domain, self.layout, query, forecast)
        return unlike_data, first_cause(self.basic_checks(query, forecast))

    def basic_checks(self, query: Query, forecast: Prediction) -> Iterator[Check]:
        """Yield the tests that even an envelope with a given bound needs."""
        yield from failed_reading_checks(query, self._failed_readings)
        yield from self.sensors.checks(query.outputs.center, self.names)
        yield from input_checks(self.layout, self.gaps, query, forecast)

    def objection_along(self, query: Query, forecast: Prediction) -> str:
        """Return the objection to windows along a predicted run, whose rows no sensor has read."""
        unlike_data = domain_objection(self.evidence.domain, self.layout, query, forecast)
        return unlike_data or first_cause(input_checks(self.layout, self.gaps, query, forecast))

    def range_objection(self, query: Query, path: Zonotope, *, gaps: bool = True) -> str:
        """Return why a plan of any length, or its outputs `path`, leave the data's range, or ""."""
        prediction = Prediction(self.names, path, path.shape[-1])
        if objection := out_of_range_objection(self.evidence.domain, query, prediction):
            return objection
        return first_cause(input_checks(self.layout, self.gaps, query, prediction)) if gaps else ""

    def readings(self, query: Query) -> Readings:
        """Return how limits are to read the tubes that follow the query's history."""
        return self.readings_after(query.outputs.center[..., -1, :])

    def readings_after(self, last: Array) -> Readings:
        """Return how limits are to read the tubes that follow the outputs `last`, (..., n_y)."""
        sensors = self.sensors
        return Readings(self.layout.outputs, last, sensors.ends, self.whole_turns, sensors.wraps)

    def require_replay(self, question: str, steps: int = 1) -> Replay:
        """Return the replay, or raise an `InputError` that says why `question` has no answer."""
        if self.fleet:
            raise InputError(
                f"A fleet's predictor answers plans of up to {self.horizon} rows, and not "
                f"{question}: {self.order} rows of a plant do not show its slow responses and "
                "loads. Train with a longer horizon, or on that plant's own log with fleet=false."
            )
        if self.replay is None:
            raise InputError(
                f"This predictor answers plans of up to {self.horizon} rows, and not {question}: "
                "it was trained on simulated runs or by an earlier release, and keeps no residuals "
                "of a log. Train it on a log again, or for a plan, with a longer horizon."
            )
        if steps > MOST_STEPS:
            raise InputError(f"The limit is {MOST_STEPS:,} steps; got {steps:,}. Ask for fewer.")
        if steps > max(self.replay.longest, 1):
            raise InputError(
                f"This predictor's log is long enough for {self.replay.longest:,} steps, and not "
                f"for {steps:,}. Ask for fewer, or give a log with longer unbroken stretches."
            )
        return self.replay

    def wiring(self, controller: Any, forecast: Any, last: Array, steps: int) -> Wiring:
        """Connect each input of a loop to a controller or a forecast, after the inputs `last`."""
        forecast = labelled.from_words(forecast, self.layout, "the forecast")
        wiring = Wiring.of(controller, forecast, self.layout, self.constant, last, steps)
        driven = (self.layout.inputs[place] for place in wiring.driven)
        if disturbances := [name for name in driven if name in self.layout.disturbances]:
            raise InputError(
                f"No controller can drive the disturbance {listed(disturbances)}. Give it a "
                "forecast: one value to hold, or one for each step."
            )
        if self.turns is None:
            return wiring
        return replace(wiring, sensors=partial(self.sensors.read, turns=self.turns))

    def offset_radii(self, offset: Any) -> Array:
        """Convert an offset as users give it to one radius an input, (n_u,)."""
        if not self.measured:
            raise InputError("An offset needs a predictor that was trained with query=measured.")
        given = labelled.some_by_name(offset, self.layout.inputs, "the offset")
        if isinstance(given, list):
            given = [0.0 if radius is None else radius for radius in given]
        radii = np.atleast_1d(finite(given, "offset"))
        if radii.shape != (self.dimensions.n_u,) or (radii < 0).any():
            raise InputError(
                f"offset needs a radius of 0 or more for each of {listed(self.layout.inputs)}, or "
                f"a dict by name; got {offset!r}."
            )
        return radii

    def _one_history(self, outputs: Sets, inputs: Sets | None, question: str) -> Query:
        """Return a query that holds one exact history. Its plan is a placeholder."""
        plan = np.zeros((self.horizon, self.dimensions.n_u))
        query = self.unwrapped(Query.of(outputs, inputs, plan, self.dimensions))
        if query.shape or not query.is_measured:
            raise InputError(f"{question} starts from one history, without ranges.")
        return query

    @cached_property
    def _calibrations(self) -> dict[int, Calibration]:
        return {self.horizon: self.evidence.calibration}

    @cached_property
    def _failed_readings(self) -> list[float]:
        return ReadOptions(missing=self.layout.missing).sentinels


def load(folder: str | Path, *, trust: bool = False) -> Predictor:
    """Load a saved predictor, of this release or of an earlier one.

    Parameters
    ----------
    folder : str or Path
        The folder that `Predictor.save` wrote, or the run folder around it.
    trust : bool
        Allow a predictor that was calibrated with a score of your own. Its answers import and run
        that code.

    Returns
    -------
    Predictor

    Raises
    ------
    InputError
        If the folder holds no predictor, is damaged, has a newer format, or needs `trust`.

    Examples
    --------
    >>> import zonoreach
    >>> zonoreach.load("outputs/heater").layout.outputs
    ('T1', 'T2')
    """
    return stored.read(folder, Predictor, trust=trust)


def _check_count(count: int, name: str) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {count!r}.")
