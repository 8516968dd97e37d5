"""A predictor as an ONNX model: the code that predicts, run on traced arrays."""

from __future__ import annotations

import json
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np
import onnx

from zonoreach import __version__
from zonoreach.arrays import Array, Mask, as_array
from zonoreach.data.logs.names import unit_of
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.predictor.domain import Check, Prediction
from zonoreach.predictor.export.graph import Graph
from zonoreach.predictor.export.operators import batched, traced_input
from zonoreach.predictor.export.traced import Inexpressible
from zonoreach.predictor.predictor import Predictor
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope
from zonoreach.storage import plain

FORMAT = 1  # of the graph's names and the metadata
INPUTS = ("outputs", "inputs", "plan")
PREFIXES = ("", "joint_", "envelope_")  # of the three tubes' outputs
LEFT_OUT = (
    "ranges, offsets, plans of another length, controllers, limits on angles, and a frozen sensor "
    "that shows only in more rows than the history here has"
)


def model_of(predictor: Predictor) -> onnx.ModelProto:
    """Trace the predictor's answer to one measured query, and return that as an ONNX model."""
    if not predictor.measured:
        raise InputError(
            "This predictor answers ensemble queries, which are sets, and an exported file takes "
            "measured values. Train with query=measured."
        )
    if not predictor.model.gives_boxes:
        raise InputError(
            "With objective=labels a predictor sorts and reduces sets at every step, which export "
            "cannot express. Train with objective=outcomes."
        )
    graph = Graph()
    shape = predictor.dimensions
    sizes = ((shape.order, shape.n_y), (shape.order, shape.n_u), (shape.horizon, shape.n_u))
    given = [traced_input(graph, name, size) for name, size in zip(INPUTS, sizes, strict=True)]
    try:
        with np.errstate(all="ignore"):
            tube, results = _answer(predictor, given)
    except Inexpressible as step:
        raise InputError(f"This predictor uses {step}, which export cannot express.") from None
    for name, value in results.items():
        graph.output(name, batched(graph, value), value.shape, value.dtype)
    return graph.model(
        _metadata(predictor, tube),
        producer_name="zonoreach",
        producer_version=__version__,
        doc_string="Where the outputs can be over a plan. Use a tube only where it is guaranteed.",
    )


def _answer(predictor: Predictor, given: list[Array]) -> tuple[Tube, dict[str, Any]]:
    """Do what `Predictor.within_horizon` does for a measured query, with masks for its notes.

    Return the calibrated tube, and the graph's outputs by name.
    """
    query = predictor.unwrapped(Query(*map(Zonotope.point, given)))
    answer = predictor.answer(query)
    tube = predictor.evidence.tube(answer, predictor.evidence.calibration)

    prediction = Prediction(predictor.names, Zonotope.point(answer.sets.center), predictor.horizon)
    basic = [Check(np.abs(part) < np.inf, str) for part in given]  # in Python, an InputError
    basic += predictor.basic_checks(query, prediction)
    guaranteed = _passed([*basic, *predictor.evidence.domain.checks(query, prediction)])
    status = predictor.envelope.status
    envelope_guaranteed = _passed(basic) if status.given else guaranteed
    if status.objection:
        envelope_guaranteed = np.array(False)

    all_sets = (tube.sets, tube.joint.sets, predictor.envelope.closed_form(query, answer))
    readings = predictor.readings(query)
    tubes = {
        prefix: Tube(sets, tube.guarantee, "").opened(readings)
        for prefix, sets in zip(PREFIXES, all_sets, strict=True)
    }

    def parts(prefixes: Iterable[str], *names: str) -> dict[str, Any]:
        return {
            prefix + name: getattr(tubes[prefix], name) for prefix in prefixes for name in names
        }

    return tube, {
        **parts(("", "envelope_"), "lower", "upper"),
        "guaranteed": guaranteed,
        "envelope_guaranteed": envelope_guaranteed,
        **parts(("joint_",), "lower", "upper"),
        **parts(PREFIXES, "center", "generators"),
    }


def _passed(checks: Iterable[Check]) -> Mask:
    return as_array(np.concatenate([check.passed.reshape(-1) for check in checks]).all())


def _metadata(predictor: Predictor, tube: Tube) -> dict[str, str]:
    """Describe the predictor: text as it is, and everything else as JSON."""
    layout = predictor.layout
    claim = predictor.envelope.status.claim()
    rule = predictor.evidence.calibration.rule
    n_u = len(layout.inputs)
    # A unit stands in the signal's name, or the log gave it separately, perhaps in brackets.
    units = [
        unit_of(name) or unit_of(f"x {unit}") or unit or None
        for name, unit in zip_longest((*layout.inputs, *layout.outputs), layout.units, fillvalue="")
    ]
    entries = {
        "format": FORMAT,
        "outputs": layout.outputs,
        "inputs": layout.inputs,
        "output_units": units[n_u:],
        "input_units": units[:n_u],
        "constant_inputs": predictor.constant,
        "turns": predictor.whole_turns,
        "period": layout.period,
        "time_column": layout.time or "",
        "order": predictor.order,
        "horizon": predictor.horizon,
        "delta": rule.delta,
        "calibration": rule.mode,
        "guarantee": tube.guarantee,
        "note": tube.note,
        "joint_note": tube.joint.note,
        "envelope_guarantee": claim.guarantee,
        "envelope_note": claim.note,
        "missing": layout.missing,
        "left_out": LEFT_OUT,
    }
    return {
        key: str(value) if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
        for key, value in entries.items()
    }
