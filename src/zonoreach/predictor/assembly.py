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
    envelope_objection: str = ""  # why the model's own errors earn no estimated envelope
    held_out: Array | None = None  # (count, horizon, n_y): the errors of its folds, if it has any


def assemble(fitted: Fitted, envelopes: EnvelopeFitter, measured: bool) -> tuple[Predictor, Notes]:
    """Build the predictor that is tested. No set of it owes anything to test data."""
    split = envelopes.split
    envelope, notes = envelopes.for_test(fitted.model, fitted.envelope_objection, fitted.held_out)
    if split.log is None:
        turns: Array = np.zeros(split.dimensions.n_y)
        sensors = Sensors.unknown(turns)
    else:
        turns = split.log.turns
        sensors = Sensors.fit(split.log.recorded, turns, fitted.linear.first_radius)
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
    """Build `tested` again from every row. With none left to test, it quotes the old coverage."""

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
            tested.envelope, fitted.model, fitted.envelope_objection, fitted.held_out
        ),
        replay=fitted.replay,
    )


def _with_test_coverage(predictor: Predictor, split: Split) -> Predictor:
    """Make the notes quote the test coverage, where the guarantee alone would mislead."""
    if split.exchangeable and not split.unequal_runs:
        return predictor
    needs_programs = not predictor.model.gives_boxes and predictor.dimensions.n_y > 3
    most = LINEAR_PROGRAMS if needs_programs else _MOST_WINDOWS
    test_cases = split.test.thinned(most)
    spread_in_time = None  # long runs count for more in these
    if split.unequal_runs and (stream := split.stream) is not None:
        spread_in_time = Examples.measured(stream.spread(most), predictor.order)

    def tested(calibration: Calibration, method: Method) -> Calibration:
        of_cases = _coverage(method, test_cases)
        of_time = None if spread_in_time is None else _coverage(method, spread_in_time)
        figures = Tested(calibration.rule, of_cases, of_time, refitted=False)
        return replace(calibration, tested=figures)

    evidence = replace(
        predictor.evidence,
        calibration=tested(predictor.evidence.calibration, predictor.transformer_tube),
        linear=tested(predictor.evidence.linear, predictor.linear_tube),
    )
    return replace(predictor, evidence=evidence)


def _coverage(method: Method, examples: Examples) -> tuple[float, float]:
    """Return the tube's coverage at its worst step, and the joint tube's over whole windows."""
    in_tube, in_joint = [], []
    for chunk in examples.chunks():
        tube = method(chunk.query)
        in_tube.append(against_outcomes(tube.sets).contains(chunk.outcomes))
        in_joint.append(against_outcomes(tube.joint.sets).contains(chunk.outcomes))
    worst_step = np.concatenate(in_tube).mean(axis=(0, 1)).min()
    whole_windows = np.concatenate(in_joint).all(axis=-1).mean()
    return float(worst_step), float(whole_windows)
