"""The calibrated predictor: what is saved, loaded and asked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.conformal import Rule
from zonoreach.data import labelled
from zonoreach.data.logs.names import counted, listed
from zonoreach.data.logs.words import spelt
from zonoreach.data.query import Query, Sets
from zonoreach.data.runs import Runs, Windows
from zonoreach.data.signals import Columns, with_disturbances
from zonoreach.errors import InputError
from zonoreach.models.answering import answered_by
from zonoreach.predictor import recalibration
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.controllers.wiring import Wiring
from zonoreach.predictor.free_run import free_run
from zonoreach.predictor.frozen import frozen_sensor
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.linearised import state_space
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.replayed import long_plan
from zonoreach.predictor.replayer import replayer_for
from zonoreach.predictor.stored import folder as stored
from zonoreach.reach.bounding import NoEnvelope
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.readings import Readings
from zonoreach.reach.tube import Tube

if TYPE_CHECKING:
    from scipy.signal import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(Calibrated):
    """Answers a history and a plan, or a controller, with a calibrated tube and an envelope."""

    def __repr__(self) -> str:
        inputs = listed(self.layout.inputs, 6) or "no inputs"
        return (
            f"Predictor of {listed(self.layout.outputs, 6)} from {inputs}\n"
            f"  model: {answered_by(self.model)}, on {counted(self.order, 'row')} of history\n"
            f"  horizon: {self.horizon} calibrated, {self.max_horizon:,} at most\n"
            f"  guarantee: {self.claim.guarantee}, at delta={self.delta:g}"
        )

    @property
    def max_horizon(self) -> int:
        """The longest plan that it answers."""
        return max(self.horizon, 0 if self.replay is None else self.replay.longest)

    @property
    def residuals(self) -> Array | None:
        """The one-step errors on held-out rows of its log, (rows, n_y). None if it keeps none."""
        replay = self.replay
        return None if replay is None else replay.residuals * replay.units.output_spread

    def predict(
        self,
        outputs: Sets,
        inputs: Sets | None = None,
        plan: Sets | None = None,
        *,
        offset: Any = None,
        tight: bool = False,
    ) -> Tube:
        """The tube for outputs (..., rows, n_y), inputs (..., rows, n_u) and a plan (..., N, n_u).

        Each may be an array or zonotopes. History is oldest first. Row i of the plan is applied at
        the step of row i of the tube. Each input may also be off by its `offset`, the same at every
        step. `tight` narrows a linear envelope by LPs, at many times the cost.
        """
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        plan = labelled.plan(plan, self.layout)
        query = Query.of(outputs, inputs, plan, self.dimensions, any_horizon=True)
        if offset is not None:
            query = query.with_offset(self.offset_radii(offset))
        return self._unless_frozen(self(query, tight=tight), outputs, inputs)

    @np.errstate(over="ignore", invalid="ignore")  # a query that overflows gets no guarantee
    def __call__(self, query: Query, *, tight: bool = False) -> Tube:
        if not isinstance(query, Query):
            raise InputError("A predictor is called with a Query. For arrays, use predict().")
        steps = query.dimensions.horizon
        query.require(replace(self.dimensions, horizon=steps))
        query = self.unwrapped(query)
        if query.shape and (steps > self.horizon or self.has_ranges(query)):
            tubes = [self._answered(query[index], tight) for index in np.ndindex(query.shape)]
            return Tube.stack(tubes, query.shape).read_as(self.readings(query))
        return self._answered(query, tight).read_as(self.readings(query))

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
        """The tube of the next `steps` outputs under `controller`. Its `inputs` is that of those.

        A controller is a function (outputs, state) -> (inputs, state) over a batch, a `PID`, an
        `OnOff`, a discrete linear system, or a list of them. `forecast` gives the other inputs: by
        name as values, or as a zonotope for a range. Each may also be off by its `offset`.
        """
        return self.loop(outputs, inputs, controller, steps, forecast, offset).tube

    def loop(
        self, outputs: Sets, inputs: Sets, controller: Any, steps: int, forecast: Any, offset: Any
    ) -> Loop:
        """The question of `closed_loop`, checked but not yet run."""
        _check_count(steps, "steps")
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        query = self._one_history(outputs, inputs, "A closed loop")
        replayer = replayer_for(self, query, int(steps), "a controller")
        wiring = self.wiring(controller, forecast, query.inputs.center[-1], int(steps))
        if offset is not None:
            wiring = wiring.with_offset(self.offset_radii(offset))
        frozen = frozen_sensor(self, outputs, inputs)
        return Loop(replayer, wiring, query, self.readings(query), frozen)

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
        """The model about this history, as a discrete system from changes of inputs to outputs.

        It is in the data's units, with the log's period as its `dt`, or 1. It has no guarantee.
        Its state is the history, unless balanced truncation is to keep at most so many `states`.
        """
        if states is not None:
            _check_count(states, "states")
        replay = self.require_replay("a linearisation")
        outputs, inputs = labelled.history(outputs, inputs, self.layout, self.order)
        query = self._one_history(outputs, inputs, "A linearisation")
        history = np.hstack([query.outputs.center, query.inputs.center])
        return state_space(replay, history, self.layout.period or 1.0, states)

    def wiring(self, controller: Any, forecast: Any, last: Array, steps: int) -> Wiring:
        """Where each input of a loop comes from, after the inputs `last`."""
        forecast = labelled.from_words(forecast, self.layout, "the forecast")
        wiring = Wiring.of(controller, forecast, self.layout, self.constant, last, steps)
        driven = (self.layout.inputs[place] for place in wiring.driven)
        if wrong := [name for name in driven if name in self.layout.disturbances]:
            raise InputError(
                f"No controller can drive the disturbance {listed(wrong)}. Give it a forecast: one "
                "value to hold, or one for each step."
            )
        if self.turns is None:
            return wiring
        return replace(wiring, sensors=partial(self.sensors.read, turns=self.turns))

    def with_disturbances(self, names: Columns | None) -> Predictor:
        """The same, with just these inputs as those that nobody chooses. None changes nothing."""
        if names is None:
            return self
        return replace(self, layout=with_disturbances(self.layout, names, "disturbances"))

    def in_words(self, inputs: Any) -> dict[str, list[Any]]:
        """One sample or a plan by the log's columns, with their words in place of 0s and 1s."""
        rows = np.atleast_2d(finite(inputs, "inputs"))
        if rows.shape[1:] != (self.dimensions.n_u,):
            raise InputError(f"Each row needs {listed(self.layout.inputs)}; got {rows.shape}.")
        return spelt(rows, self.layout)

    def readings(self, query: Query) -> Readings:
        """How limits are to read the tubes that follow this history."""
        return self.readings_after(query.outputs.center[..., -1, :])

    def readings_after(self, last: Array) -> Readings:
        sensors = self.sensors
        return Readings(self.layout.outputs, last, sensors.ends, self.whole_turns, sensors.wraps)

    def objection(self, query: Query) -> str:
        """Why the calibrated tube of `query` has no guarantee, or ""."""
        tube = replace(self, envelope=NoEnvelope("it was not asked for"))(query)
        return tube.note if tube.guarantee == Guarantee.NONE else ""

    def rule(
        self, delta: float | None = None, mode: str | None = None, confidence: float | None = None
    ) -> Rule:
        """The calibration rule, with whatever is given changed."""
        rule = self.evidence.calibration.rule
        if confidence is not None and (mode or rule.mode) != "pac":
            raise InputError("A confidence has no effect unless the calibration is pac.")
        return Rule(
            rule.delta if delta is None else delta,
            rule.mode if mode is None else mode,
            rule.confidence if confidence is None else confidence,
            rule.score,
        )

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
        """The same network under another rule, or calibrated on `windows` that it has never seen.

        `windows` is (count, order + horizon, ·), oldest first. Set `exchangeable` only if each is
        from a run of its own. For an ensemble predictor they are runs under `query`, by default the
        stored one.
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
        sensors = recalibration.sensors_on(self, stretches)
        renewed = replace(self, evidence=evidence, gaps=gaps, replay=replay, sensors=sensors)
        return renewed.checked(windows)

    def checked(self, windows: Runs | Windows) -> Predictor:
        """The same predictor, without the envelope's guarantee if `windows` contradict it."""
        stream = windows if isinstance(windows, Windows) else Windows.of(windows)
        stream = stream if self.turns is None else stream.unwrapped(self.turns)
        return replace(self, envelope=self.envelope.tried(stream, self.model))

    def save(self, folder: str | Path) -> None:
        """Write the predictor into `folder`, atomically."""
        stored.write(folder, self)

    def _one_history(self, outputs: Sets, inputs: Sets | None, question: str) -> Query:
        plan = np.zeros((self.horizon, self.dimensions.n_u))
        query = self.unwrapped(Query.of(outputs, inputs, plan, self.dimensions))
        if query.shape or not query.is_measured:
            raise InputError(f"{question} starts from one history, without ranges.")
        return query

    def _answered(self, query: Query, tight: bool) -> Tube:
        if query.dimensions.horizon > self.horizon:
            return long_plan(self, query)
        return self.within_horizon(query, tight=tight)

    def offset_radii(self, offset: Any) -> Array:
        """An offset as users give it, as one radius an input."""
        if not self.measured:
            raise InputError("An offset needs a predictor that was trained with query=measured.")
        given = labelled.some_by_name(offset, self.layout.inputs, "the offset")
        if isinstance(given, list):
            given = [0.0 if size is None else size for size in given]
        sizes = np.atleast_1d(finite(given, "offset"))
        if sizes.shape != (self.dimensions.n_u,) or (sizes < 0).any():
            raise InputError(
                f"offset needs a radius of 0 or more for each of {listed(self.layout.inputs)}, or "
                f"a dict by name; got {offset!r}."
            )
        return sizes

    def _unless_frozen(self, tube: Tube, outputs: Sets, inputs: Sets | None) -> Tube:
        """A query keeps only its last rows, and a frozen sensor may show only in more."""
        if not (cause := frozen_sensor(self, outputs, inputs)):
            return tube
        envelope = tube.envelope and tube.envelope.unearned(cause)
        return replace(tube.unearned(cause), envelope=envelope)


def _check_count(count: int, name: str) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise InputError(f"{name} must be a whole number of at least 1; got {count!r}.")


def load(folder: str | Path, *, trust: bool = False) -> Predictor:
    """The predictor in `folder`, which may also be the run folder around it.

    One that was calibrated with a score of your own runs that code, and loads only with `trust`.
    """
    return stored.read(folder, Predictor, trust=trust)
