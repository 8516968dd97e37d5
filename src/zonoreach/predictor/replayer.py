"""One question to a log's replay: its copies, their band, and whether the log supports it.

A *copy* is one run of one plausible model, disturbed by one stretch of the log's residuals.
"""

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
from zonoreach.predictor.domain import Prediction
from zonoreach.predictor.protocol import PredictorLike
from zonoreach.predictor.uncertainty import cause_of
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Sources, Tube
from zonoreach.sets import Zonotope

_MISSES = 12  # copies that the band leaves out at a step. More make it steadier, and slower
_LEAST_COPIES = 3  # of a model: fewer would not show its noise, nor carry the stability tests
# The share of the variance between the models. More would answer more, from the prior alone.
_MOST_DISAGREEMENT = 0.9
_LEAST_CASES = 4.0  # independent errors. Fewer would answer more, from a size that is a guess
UNBOUNDED = "the model's outputs grow without bound"


@dataclass(frozen=True, eq=False)
class Scaled:
    """The function from factors to max(factors, least_factors) · sets + sweep."""

    sets: Zonotope
    sweep: Zonotope  # how far a query's ranges move the centres
    least_factors: Array

    def __call__(self, factors: Array) -> Zonotope:
        return self.sets.scaled(np.maximum(factors, self.least_factors)) + self.sweep


@dataclass(frozen=True, eq=False)
class Course:
    """What a plan or a controller does after one history."""

    rows: Array  # (steps, channels), without noise
    policy: Callable[[], Policy]  # returns the policy in its initial state
    controlled: bool


