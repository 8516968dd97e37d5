"""A run's checks on its assumptions, and its figures beyond the test data."""

from __future__ import annotations

from typing import Any

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.conformal.intervals import clopper_pearson
from zonoreach.data.simulated import UNSEEN_RUNS
from zonoreach.data.split import Split
from zonoreach.evaluation.tally import evaluate
from zonoreach.models.structure import Structure, excitation
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import LINEAR_PROGRAMS, Fitted
from zonoreach.predictor.scoring import width_at_coverage

_EXCITATION_ROWS = 20  # of the past, which may explain an input


def diagnostics(
    predictor: Predictor, split: Split, structure: Structure
) -> tuple[dict[str, Any], Array | None]:
    """The entry in metrics.json, and held-out residuals over the envelope's bound."""
    fitting = split.recordings.fitting
    rows = min(structure.order, _EXCITATION_ROWS)
    inputs = excitation(fitting[evenly(len(fitting), 5000)], rows)
    found: dict[str, Any] = {
        "order": {
            "candidates": structure.candidates,
            "validation_error": structure.validation_error,
            "chosen": structure.order,
            "hankel_singular_values": structure.hankel_singular_values,
        },
        "excitation": dict(zip(split.layout.inputs, inputs, strict=True)),
    }
    if (envelope := predictor.envelope).absence:
        return found, None
    unseen, cases = split.recordings.validation, split.validation_cases
    if split.log is not None:  # the bound covers all other rows
        unseen, cases = split.recordings.test, split.test_cases
    ratios = envelope.ratios(unseen, predictor.model)
    rate = float((np.abs(ratios).max(axis=(1, 2)) > 1).mean())
    untried = split.nonlinear and not envelope.status.given
    found["envelope"] = {
        "lag": envelope.lag,
        "source": envelope.status.source,
        "bound": envelope.bound,
        "held_out": len(ratios),
        "break_rate": rate,
        "break_rate_upper": clopper_pearson(rate, cases, 0.05)[1],
        "contradicted": bool(envelope.status.objection) and not untried,
    }
    return found, ratios


def validation_widths(predictor: Predictor, fitted: Fitted, split: Split) -> dict[str, float]:
    """What a search may minimise: it owes nothing to calibration or test data."""
    examples = split.validation.examples
    if predictor.dimensions.n_y > 3 and not predictor.model.gives_boxes:
        examples = examples.thinned(LINEAR_PROGRAMS)
    (model, linear), evidence = fitted.before_validation, predictor.evidence
    rule, floor = evidence.calibration.rule, fitted.linear.floor
    return {
        "width": width_at_coverage(
            model, examples, rule, floor, separate_runs=evidence.separate_runs
        ),
        "linear_width": width_at_coverage(linear, examples, rule, floor),
    }


def generalisation(predictor: Predictor, split: Split) -> dict[str, Any] | None:
    """The calibrated tubes on experiments that a simulation has not run before."""
    if (unseen := split.unseen) is None:
        return None
    count, methods = unseen.runs // UNSEEN_RUNS, {}
    for name in ("linear", "transformer"):
        tally = evaluate(getattr(predictor, f"{name}_tube"), unseen)
        methods[name] = {
            "width": tally.widths.mean(axis=-1),
            "coverage": tally.held.mean(axis=0),
            "worst_coverage": tally.held.reshape(count, -1).mean(axis=1).min(),
        }
    return {"experiments": count, "methods": methods}
