"""A predictor's evidence again: under another rule, or from data that it has never seen."""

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
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.scoring import Scoring, trend_of
from zonoreach.predictor.sensors import Sensors


def under_rule(old: Evidence, rule: Rule) -> Evidence:
    if old.separate_runs:
        raise InputError("With inflated feedback the scores depend on δ. Give new windows.")
    unit = "runs" if old.exchangeable else "windows"
    rule.require(len(old.calibration.scores), unit, "Recalibrate on more data")
    calibration, linear = (replace(c, rule=rule) for c in (old.calibration, old.linear))
    return replace(old, calibration=calibration, linear=linear)


def on_windows(
    predictor: Calibrated, windows: Runs, rule: Rule, exchangeable: bool, query: Query | None
) -> Evidence:
    """`windows` are in the order of their recording."""
    old, floor = predictor.evidence, predictor.linear.floor
    examples = _examples(predictor, windows, query or old.query)
    rows = windows.stitched()
    if repeats_fitted(predictor.layout, [Segment(rows.inputs, rows.outputs, 0)]):
        raise InputError(
            "These windows hold rows that the predictor was trained on, which would make its "
            "tubes too narrow. Give only data recorded since."
        )
    refuse_interpolated(windows.stretches(), predictor.layout.outputs)
    if exchangeable and _overlap(windows):
        raise InputError("These windows overlap, so they are not exchangeable. Give one a run.")
    domain, loop, trend = old.domain.over(examples), old.loop, None
    widening = domain.widening
    if loop == "auto" and reacts(windows.stretches(), predictor.feedthrough):
        loop = "closed"
    if exchangeable and predictor.measured:
        runs = np.arange(len(examples))
        if (trend := trend_of(predictor.model, floor, examples, runs)) is not None:
            widening = trend.factors(runs)[:, None, None] * widening
    scoring = Scoring(rule, floor, old.calibration.least, not exchangeable, widening)
    models, slants = (predictor.model, predictor.linear), (old.calibration.slant, old.linear.slant)
    evidence = scoring.evidence(models, slants, examples, domain, old.separate_runs)
    return replace(
        evidence,
        retained=old.retained,
        ageing=trend is not None,
        loop=loop,
        fleet=old.fleet,
        pretrained=old.pretrained,
    )


def replay_on(predictor: Calibrated, stretches: list[Runs]) -> Replay | None:
    """With the new residuals only: the old ones would undo the recalibration past the horizon."""
    if predictor.replay is None:
        return None
    if (turns := predictor.turns) is not None:
        stretches = [Runs(own.inputs, unwrapped(own.outputs, turns)) for own in stretches]
    return predictor.replay.on(stretches)


def sensors_on(predictor: Calibrated, stretches: list[Runs]) -> Sensors:
    """With any end that only the new rows reach."""
    found = Sensors.fit(stretches, predictor.whole_turns, predictor.linear.first_radius)
    return predictor.sensors.ending_like(found)


def _examples(predictor: Calibrated, windows: Runs, query: Query | None) -> Examples:
    shape = predictor.dimensions
    rows = shape.order + shape.horizon
    if (windows.outputs.shape[1:], windows.inputs.shape[-1]) != ((rows, shape.n_y), shape.n_u):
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
    kept = windows[query.admits(windows)] if predictor.evidence.retained else windows
    return Examples.shared(query, kept)


def _overlap(windows: Runs) -> bool:
    """Whether most windows are the one before them, moved on by a row."""
    shifted = (windows.outputs[1:, :-1] == windows.outputs[:-1, 1:]).all(axis=(1, 2))
    return bool(
        2 * (shifted & np.ptp(windows.outputs[1:], axis=1).any(axis=1)).sum() > len(shifted)
    )
