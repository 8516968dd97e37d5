"""One question to a log's replay: its copies, their band, and whether the log supports it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.conformal import JointLevels
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.models.onestep.departures import KINDS
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import ModelSet, Policy, Replay
from zonoreach.predictor.band import Band
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.domain import Forecast
from zonoreach.predictor.uncertainty import cause_of
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Sources, Tube
from zonoreach.sets import Zonotope

_MISSES = 12  # copies that the band leaves out at a step. More make it steadier, and slower
_LEAST_EACH = 3  # copies of a model: fewer would not show its noise, nor carry the stability tests
# The share of the variance between the models. More would answer more, from the prior alone.
_MOST_DISAGREEMENT = 0.9
_LEAST_CASES = 4.0  # independent errors. Fewer would answer more, from a size that is a guess
UNBOUNDED = "the model's outputs grow without bound"


@dataclass(frozen=True, eq=False)
class Scaled:
    """Sets at any factor, of at least `least`, and then swept over a query's ranges."""

    sets: Zonotope
    sweep: Zonotope
    least: Array

    def __call__(self, factors: Array) -> Zonotope:
        return self.sets.scaled(np.maximum(factors, self.least)) + self.sweep


@dataclass(frozen=True, eq=False)
class Course:
    """What a plan or a controller does after one history."""

    rows: Array  # (steps, channels), without noise
    policy: Callable[[], Policy]  # gives it anew, from its initial state
    controlled: bool


