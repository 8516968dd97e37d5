"""A saved predictor on a log that it has never seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data.examples import Examples
from zonoreach.data.logs import Log
from zonoreach.data.logs.names import counted
from zonoreach.data.parts import Part
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError
from zonoreach.evaluation.report.pictures import Pictures, Trace
from zonoreach.evaluation.results import FORMAT, tally_of
from zonoreach.predictor import Predictor
from zonoreach.reach import Envelope, Guarantee, Method, Query

_MOST_WINDOWS = 20_000
_TRACE_ROWS = 300
_CHECKED = 200  # queries whose domain is checked
_STRAY = 0.05  # the share of them that may lie outside


def score_later(predictor: Predictor, log: Log, source: str) -> tuple[dict[str, Any], Pictures]:
    """The content of metrics.json, and what the figures need."""
    order, length = predictor.order, predictor.order + predictor.horizon
    segments, turns = log.segments, predictor.turns
    if turns is not None:
        segments = tuple(replace(s, outputs=unwrapped(s.outputs, turns)) for s in segments)
    part, warnings = Part(segments), list(log.warnings)
    if not part.count(length):
        raise InputError(
            f"{source} has no {length} complete rows in a row, which one query and its outcome "
            f"need. Give a longer log. {' '.join(warnings[-1:])}".rstrip()
        )
    stream = part.windows(length)
    predictor = predictor.checked(stream)
    by_run = predictor.evidence.exchangeable and log.by_run and not log.chained
    if by_run:  # as it was calibrated
        windows = part.one_window_a_run(length, np.random.default_rng(0))
    else:
        windows = stream.spread(_MOST_WINDOWS)
    examples = Examples.measured(windows, order)
    cases = len(windows) if by_run else max(len(stream) / length, 1.0)
    methods: dict[str, Method] = {
        "linear": predictor.linear_tube,
        "transformer": predictor.transformer_tube,
    }
    skipped = {}
    if isinstance(predictor.envelope, Envelope):
        methods["envelope"] = predictor.envelope
    else:
        skipped["envelope"] = predictor.envelope
    entries = {
        name: tally_of(name, method, predictor, examples).entry(cases)
        for name, method in methods.items()
    }
    if doubt := _stray(predictor, examples.query):
        warnings.append(f"{doubt[0].upper()}{doubt[1:]}.")
        for entry in entries.values():
            if entry["guarantee"] != Guarantee.NONE:
                entry |= {"guarantee": str(Guarantee.NONE), "note": doubt}
    elif predictor.evidence.exchangeable and not by_run:
        note = "calibrated on one window a run, and these windows are not runs of their own"
        for name in ("linear", "transformer"):
            entries[name] |= {"guarantee": str(Guarantee.APPROXIMATE), "note": note}
    rule = predictor.rule()
    warnings += _shortfall(entries["transformer"], rule.mode, rule.delta)
    metrics = {
        "format": FORMAT,
        "source": source,
        "steps": list(range(order, length)),
        "outputs": predictor.layout.outputs,
        "inputs": predictor.layout.inputs,
        "delta": rule.delta,
        "query": "measured",
        "calibration": rule.mode,
        "methods": entries,
        "interval_note": "Binomial 95% intervals that count "
        + ("one window a run." if by_run else "only as many windows as fit side by side."),
        "warnings": warnings,
        "skipped": skipped,
        "data_use": [
            {"stage": "test", "count": len(windows), "unit": f"windows, from {part.rows:,} rows"}
        ],
    }
    shown = stream.take(np.flatnonzero(stream.segment == stream.segment[0])[:_TRACE_ROWS])
    along = predictor.transformer_tube(Query.measured(shown, order)).sets[:, -1]
    middle = len(windows) // 2
    query = examples.query[middle]
    tubes = {name: method(query).sets for name, method in methods.items()}
    trace = Trace(shown.outputs[:, -1], {"transformer": along})
    return metrics, Pictures(query.outputs, tubes, windows.outputs[middle][None], trace=trace)


def _stray(predictor: Predictor, query: Query) -> str:
    """Why the predictor's guarantees do not speak of this log, or ""."""
    causes = [predictor.objection(query[i]) for i in evenly(query.shape[0], _CHECKED)]
    found = [cause for cause in causes if cause]
    if len(found) <= _STRAY * len(causes):
        return ""
    tried = counted(len(causes), "window")
    return f"no guarantee on {len(found)} of {tried} tried; in the first, {found[0]}"


def _shortfall(entry: dict[str, Any], mode: str, delta: float) -> list[str]:
    lowest = float(entry["joint_coverage"] if mode == "joint" else entry["coverage"].min())
    if lowest >= 1 - 1.6 * delta:
        return []
    return [
        f"transformer covers as little as {lowest:.1%} of this log, against a target of "
        f"{1 - delta:.1%}. `zonoreach recalibrate` renews it, and `zonoreach monitor` adapts it."
    ]
