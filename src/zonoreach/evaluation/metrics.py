"""What metrics.json holds for any predictor on any test data: a run's own, or a later log."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data.examples import Examples
from zonoreach.data.query import Dimensions, Query
from zonoreach.data.runs import Runs, Windows
from zonoreach.evaluation.tally import Tally, evaluate
from zonoreach.models.answering import answered_by
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import LINEAR_PROGRAMS
from zonoreach.reach import Guarantee, Method

FORMAT = 1
MOST_REFUSED = 0.05  # the share of queries that may lose their guarantee without a warning
_CHECKED = 200  # queries whose guarantee is checked
_GROUP = 20  # of them are tried at once
_TRACE_ROWS = 300
_ALGORITHM1_WORK = 1_500_000  # about a quarter of a second


def own_methods(predictor: Predictor) -> dict[str, Method]:
    """Return the methods that a predictor itself offers, by name."""
    methods: dict[str, Method] = {}
    if not predictor.envelope.absence:
        methods["envelope"] = predictor.envelope_tube
    return methods | {"linear": predictor.linear_tube, "transformer": predictor.transformer_tube}


def tally_of(name: str, method: Method, predictor: Predictor, test: Examples) -> Tally:
    """Measure the method `name` on the test examples, or on a part where it is costly."""
    from_algorithm1 = name in ("matrix_zonotope", "tightened")
    learnt = name.startswith("transformer") and not predictor.model.gives_boxes
    slanted = name in ("exact", "ho_kalman") or from_algorithm1 or learnt
    if slanted and predictor.dimensions.n_y > 3:
        test = test.thinned(LINEAR_PROGRAMS)
    if from_algorithm1 and test.query.shape:
        test = test.thinned(_queries_for_algorithm1(predictor.dimensions))
    return evaluate(method, test)


def _queries_for_algorithm1(shape: Dimensions) -> int:
    """Return how many queries Algorithm 1 can answer within a fixed amount of work."""
    work = shape.horizon**2 * shape.n_y * shape.order * (shape.n_y + shape.n_u)
    return int(np.clip(_ALGORITHM1_WORK // work, 2, 2000))


def headline(predictor: Predictor, source: str) -> dict[str, Any]:
    """Return the entries of metrics.json that say what was run."""
    rule = predictor.rule()
    return {
        "format": FORMAT,
        "source": source,
        "steps": list(range(predictor.order, predictor.order + predictor.horizon)),
        "outputs": predictor.layout.outputs,
        "output_units": predictor.layout.units[predictor.dimensions.n_u :],
        "inputs": predictor.layout.inputs,
        "delta": rule.delta,
        "query": "measured" if predictor.measured else "ensemble",
        "calibration": rule.mode,
    }


def with_answering(entries: dict[str, dict[str, Any]], predictor: Predictor) -> dict[str, Any]:
    """Add `answered_by`, the kind of model that answered, to the `transformer` entries."""
    answering = {"answered_by": answered_by(predictor.model)}
    return {
        name: entry | answering if name.startswith("transformer") else entry
        for name, entry in entries.items()
    }


def lowest_coverage(predictor: Predictor, entry: Mapping[str, Any]) -> float:
    """Return the coverage that the predictor's rule aims at: joint, or of the worst step."""
    joint = predictor.rule().mode == "joint"
    return float(entry["joint_coverage"] if joint else entry["coverage"].min())


def without_guarantee(entries: dict[str, dict[str, Any]], cause: str) -> None:
    """Withdraw every entry's guarantee, in place, with `cause` as its note."""
    for entry in entries.values():
        if entry["guarantee"] != Guarantee.NONE:
            entry |= {"guarantee": str(Guarantee.NONE), "note": cause}


def refusals(predictor: Predictor, query: Query) -> list[str]:
    """Return for a sample of the queries why `predict` gives no guarantee, or ""."""
    checked = evenly(query.shape[0], _CHECKED)
    causes = []
    for group in np.array_split(checked, range(_GROUP, len(checked), _GROUP)):
        passes = query.is_measured and not predictor.objection(query[group])
        causes += ["" if passes else predictor.objection(query[index]) for index in group]
    return causes


def first_stretch(stream: Windows) -> Runs:
    """Return the first windows of the first unbroken stretch, for a figure over time."""
    return stream.take(np.flatnonzero(stream.segment == stream.segment[0])[:_TRACE_ROWS])