class Replayer:
    """Replays one predictor's log over a number of steps, after one history."""

    def __init__(self, predictor: Calibrated, query: Query, steps: int, question: str) -> None:
        """`question` is what a refusal calls it."""
        self.predictor, self.steps = predictor, steps
        self.replay = predictor.require_replay(question, steps)
        self.rule, self.rows = predictor.evidence.calibration.rule, self.replay.rows(steps)
        self.history = np.hstack([query.outputs.center, query.inputs.center])
        self.runs = self.rows // (steps + min(steps, predictor.order))  # stretches side by side
        if self.rows < self.rule.needed:
            raise InputError(
                f"At delta={self.rule.delta}, {question} needs {self.rule.needed:,} held-out rows, "
                f"and the log has given {self.rows:,}. Give a longer log, or raise delta."
            )
        copies = max(_MISSES / max(self.rule.delta, 0.01), 2 * self.rule.needed)
        self.each = max(math.ceil(copies / self.replay.models.count), _LEAST_EACH)

    def disturbances(self) -> Array:
        return self.replay.disturbances(self.steps, self.each)

    def band(self, errors: Array, channels: slice | Indices) -> Band:
        """Around `errors` of these channels."""
        return Band.of(errors, self.rule, 1e-9 * self.replay.units.spread[channels])

    def levels(self, band: Band) -> JointLevels:
        return band.levels(self.rule, self.runs)

    def sources(self, band: Band, levels: JointLevels) -> Sources | None:
        """None if the band has no finite width."""
        sources = band.sources(self.rule, float(levels.thresholds[-1]))
        return sources if math.isfinite(sources.noise) else None

    def output_band(self, rows: Array, center: Array, course: Course) -> Band:
        """Sized by the log's own long runs. Those are plans, so they cannot narrow a loop's."""
        outputs = slice(center.shape[-1])
        band = self.band(rows[:, outputs] - center[..., None, None], outputs)
        if (factors := self.replay.factors) is not None:
            factors = factors.take(range(self.steps), axis=0, mode="clip")
            band = band.resized(np.maximum(factors, 1) if course.controlled else factors)
        if (least := self.predictor.evidence.calibration.least) is None:
            return band
        return replace(
            band, radius=np.maximum(band.radius, least), outline=np.maximum(band.outline, least)
        )

    def tube(self, at: Scaled, each_step: Zonotope, band: Band) -> Tube:
        """With the claim of a replay. Under a joint rule the tube is its own joint one."""
        levels = self.levels(band)
        whole = JointSets(at, levels.thresholds, self._claim(levels, whole=True).note, levels)
        sets = whole.sets if self.rule.mode == "joint" else each_step
        tube = Tube.of(sets, self._claim(levels, whole=False), whole)
        return replace(tube, sources=self.sources(band, levels))

    def objection(self, course: Course, band: Band) -> str:
        """Why the log says too little about this course, or ""."""
        if not (np.isfinite(course.rows).all() and np.isfinite(band.radius).all()):
            return UNBOUNDED
        predictor, n_y = self.predictor, self.predictor.dimensions.n_y
        parts = (*np.hsplit(self.history, [n_y]), course.rows[:, n_y:])
        query, path = Query(*map(Zonotope.point, parts)), Zonotope.point(course.rows[:, :n_y])
        return (
            predictor.range_objection(query, path)
            or self.objection_at(course, np.zeros(1, int))
            or self._disagreement(course, band)
            or self.too_few_cases(band)
        )

    def input_objection(self, course: Course, band: Band, channels: Indices) -> str:
        """The same for the inputs of a loop whose outputs are answered."""
        return "" if np.isfinite(band.radius).all() else UNBOUNDED

    def objection_at(self, course: Course, starts: Indices) -> str:
        """That of the calibrated tubes, if they were asked from these steps of the course on."""
        predictor, n_y = self.predictor, self.predictor.dimensions.n_y
        order, horizon = predictor.order, predictor.horizon
        padding = [course.rows[-1:]] * max(horizon - self.steps, 0)
        table = np.vstack([self.history, course.rows, *padding])
        windows = table[starts[:, None] + np.arange(order + horizon)]
        query = Query.measured(Runs(windows[..., n_y:], windows[..., :n_y]), order)
        path = Zonotope.point(windows[:, order:, :n_y])
        forecast = Forecast(predictor.names, path, min(self.steps, horizon))
        return predictor.objection_along(query, forecast)

    def too_few_cases(self, band: Band) -> str:
        if band.cases.min() >= _LEAST_CASES:
            return ""
        step, output = np.argwhere(band.cases < _LEAST_CASES)[0]
        return (
            f'from step {step + 1} on, the errors of "{self.predictor.names[output]}" last too '
            "long for the log to show their size; ask for fewer steps, or give a longer log"
        )

    def without_envelope(self, tube: Tube, near: Tube | None, cause: str) -> Tube:
        """With an envelope that is the whole space, after the steps of a `near` one."""
        sets = Zonotope.box(np.nan_to_num(tube.center), np.inf)
        if near is not None:
            sets = Zonotope.concatenate([near.sets, sets[near.sets.shape[0] :]])
        return replace(tube, envelope=Tube.of(sets, Claim.nothing(cause)))

    def _disagreement(self, course: Course, band: Band) -> str:
        """An objection if the plausible models are too far apart, with what sets them apart."""
        shares = np.average(band.disagreement, axis=0, weights=np.square(band.radius))
        if shares.max() <= _MOST_DISAGREEMENT:
            return ""
        output, models = int(shares.argmax()), self.replay.models
        assert isinstance(models, Plausible)
        calm = np.zeros((self.steps, len(shares), models.count, 1))

        def outputs(kind: str) -> Array:
            alone = replace(self.replay, models=models.only(kind))
            return alone.run(self.history, course.policy(), calm)[:, output]

        kept = outputs("none")
        moved = {kind: np.square(outputs(kind) - kept).mean() for kind in (*KINDS, "play")}
        kind = max(moved, key=lambda kind: np.nan_to_num(moved[kind], nan=np.inf))
        name = self.predictor.names[output]
        return f'the models that fit the log disagree on "{name}": {cause_of(kind, models)}'

    def _claim(self, levels: JointLevels, *, whole: bool) -> Claim:
        level = self.rule.describe(whole=whole, cases=levels.cases)
        basis = (
            f"aims at {level}; from a replay of the log's residuals, which assumes that the next "
            "ones will be like them"
        )
        claim = Claim.of(Guarantee.APPROXIMATE, basis, *self.predictor.evidence.assumptions)
        if (whole or self.rule.mode == "joint") and self.runs < 1 / self.rule.delta - 1:
            return claim.also(
                f"the log holds only {max(self.runs, 1)} separate run(s) of this length, too few "
                "to show that level, so the band is extrapolated"
            )
        return claim


def replayer_for(predictor: Calibrated, query: Query, steps: int, question: str) -> Replayer:
    """The predictor's own kind: one of an earlier format answers as it did."""
    kind = replayer_class(predictor.require_replay(question).models)
    return kind(predictor, query, steps, question)


def plausible_models(replay: Replay, question: str) -> Plausible:
    """`question` is what a refusal calls their use."""
    if not isinstance(replay.models, Plausible):
        raise InputError(
            f"This predictor is of an earlier format, and lacks the plausible models for {question}"
            ". Train it again."
        )
    return replay.models


@singledispatch
def replayer_class(models: ModelSet) -> type[Replayer]:
    return Replayer