class Replayer:
    """Replays one predictor's log over a number of steps, after one history."""

    def __init__(self, predictor: PredictorLike, query: Query, steps: int, question: str) -> None:
        """`question` names what was asked, for the message of an error."""
        self.predictor = predictor
        self.steps = steps
        self.replay = predictor.require_replay(question, steps)
        self.rule = predictor.evidence.calibration.rule
        self.history = np.hstack([query.outputs.center, query.inputs.center])
        self.rows = self.replay.rows(steps)  # the residuals in stretches that are long enough
        if self.rows < self.rule.needed:
            raise InputError(
                f"At delta={self.rule.delta}, {question} needs {self.rule.needed:,} held-out rows, "
                f"and the log has given {self.rows:,}. Give a longer log, or raise delta."
            )
        self.disjoint_runs = self.rows // (steps + min(steps, predictor.order))
        copies = max(_MISSES / max(self.rule.delta, 0.01), 2 * self.rule.needed)
        self.copies_per_model = max(math.ceil(copies / self.replay.models.count), _LEAST_COPIES)

    def disturbances(self) -> Array:
        """Return a stretch of residuals for each copy, (steps, n_y, models, copies)."""
        return self.replay.disturbances(self.steps, self.copies_per_model)

    def band(self, errors: Array, channels: slice | Indices) -> Band:
        """Return the band around the copies' `errors` in these channels."""
        return Band.of(errors, self.rule, floor=1e-9 * self.replay.units.spread[channels])

    def levels(self, band: Band) -> JointLevels:
        return band.levels(self.rule, self.disjoint_runs)

    def sources(self, band: Band, levels: JointLevels) -> Sources | None:
        """Return where the band's width comes from, or None if it has no finite width."""
        sources = band.sources(self.rule, float(levels.thresholds[-1]))
        return sources if math.isfinite(sources.noise) else None

    def output_band(self, copies: Array, center: Array, course: Course) -> Band:
        """Return the band of the outputs around `center`, sized by the log's own long runs.

        Those runs are plans, so their factors may widen a loop's band, and never narrow it.
        """
        outputs = slice(center.shape[-1])
        band = self.band(copies[:, outputs] - center[..., None, None], outputs)
        if self.replay.factors is not None:
            factors = self.replay.factors.take(range(self.steps), axis=0, mode="clip")
            band = band.resized(np.maximum(factors, 1) if course.controlled else factors)
        least_radius = self.predictor.evidence.calibration.least
        if least_radius is None:
            return band
        radius = np.maximum(band.radius, least_radius)
        return replace(band, radius=radius, outline=np.maximum(band.outline, least_radius))

    def tube(self, joint_at: Scaled, per_step: Zonotope, band: Band) -> Tube:
        """Attach the claim of a replay. Under a joint rule the tube is its own joint tube."""
        levels = self.levels(band)
        joint = JointSets(joint_at, levels.thresholds, self._claim(levels, whole=True).note, levels)
        sets = joint.sets if self.rule.mode == "joint" else per_step
        tube = Tube.of(sets, self._claim(levels, whole=False), joint)
        return replace(tube, sources=self.sources(band, levels))

    def objection(self, course: Course, band: Band) -> str:
        """Return why the log says too little about this course, or ""."""
        if not (np.isfinite(course.rows).all() and np.isfinite(band.radius).all()):
            return UNBOUNDED
        n_y = self.predictor.dimensions.n_y
        past_outputs, past_inputs = map(Zonotope.point, np.hsplit(self.history, [n_y]))
        outputs, inputs = np.hsplit(course.rows, [n_y])
        query = Query(past_outputs, past_inputs, Zonotope.point(inputs))
        return (
            self.predictor.range_objection(query, self._possible_path(outputs, band))
            or self.objection_at(course, starts=np.array([0]))
            or self._disagreement(course, band)
            or self.too_few_cases(band)
        )

    def input_objection(self, course: Course, band: Band, channels: Indices) -> str:
        """Return why the log says too little about the inputs of a loop, or ""."""
        return "" if np.isfinite(band.radius).all() else UNBOUNDED

    def objection_at(self, course: Course, starts: Indices) -> str:
        """Return the objection to the windows of the trained horizon that start at these steps."""
        predictor = self.predictor
        n_y, order, horizon = predictor.dimensions.n_y, predictor.order, predictor.horizon
        padding = [course.rows[-1:]] * max(horizon - self.steps, 0)
        rows = np.vstack([self.history, course.rows, *padding])
        windows = rows[starts[:, None] + np.arange(order + horizon)]
        query = Query.measured(Runs(windows[..., n_y:], windows[..., :n_y]), order)
        path = Zonotope.point(windows[:, order:, :n_y])
        prediction = Prediction(predictor.names, path, min(self.steps, horizon))
        return predictor.objection_along(query, prediction)

    def too_few_cases(self, band: Band) -> str:
        """Return an objection if the band rests on too few independent errors, or ""."""
        if band.cases.min() >= _LEAST_CASES:
            return ""
        step, output = np.argwhere(band.cases < _LEAST_CASES)[0]
        return (
            f'from step {step + 1} on, the errors of "{self.predictor.names[output]}" last too '
            "long for the log to show their size; ask for fewer steps, or give a longer log"
        )

    def with_unbounded_envelope(self, tube: Tube, near: Tube | None, cause: str) -> Tube:
        """Give `tube` the whole space as its envelope, after the steps of a `near` envelope."""
        sets = Zonotope.box(np.nan_to_num(tube.center), np.inf)
        if near is not None:
            sets = Zonotope.concatenate([near.sets, sets[near.sets.shape[0] :]])
        return replace(tube, envelope=Tube.of(sets, Claim.nothing(cause)))

    def _possible_path(self, outputs: Array, band: Band) -> Zonotope:
        """Return the outputs without noise, with the models' spread where they leave the log.

        There the kept model's path says little: it may level off while the plant runs away.
        """
        lowest, highest = self.predictor.evidence.domain.ends[:, : outputs.shape[1]]
        unlogged = (outputs < lowest) | (outputs > highest)
        return Zonotope.box(outputs, unlogged * band.radius * np.sqrt(band.disagreement))

    def _disagreement(self, course: Course, band: Band) -> str:
        """Object if the plausible models differ too much, and name the departure that does most."""
        shares = np.average(band.disagreement, axis=0, weights=np.square(band.radius))
        if shares.max() <= _MOST_DISAGREEMENT:
            return ""
        output = int(shares.argmax())
        models = self.replay.models
        assert isinstance(models, Plausible)
        no_noise = np.zeros((self.steps, len(shares), models.count, 1))

        def run_with_only(kind: str) -> Array:
            replay = replace(self.replay, models=models.only(kind))
            return replay.run(self.history, course.policy(), no_noise)[:, output]

        nominal = run_with_only("none")
        moves = {kind: np.square(run_with_only(kind) - nominal).mean() for kind in (*KINDS, "play")}
        kind = max(moves, key=lambda kind: np.nan_to_num(moves[kind], nan=np.inf))
        name = self.predictor.names[output]
        return f'the models that fit the log disagree on "{name}": {cause_of(kind, models)}'

    def _claim(self, levels: JointLevels, *, whole: bool) -> Claim:
        level = self.rule.describe(whole=whole, cases=levels.cases)
        basis = (
            f"aims at {level}; from a replay of the log's residuals, which assumes that the next "
            "ones will be like them"
        )
        claim = Claim.of(Guarantee.APPROXIMATE, basis, *self.predictor.evidence.assumptions)
        if (whole or self.rule.mode == "joint") and self.disjoint_runs < 1 / self.rule.delta - 1:
            return claim.also(
                f"the log holds only {max(self.disjoint_runs, 1)} separate run(s) of this length, "
                "too few to show that level, so the band is extrapolated"
            )
        return claim


def replayer_for(predictor: PredictorLike, query: Query, steps: int, question: str) -> Replayer:
    """Return the replayer of the predictor's format, so that an earlier one answers as it did."""
    replayer_type = replayer_class(predictor.require_replay(question).models)
    return replayer_type(predictor, query, steps, question)


def require_plausible(replay: Replay, question: str) -> Plausible:
    """Return the replay's plausible models, or raise an error that names the `question`."""
    if not isinstance(replay.models, Plausible):
        raise InputError(
            f"This predictor is of an earlier format, and lacks the plausible models for {question}"
            ". Train it again."
        )
    return replay.models


@singledispatch
def replayer_class(models: ModelSet) -> type[Replayer]:
    """Return the class that replays these models. `compat/` registers those of earlier formats."""
    return Replayer
