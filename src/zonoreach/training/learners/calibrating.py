"""Calibration on a part of its own, and what every learner reads off a split."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.conformal.dependence import Trend
from zonoreach.conformal.shaping import MOST_SHAPED, Shaping, SlantFit
from zonoreach.conformal.slant import Slant
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.notes import Notes
from zonoreach.data.split import LogRows, Split
from zonoreach.models.feedback import loop_shown
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.long_runs import LongRuns
from zonoreach.models.protocols import Model
from zonoreach.predictor.assembly import Fitted
from zonoreach.predictor.domain import Region
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.scoring import Scoring, trend_of
from zonoreach.predictor.window_domain import WindowDomain
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task

# A set of this radius, in ticks, holds the next tick from anywhere within the present one.
_TICKS = 1.5  # less misses that tick, and more only widens
_MOST_WINDOWS = 20_000  # that show whether runs age. More show a fainter trend, and take longer


def shaping_of(split: Split, settings: Settings) -> Shaping:
    least = _TICKS * split.ticks if split.ticks is not None and split.ticks.any() else None
    return Shaping(settings.rule, least, settings.slanted)


def shape_notes(shaping: Shaping, gain: float | None) -> Notes:
    if gain is None:
        return Notes()
    return Notes.choice("shape", "zonotope" if shaping.slanted else "box", shaping.advice(gain))


def loop_of(task: Task) -> str:
    if (log := task.split.log) is None:
        return "open"
    return loop_shown(log.loop, log.before_test, task.structure.feedthrough)


def finish_direct(
    task: Task,
    settings: Settings,
    model: Model,
    linear: LinearModel,
    notes: Notes,
    domain: Region | None = None,
) -> Fitted:
    """For a model that answers every step at once. Validation data give its sets their slant."""
    split, shaping = task.split, shaping_of(task.split, settings)
    examples = split.validation.examples.thinned(MOST_SHAPED)

    def slant_of(own: Model) -> SlantFit:
        sets = against_outcomes(own.sets(examples.query))
        errors, radii = np.broadcast_arrays(examples.outcomes - sets.center, sets.radius)
        rows = (-1, *errors.shape[-2:])
        return shaping.fit(errors.reshape(rows), radii.reshape(rows) + linear.floor)

    if model.gives_boxes:
        judged = slant_of(model)
        slants = judged.slant, slant_of(linear).slant if shaping.slanted else None
    else:  # it has learnt slanted sets from its labels
        judged = slant_of(linear)
        slants = None, judged.slant
    domain = domain or WindowDomain.fit(split.calibration.query, linear.unlearnt(split.dimensions))
    evidence, on_runs = on_calibration_part(task, settings, (model, linear), slants, domain)
    replay = None
    if split.log is not None and task.fleet is None:  # the model has no next step, but these have
        unseen = split.log.parts["calibration"].recordings()
        replay = LongRuns.of(task.folds).unbiased().replay_on(unseen)
    notes += shape_notes(shaping, judged.gain) + on_runs
    return Fitted(model, linear, evidence, replay, (model, linear), notes)


def on_calibration_part(
    task: Task,
    settings: Settings,
    models: tuple[Model, LinearModel],
    slants: tuple[Slant | None, Slant | None],
    domain: Region,
) -> tuple[Evidence, Notes]:
    split, (model, linear), widening = task.split, models, domain.widening
    examples, loop, notes, trend = split.calibration, loop_of(task), Notes(), None
    if split.log is not None and split.log.division.by_run:
        trend = _trend(split, split.log, model, linear.floor)
    if split.log is not None and trend is not None:
        scored = split.log.parts["calibration"].run_numbers(split.window_rows)
        widening = trend.factors(np.unique(scored))[:, None, None] * widening
        notes += Notes.warning(
            f"The newest runs have {trend.growth:.2g} times the errors of the oldest, so the runs "
            "are not exchangeable and the guarantee is approximate. The sets are large enough for "
            "the newest runs, and later ones may need more: `zonoreach monitor` adapts to that."
        )
    if split.exchangeable and loop == "closed":
        notes += Notes.warning(
            "The runs seem to be under feedback. A plan that leaves the controller is unlike "
            "them, so the guarantee is approximate. It assumes that the log holds everything "
            "that the controller reacted to, such as a load that it feeds forward. If nothing "
            "reacted to the outputs, set data.loop=open."
        )
    least, separate_runs = shaping_of(split, settings).least, settings.inflated_feedback
    scoring = Scoring(settings.rule, linear.floor, least, not split.exchangeable, widening)
    evidence = scoring.evidence(models, slants, examples, domain, separate_runs)
    evidence = replace(
        evidence, retained=split.retained, remark=split.remark, ageing=trend is not None, loop=loop
    )
    return evidence, notes


def _trend(split: Split, log: LogRows, model: Model, floor: Array) -> Trend | None:
    """From all windows of all but the test runs, which show far more than one window a run."""
    stream = log.before_test.windows(split.window_rows)
    some = evenly(len(stream), _MOST_WINDOWS)
    examples = Examples.measured(stream.take(some), split.dimensions.order)
    runs = log.before_test.run_numbers(split.window_rows)[some]
    return trend_of(model, floor, examples, runs)
