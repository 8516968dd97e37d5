"""Calibrating a predictor again: under another rule, or on data that it has never seen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.conformal import Rule
from zonoreach.data.examples import Examples
from zonoreach.data.logs.interpolation import refuse_interpolated
from zonoreach.data.logs.landmarks import repeats_fitted
from zonoreach.data.logs.records import Segment
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError
from zonoreach.models.feedback import reacts
from zonoreach.models.onestep.replay import Replay
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.protocol import PredictorLike
from zonoreach.predictor.scoring import Scoring, trend_of


def under_rule(old: Evidence, rule: Rule) -> Evidence:
    """Return the evidence with its stored scores under another rule."""
    if old.separate_runs:
        raise InputError("With inflated feedback the scores depend on δ. Give new windows.")
    unit = "runs" if old.exchangeable else "windows"
    rule.require(len(old.calibration.scores), unit, "Recalibrate on more data")
    calibration = replace(old.calibration, rule=rule)
    return replace(old, calibration=calibration, linear=replace(old.linear, rule=rule))


def on_windows(
    predictor: PredictorLike, windows: Runs, rule: Rule, exchangeable: bool, query: Query | None
) -> Evidence:
    """Check `windows`, which are in the order of their recording, and calibrate on them."""
    examples = _examples(predictor, windows, query or predictor.evidence.query)
    rows = windows.stitched()
    if repeats_fitted(predictor.layout, [Segment(rows.inputs, rows.outputs, 0)]):
        raise InputError(
            "These windows hold rows that the predictor was trained on, which would make its "
            "tubes too narrow. Give only data recorded since."
        )
    stretches = windows.stretches()
    refuse_interpolated(stretches, predictor.layout.outputs)
    if exchangeable and _overlap(windows):
        raise InputError("These windows overlap, so they are not exchangeable. Give one a run.")
    return _new_evidence(predictor, examples, stretches, rule, exchangeable)


def replay_on(predictor: PredictorLike, stretches: list[Runs]) -> Replay | None:
    """Return the replay with the new residuals only. The old would undo the recalibration."""
    if predictor.replay is None:
        return None
    if (turns := predictor.turns) is not None:
        stretches = [Runs(run.inputs, unwrapped(run.outputs, turns)) for run in stretches]
    return predictor.replay.on(stretches)


def _new_evidence(
    predictor: PredictorLike,
    examples: Examples,
    stretches: list[Runs],
    rule: Rule,
    exchangeable: bool,
) -> Evidence:
    old = predictor.evidence
    floor = predictor.linear.floor
    domain = old.domain.over(examples)
    loop = old.loop
    if loop == "auto" and reacts(stretches, predictor.feedthrough):
        loop = "closed"

    widening = domain.widening
    trend = None
    if exchangeable and predictor.measured:
        runs = np.arange(len(examples))
        trend = trend_of(predictor.model, floor, examples, runs)
        if trend is not None:
            widening = trend.factors(runs)[:, None, None] * widening

    scoring = Scoring(rule, floor, old.calibration.least, not exchangeable, widening)
    models = (predictor.model, predictor.linear)
    slants = (old.calibration.slant, old.linear.slant)
    evidence = scoring.evidence(models, slants, examples, domain, old.separate_runs)
    return replace(
        evidence,
        retained=old.retained,
        ageing=trend is not None,
        loop=loop,
        fleet=old.fleet,
        pretrained=old.pretrained,
    )


def _examples(predictor: PredictorLike, windows: Runs, query: Query | None) -> Examples:
    shape = predictor.dimensions
    rows = shape.order + shape.horizon
    if windows.outputs.shape[1:] != (rows, shape.n_y) or windows.inputs.shape[-1] != shape.n_u:
        raise InputError(
            f"Recalibration needs outputs (count, {rows}, {shape.n_y}) and inputs (count, "
            f"{rows}, {shape.n_u}); got {windows.outputs.shape} and {windows.inputs.shape}."
        )
    if predictor.turns is not None:
        windows = Runs(windows.inputs, unwrapped(windows.outputs, predictor.turns, shape.order - 1))
    if predictor.measured:
        return Examples.measured(windows, shape.order)
    if query is None or query.shape:
        raise InputError("An ensemble predictor needs the one query that the runs share.")
    query.require(shape)
    if predictor.evidence.retained:
        windows = windows[query.admits(windows)]
    return Examples.shared(query, windows)


def _overlap(windows: Runs) -> bool:
    """Return whether most windows are the one before them, moved on by a row."""
    outputs = windows.outputs
    shifted = (outputs[1:, :-1] == outputs[:-1, 1:]).all(axis=(1, 2))
    varying = np.ptp(outputs[1:], axis=1).any(axis=1)  # constant windows match without overlap
    return bool(2 * (shifted & varying).sum() > len(shifted))
