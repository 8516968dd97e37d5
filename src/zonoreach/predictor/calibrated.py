"""A predictor's parts, and its answer to a query of up to the trained horizon."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal import Calibration
from zonoreach.data.logs.records import Layout, ReadOptions
from zonoreach.data.logs.words import places_of
from zonoreach.data.query import Dimensions, Query
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.replay import MOST_STEPS, Replay
from zonoreach.models.protocols import Enclosure, Model
from zonoreach.predictor.domain import Check, Forecast, first_cause, range_checks
from zonoreach.predictor.evidence import Evidence, Resized
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.scoring import inflation
from zonoreach.predictor.sensors import Sensors
from zonoreach.reach.bounding import Bounding
from zonoreach.reach.claim import Claim
from zonoreach.reach.explosion import explained_calibrated, explained_envelope
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope

ROUNDING = 1 + 1e-9  # on the sets around ranges, so that they hold a corner's own to the last digit


@dataclass(frozen=True, eq=False)
class Calibrated:
    dimensions: Dimensions
    layout: Layout  # the names of the inputs and outputs
    constant: dict[str, float]  # inputs that never moved
    measured: bool  # trained on measured queries, not on ensembles
    feedthrough: bool
    model: Model
    linear: LinearModel  # the baseline
    evidence: Evidence
    envelope: Bounding
    sensors: Sensors
    gaps: InputGaps | None = None  # None: the plant is taken as linear between the logged inputs
    turns: Array | None = None  # (n_y,): a whole turn of each output that is an angle, or 0
    replay: Replay | None = None  # of a log, for longer horizons and controllers

    @property
    def order(self) -> int:
        return self.dimensions.order

    @property
    def horizon(self) -> int:
        return self.dimensions.horizon

    @property
    def delta(self) -> float:
        return self.evidence.calibration.rule.delta

    @property
    def claim(self) -> Claim:
        """The most that a calibrated tube can earn."""
        objection = self.layout.objection
        return Claim.nothing(objection) if objection else self.evidence.claim

    @property
    def names(self) -> tuple[str, ...]:
        """The outputs, then the inputs."""
        return (*self.layout.outputs, *self.layout.inputs)

    @property
    def whole_turns(self) -> Array:
        """A whole turn of each output that is an angle, and 0 for the others."""
        return np.zeros(self.dimensions.n_y) if self.turns is None else self.turns

    @property
    def fleet(self) -> bool:
        """Whether it was trained on many plants, and learns from a history which one is meant."""
        return isinstance(self.model, FleetModel)

    def require_replay(self, question: str, steps: int = 1) -> Replay:
        """The one-step model and its residuals. `question` is what a refusal calls their use."""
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

    def unwrapped(self, query: Query) -> Query:
        """The query with its angles continued back from their last reading."""
        if self.turns is None:
            return query
        center = unwrapped(query.outputs.center, self.turns, anchor=-1)
        return replace(query, outputs=Zonotope(center, query.outputs.generators))

    def has_ranges(self, query: Query) -> bool:
        """Whether its sets stand for all the measured queries within them."""
        return self.measured and not query.is_measured

    def answer(self, query: Query) -> Enclosure:
        """The kept model's sets, before they are calibrated. Ranges come one query at a time."""
        if self.has_ranges(query):
            found = self.model.enclose(query)
            return replace(found, sets=found.sets.scaled(ROUNDING))
        if self.evidence.separate_runs:
            return Enclosure.of(self.model.sets(query, inflation(self.evidence.calibration)))
        return Enclosure.of(self.model.sets(query))

    def transformer_tube(self, query: Query) -> Tube:
        """The calibrated tube for queries known to be like the calibration's. It checks nothing."""
        answer = self.answer(self.unwrapped(query))
        return self.evidence.tube(
            answer, self.evidence.calibration, separate_runs=self.evidence.separate_runs
        )

    def linear_tube(self, query: Query) -> Tube:
        """The same for the least-squares baseline."""
        sets = self.linear.sets(self.unwrapped(query))
        return self.evidence.tube(Enclosure.of(sets), self.evidence.linear)

    def envelope_tube(self, query: Query) -> Tube:
        """The same for the envelope."""
        query = self.unwrapped(query)
        if self.has_ranges(query):
            return self.envelope.tube(query, self.answer(query))
        return self.envelope.tube(query, Enclosure.of(self.model.sets(query)))

    def within_horizon(
        self, query: Query, *, tight: bool = False, answer: Enclosure | None = None
    ) -> Tube:
        """Both tubes, each with the guarantee that the query leaves it.

        A caller who has the `answer` to the padded query already may hand it in.
        """
        steps, query = query.dimensions.horizon, self.padded(query)
        answer, calibration = answer or self.answer(query), self.calibration(steps)
        asked = answer if steps == self.horizon else answer.first(steps)
        tube = self.evidence.tube(asked, calibration, separate_runs=self.evidence.separate_runs)
        forecast = Forecast(self.names, answer.path, steps)
        if steps < self.horizon and not self.model.causal:
            tube = tube.unearned(f"its network reads ahead, so a plan needs {self.horizon} rows")
        if self.has_ranges(query):
            single = Resized(asked, calibration.score).unswept(calibration.thresholds)
            forecast = replace(forecast, radius=single.radius, slopes=answer.slopes)

        envelope, (unlike, unsound) = self.envelope, self.objections(query, forecast)
        if objection := "; and ".join(filter(None, (unlike, unsound))):
            tube = tube.unearned(objection)
            # An estimated bound, too, speaks only for data like those that it has been tried on.
            if not envelope.status.objection and (unsound or not envelope.status.given):
                envelope = envelope.refuted(objection)
        around, extent = envelope.tube(query, answer, tight=tight), self.evidence.domain.extent
        around = explained_envelope(around, extent, self.envelope.bound)
        if steps < self.horizon:
            around = replace(around, sets=around.sets[..., :steps])
        tube = explained_calibrated(tube, extent, asked)
        return replace(tube, envelope=around, sources=self.evidence.domain.sources)

    def padded(self, query: Query) -> Query:
        """With its last inputs held up to the trained horizon. No causal model reads those."""
        plan, tied = query.plan, query.joint_plan
        if not (missing := self.horizon - plan.shape[-1]):
            return query
        last = Zonotope.point(plan.center[..., -1:, :]) if self.measured else plan[..., -1:]
        rest = last.broadcast_to((*query.shape, missing))
        tied = tied and tied.product(rest.flatten())
        return replace(query, plan=Zonotope.concatenate([plan, rest], axis=-1), joint_plan=tied)

    def calibration(self, steps: int) -> Calibration:
        """For a plan of up to the trained horizon. A shorter one has a narrower joint tube."""
        if steps not in self._calibrations:
            self._calibrations[steps] = self.evidence.calibration.first(steps)
        return self._calibrations[steps]

    @cached_property
    def _calibrations(self) -> dict[int, Calibration]:
        return {self.horizon: self.evidence.calibration}

    def objections(self, query: Query, forecast: Forecast) -> tuple[str, str]:
        """Why calibration says nothing about the query, and why no residual bound does; or ""."""
        return self._unlike(query, forecast), first_cause(self.basic_checks(query, forecast))

    def objection_along(self, query: Query, forecast: Forecast) -> str:
        """The same for windows along a predicted run, whose rows no sensor has read."""
        if unlike := self._unlike(query, forecast):
            return unlike
        return first_cause(self._input_checks(query, forecast))

    def range_objection(self, query: Query, path: Zonotope, *, gaps: bool = True) -> str:
        """Why the ranges of a plan of any length, or of its outputs, leave the data; or ""."""
        forecast = Forecast(self.names, path, path.shape[-1])
        if unlike := first_cause(range_checks(self.evidence.domain.allowed, query, forecast)):
            return f"the query is unlike the calibrated ones: {unlike}"
        return first_cause(self._input_checks(query, forecast)) if gaps else ""

    def basic_checks(self, query: Query, forecast: Forecast) -> Iterator[Check]:
        """The tests that even an envelope with a given bound needs."""
        for value in self._failed_readings:
            cause = f"the query holds {value:g}, which data.missing names as a failed reading"
            for sets in (query.outputs, query.inputs):
                yield Check(sets.center != value, partial(str, cause))
        yield from self.sensors.checks(query.outputs.center, self.names)
        yield from self._input_checks(query, forecast)

    def _input_checks(self, query: Query, forecast: Forecast) -> Iterator[Check]:
        """Whether the log holds readings, and the inputs have settings that it knows."""
        if objection := self.layout.objection:
            yield Check(np.array([False]), partial(str, objection))
        if self.gaps is not None:
            yield from self.gaps.checks(query, forecast)
        for column in (name for name, words in self.layout.words.items() if words[2:]):
            places = places_of(column, self.layout)
            cause = partial(str, f'the query gives "{column}" several words at once')
            for sets in (query.inputs, query.plan):
                yield Check(sets.upper[..., places].sum(axis=-1) <= 1, cause)

    def _unlike(self, query: Query, forecast: Forecast) -> str:
        if self.layout.disturbances:
            forecast = replace(forecast, disturbances=self.layout.disturbances)
        cause = first_cause(self.evidence.domain.checks(query, forecast))
        return cause and f"the query is unlike the calibrated ones: {cause}"

    @cached_property
    def _failed_readings(self) -> list[float]:
        return ReadOptions(missing=self.layout.missing).sentinels
