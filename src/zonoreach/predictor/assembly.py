"""From a fitted model and its evidence to a predictor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.calibration import Calibration, Tested
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.notes import Notes
from zonoreach.data.split import Split
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.protocols import Model
from zonoreach.predictor.envelopes import EnvelopeFitter
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.sensors import Sensors
from zonoreach.reach.tube import Method

LINEAR_PROGRAMS = 200  # test cases for sets whose membership may take an LP each
_MOST_WINDOWS = 20_000


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a way of training ends with."""

    model: Model
    linear: LinearModel
    evidence: Evidence
    replay: Replay | None
    before_validation: tuple[Model, LinearModel]  # the two models, fitted to no validation row
    notes: Notes
    doubt: str = ""  # why the model's own errors earn no estimated envelope
    held_out: Array | None = None  # (count, horizon, n_y): the errors of its folds, if it has any


def assemble(fitted: Fitted, envelopes: EnvelopeFitter, measured: bool) -> tuple[Predictor, Notes]:
    """The predictor that is tested. No set of it owes anything to test data."""
    split, log = envelopes.split, envelopes.split.log
    envelope, notes = envelopes.for_test(fitted.model, fitted.doubt, fitted.held_out)
    turns = np.zeros(split.dimensions.n_y) if log is None else log.turns
    sensors = Sensors.unknown(turns)
    if log is not None:
        sensors = Sensors.fit(log.recorded, turns, fitted.linear.first_radius)
    predictor = Predictor(
        dimensions=split.dimensions,
        layout=split.layout,
        constant=split.constant,
        measured=measured,
        feedthrough=envelopes.structure.feedthrough,
        model=fitted.model,
        linear=fitted.linear,
        evidence=fitted.evidence,
        envelope=envelope,
        sensors=sensors,
        gaps=None if split.levels is None else InputGaps.fit(split.levels),
        turns=turns if turns.any() else None,
        replay=fitted.replay,
    )
    return _with_test_coverage(predictor, split), notes + sensors.notes(split.layout.outputs)


def reassemble(tested: Predictor, fitted: Fitted, envelopes: EnvelopeFitter) -> Predictor:
    """`tested` made again from every row. None is left to test it, so it quotes that coverage."""

    def quoting(new: Calibration, old: Calibration) -> Calibration:
        return replace(new, tested=old.tested and replace(old.tested, refitted=True))

    old, new = tested.evidence, fitted.evidence
    evidence = replace(
        new,
        calibration=quoting(new.calibration, old.calibration),
        linear=quoting(new.linear, old.linear),
    )
    return replace(
        tested,
        model=fitted.model,
        linear=fitted.linear,
        evidence=evidence,
        envelope=envelopes.for_all_rows(
            tested.envelope, fitted.model, fitted.doubt, fitted.held_out
        ),
        replay=fitted.replay,
    )


def _with_test_coverage(predictor: Predictor, split: Split) -> Predictor:
    """The same sets, whose notes quote their coverage where the label alone would mislead."""
    if split.exchangeable and not split.unequal_runs:
        return predictor
    costly = not predictor.model.gives_boxes and predictor.dimensions.n_y > 3
    most = LINEAR_PROGRAMS if costly else _MOST_WINDOWS
    samples = [split.test.thinned(most)]
    if split.unequal_runs and (stream := split.stream) is not None:
        samples.append(Examples.measured(stream.spread(most), predictor.order))

    def tested(calibration: Calibration, method: Method) -> Calibration:
        cases, *time = (_coverage(method, examples) for examples in samples)
        figures = Tested(calibration.rule, cases, time[0] if time else None, refitted=False)
        return replace(calibration, tested=figures)

    evidence = replace(
        predictor.evidence,
        calibration=tested(predictor.evidence.calibration, predictor.transformer_tube),
        linear=tested(predictor.evidence.linear, predictor.linear_tube),
    )
    return replace(predictor, evidence=evidence)


def _coverage(method: Method, examples: Examples) -> tuple[float, float]:
    """That of the tube at its worst step, and that of the joint tube over whole windows."""
    held = []
    for part in examples.chunks():
        tube = method(part.query)
        held.append([against_outcomes(t.sets).contains(part.outcomes) for t in (tube, tube.joint)])
    steps, whole = np.concatenate(held, axis=1)
    return float(steps.mean(axis=(0, 1)).min()), float(whole.all(axis=-1).mean())
