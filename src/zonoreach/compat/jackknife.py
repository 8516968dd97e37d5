"""How predictors of format 3 answer long plans and controllers.

They keep no rows of their log, so no plausible models can be drawn for them. They replay eleven
jackknife variants, widen the band by fixed allowances, and test their residuals for a slow mode.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.compat.leftover import Leftover
from zonoreach.conformal import JointLevels
from zonoreach.models.onestep.plausible import Step
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.replay import residuals_of
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics
from zonoreach.predictor.band import Band, mean_product
from zonoreach.predictor.replayer import UNBOUNDED, Course, Replayer, replayer_class

# These numbers are part of the format's answers.
_VARIANTS = 11
_FEW = 3.0  # n independent errors widen a band by this over n
_UNSURE = 2.0  # what the variance between the variants counts for again
_MOST_DISAGREEMENT = 0.8  # the variants' share of the variance
_MOST_LEFT_OUT = 0.5  # of the radius: how far a slow mode that the model lacks may move a run
_MOST_DELAYED = 0.1  # of the residuals' variance: what inputs before the history may explain


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The `ModelSet` of format 3."""

    dynamics: Dynamics
    variants: Dynamics  # a stack of models, of which the first is `dynamics`
    leftover: Leftover
    widening: float  # on every band, for what a controller has hidden

    count = _VARIANTS
    probed = _VARIANTS
    periods = ()

    def plays(self, models: Indices) -> Play:
        return Play(*np.zeros((3, 0)))

    def stepper(self, history: Array, models: Indices) -> Step:
        each = np.count_nonzero(models == models[0])

        def step(regressors: Array) -> Array:
            stacks = regressors.T.reshape(-1, _VARIANTS, each, len(regressors))
            changes = np.concatenate([self.variants(stack) for stack in stacks])
            return changes.reshape(len(models), -1).T

        return step

    def on(self, series: Series, rows: Indices, order: int) -> Jackknife:
        residuals = residuals_of(self.dynamics, series, rows, order)
        return replace(self, leftover=Leftover.fit(residuals, series, rows, order))

    def explained(self, series: Series, rows: Indices, order: int) -> Array:
        return np.zeros((len(rows), series.n_y))


class JackknifeReplayer(Replayer):
    @property
    def _jackknife(self) -> Jackknife:
        assert isinstance(self.replay.models, Jackknife)
        return self.replay.models

    @np.errstate(over="ignore", invalid="ignore")
    def band(self, errors: Array, channels: slice | Indices) -> Band:
        steps, signals, variants, each = errors.shape
        rule = self.rule
        floor = 1e-9 * self.replay.units.spread[channels]
        copies = variants * each
        means = errors @ np.full(each, 1 / each)
        errors = errors.reshape(steps, signals, copies)
        # An analysis of variance: within each variant's copies, and between the variants.
        square = mean_product(errors, errors)
        shift = mean_product(means, means)
        within = np.maximum(square - shift, 1e-12 * shift) + np.square(floor)
        between = np.maximum(means.var(axis=-1) - within / (each - 1), 0)
        disagreement = between / (between + within)
        # Neighbouring copies have overlapping residuals, so they are worth fewer cases.
        autocovariance = mean_product(errors[..., each:], errors[..., :-each])
        autocovariance -= mean_product(means[..., 1:], means[..., :-1])
        correlation = np.fmin(np.square(autocovariance / within), 0.9999)  # of their squares
        cases = copies * (1 - correlation) / (1 + correlation)

        size = np.sqrt(within + shift)
        scaled = (np.abs(errors) / size[..., None]).max(axis=1)
        per_step = replace(rule, mode="pac" if rule.mode == "pac" else "per_step")
        scale = np.maximum(per_step.thresholds(scaled.T, max(int(cases.min()), 1)), 1e-3)[:, None]
        radius = size * scale * (1 + _FEW / cases) * np.sqrt(1 + _UNSURE * disagreement)
        tail_factor = max(math.log(steps / rule.delta) / math.log(max(self.rows / 2, 2)), 1.0)
        scores = tail_factor * (scaled / scale).max(axis=0)
        radius = radius * self._jackknife.widening
        return Band(radius, radius, scores, disagreement, cases)

    def sources(self, band: Band, levels: JointLevels) -> None:
        return None

    def objection(self, course: Course, band: Band) -> str:
        if not (np.isfinite(course.rows).all() and np.isfinite(band.radius).all()):
            return UNBOUNDED
        horizon = self.predictor.horizon
        last = max(self.steps - horizon, 0)
        return (
            self.objection_at(course, np.append(np.arange(0, last, horizon), last))
            or self._variants_disagree(band)
            or self.too_few_cases(band)
            or (self._dead_time() if course.controlled else "")
            or self.input_objection(course, band, np.arange(self.predictor.dimensions.n_y))
        )

    def input_objection(self, course: Course, band: Band, channels: Indices) -> str:
        """Object if slow modes that the model lacks would use up much of the radius."""
        replay = self.replay
        n_y = self.predictor.dimensions.n_y
        pushes = self._jackknife.leftover.pushes(replay.units.plan(course.rows[:, n_y:]))
        if not pushes.size:
            return ""
        pushes = np.concatenate([np.zeros_like(pushes[..., :1]), pushes], axis=-1)
        pushes = np.repeat(pushes[:, :, None], _VARIANTS, axis=2)
        rows = replace(replay, noise_scale=None).run(self.history, course.policy(), pushes)[:, :, 0]
        left_out = np.abs(rows - rows[..., :1]).max(axis=-1)[:, channels]
        missed = left_out > _MOST_LEFT_OUT * band.radius
        if not missed.any():
            return ""
        step, place = np.argwhere(missed)[0]
        return (
            "the model's errors follow its inputs, as after a change of gain or with a slow "
            f'response that it lacks, which matters for "{self.predictor.names[channels[place]]}" '
            f"from step {step + 1} on; ask for fewer steps, or train again"
        )

    def _variants_disagree(self, band: Band) -> str:
        shares = band.disagreement.mean(axis=0)
        if shares.max() <= _MOST_DISAGREEMENT:
            return ""
        name = self.predictor.names[shares.argmax()]
        return (
            f'models from different parts of the log disagree on "{name}", so the log does not '
            "determine this response; log more runs like this one"
        )

    def _dead_time(self) -> str:
        delayed = self._jackknife.leftover.delayed
        if delayed.max() <= _MOST_DELAYED:
            return ""
        return (
            f"inputs from before the model's history explain {delayed.max():.0%} of its errors on "
            f'"{self.predictor.names[delayed.argmax()]}", so it may lack a dead time; train with '
            "a higher order"
        )


replayer_class.register(Jackknife, lambda models: JackknifeReplayer)
