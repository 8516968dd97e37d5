"""Calibration on a held-out part of the data, which all learners share."""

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
    """Return how sets are shaped: boxes or slanted, with a least radius for coarse sensors."""
    least_radius = None
    if split.ticks is not None and split.ticks.any():
        least_radius = _TICKS * split.ticks
    return Shaping(settings.rule, least_radius, settings.slanted)


def shape_notes(shaping: Shaping, gain: float | None) -> Notes:
    if gain is None:
        return Notes()
    return Notes.choice("shape", "zonotope" if shaping.slanted else "box", shaping.advice(gain))


def loop_of(task: Task) -> str:
    """Return whether the data were recorded in "open" or "closed" loop, as stated or as shown."""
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
    """Calibrate a model that answers every step at once. Validation data give the slant."""
    split = task.split
    shaping = shaping_of(split, settings)
    examples = split.validation.examples.thinned(MOST_SHAPED)

    def slant_of(candidate: Model) -> SlantFit:
        sets = against_outcomes(candidate.sets(examples.query))
        errors, radii = np.broadcast_arrays(examples.outcomes - sets.center, sets.radius)
        shape = (-1, *errors.shape[-2:])
        return shaping.fit(errors.reshape(shape), radii.reshape(shape) + linear.floor)

    if model.gives_boxes:
        slant_fit = slant_of(model)
        slants = slant_fit.slant, slant_of(linear).slant if shaping.slanted else None
    else:  # it has learnt slanted sets from its labels
        slant_fit = slant_of(linear)
        slants = None, slant_fit.slant
    unlearnt = linear.unlearnt(split.dimensions)
    domain = domain or WindowDomain.fit(split.calibration.query, unlearnt, split.inputs_by_step)
    evidence, calibration_notes = on_calibration_part(
        task, settings, (model, linear), slants, domain
    )
    replay = None
    if split.log is not None and task.fleet is None:  # the model has no next step, but these have
        held_out = split.log.parts["calibration"].recordings()
        replay = LongRuns.of(task.folds).unbiased().replay_on(held_out)
    notes += shape_notes(shaping, slant_fit.gain) + calibration_notes
    return Fitted(model, linear, evidence, replay, (model, linear), notes)


def on_calibration_part(
    task: Task,
    settings: Settings,
    models: tuple[Model, LinearModel],
    slants: tuple[Slant | None, Slant | None],
    domain: Region,
) -> tuple[Evidence, Notes]:
    """Score the model and the linear model on the calibration examples.

    Warn if the runs age or are under feedback, which makes the guarantee approximate.
    """
    split = task.split
    model, linear = models
    widening = domain.widening
    loop = loop_of(task)
    notes = Notes()
    trend = None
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
    least_radius = shaping_of(split, settings).least
    scoring = Scoring(settings.rule, linear.floor, least_radius, not split.exchangeable, widening)
    separate_runs = settings.inflated_feedback
    evidence = scoring.evidence(models, slants, split.calibration, domain, separate_runs)
    evidence = replace(
        evidence, retained=split.retained, remark=split.remark, ageing=trend is not None, loop=loop
    )
    return evidence, notes


def _trend(split: Split, log: LogRows, model: Model, floor: Array) -> Trend | None:
    """Test whether the errors grow from run to run, on windows of all but the test runs.

    Many windows of each run show far more than the one that calibrates.
    """
    stream = log.before_test.windows(split.window_rows)
    sampled = evenly(len(stream), _MOST_WINDOWS)
    examples = Examples.measured(stream.take(sampled), split.dimensions.order)
    runs = log.before_test.run_numbers(split.window_rows)[sampled]
    return trend_of(model, floor, examples, runs)
