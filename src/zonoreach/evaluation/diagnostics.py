"""Entries of metrics.json: checks of assumptions, validation widths and generalisation."""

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
    """Check the order, the inputs' excitation and the envelope's bound.

    Return the `diagnostics` entry of metrics.json, and the held-out residuals divided by the
    bound, which are None without an envelope.
    """
    fitting = split.recordings.fitting
    rows = min(structure.order, _EXCITATION_ROWS)
    inputs = excitation(fitting[evenly(len(fitting), 5000)], rows)
    entry: dict[str, Any] = {
        "order": {
            "candidates": structure.candidates,
            "validation_error": structure.validation_error,
            "chosen": structure.order,
            "hankel_singular_values": structure.hankel_singular_values,
        },
        "excitation": dict(zip(split.layout.inputs, inputs, strict=True)),
    }
    envelope = predictor.envelope
    if envelope.absence:
        return entry, None
    held_out, cases = split.recordings.validation, split.validation_cases
    if split.log is not None:  # the bound covers all other rows
        held_out, cases = split.recordings.test, split.test_cases
    ratios = envelope.ratios(held_out, predictor.model)
    rate = float((np.abs(ratios).max(axis=(1, 2)) > 1).mean())
    estimated_on_nonlinear = split.nonlinear and not envelope.status.given
    entry["envelope"] = {
        "lag": envelope.lag,
        "source": envelope.status.source,
        "bound": envelope.bound,
        "held_out": len(ratios),
        "break_rate": rate,
        "break_rate_upper": clopper_pearson(rate, cases, 0.05)[1],
        "contradicted": bool(envelope.status.objection) and not estimated_on_nonlinear,
    }
    return entry, ratios


def validation_widths(predictor: Predictor, fitted: Fitted, split: Split) -> dict[str, float]:
    """Measure the model's and the linear model's width at equal coverage on validation data.

    A hyperparameter search may minimise these, since they use no calibration or test data.
    """
    examples = split.validation.examples
    if predictor.dimensions.n_y > 3 and not predictor.model.gives_boxes:
        examples = examples.thinned(LINEAR_PROGRAMS)
    model, linear = fitted.before_validation
    evidence = predictor.evidence
    rule = evidence.calibration.rule
    floor = fitted.linear.floor
    return {
        "width": width_at_coverage(
            model, examples, rule, floor, separate_runs=evidence.separate_runs
        ),
        "linear_width": width_at_coverage(linear, examples, rule, floor),
    }


def generalisation(predictor: Predictor, split: Split) -> dict[str, Any] | None:
    """Measure the calibrated tubes on simulated experiments that training has not seen."""
    unseen = split.unseen
    if unseen is None:
        return None
    count = unseen.runs // UNSEEN_RUNS
    methods = {}
    for name, method in (
        ("linear", predictor.linear_tube),
        ("transformer", predictor.transformer_tube),
    ):
        tally = evaluate(method, unseen)
        methods[name] = {
            "width": tally.widths.mean(axis=-1),
            "coverage": tally.held.mean(axis=0),
            "worst_coverage": tally.held.reshape(count, -1).mean(axis=1).min(),
        }
    return {"experiments": count, "methods": methods}
