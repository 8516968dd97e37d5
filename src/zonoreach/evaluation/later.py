"""A saved predictor on a log that it has never seen."""

from pathlib import Path
from typing import Any

import numpy as np

from zonoreach.data.examples import Examples
from zonoreach.data.logs import Log
from zonoreach.data.logs.names import counted
from zonoreach.data.notes import Notes
from zonoreach.data.parts import Part
from zonoreach.data.query import Query
from zonoreach.data.signals import without_wraps
from zonoreach.errors import InputError
from zonoreach.evaluation.diagnosis import Diagnosis, diagnosis
from zonoreach.evaluation.levels import by_input_level
from zonoreach.evaluation.metrics import (
    MOST_REFUSED,
    first_stretch,
    headline,
    lowest_coverage,
    own_methods,
    refusals,
    tally_of,
    with_answering,
    without_guarantee,
)
from zonoreach.evaluation.report.pictures import Pictures, Trace
from zonoreach.evaluation.report.responses import Description
from zonoreach.evaluation.results import Results
from zonoreach.evaluation.validation import Validation
from zonoreach.predictor import Predictor
from zonoreach.reach import Guarantee

_MOST_WINDOWS = 20_000
_FREE_RUN_ROWS = 100_000  # rows. More take longer
_SHORTFALL = 1.6  # times δ: a miss rate that is worth a warning


def evaluate_later(predictor: Predictor, log: Log, path: str, folder: str | None = None) -> Results:
    """Measure width and coverage on `log`, read from `path`. `folder` is the predictor's."""
    source = Path(path).name
    order = predictor.order
    length = order + predictor.horizon
    if predictor.turns is not None:
        log = without_wraps(log, predictor.turns)
    part = Part(log.segments)
    notes = Notes(list(log.warnings))
    if not part.count(length):
        raise InputError(
            f"{source} has no {length} complete rows in a row, which one query and its outcome "
            f"need. Give a longer log. {' '.join(log.warnings[-1:])}".rstrip()
        )
    stream = part.windows(length)
    predictor = predictor.checked(stream)
    by_run = predictor.evidence.exchangeable and log.by_run and not log.chained
    if by_run:  # as it was calibrated
        windows = part.one_window_a_run(length, np.random.default_rng(0))
        cases = float(len(windows))
        counted_as = "one window a run"
    else:
        windows = stream.spread(_MOST_WINDOWS)
        cases = max(len(stream) / length, 1.0)
        counted_as = "only as many windows as fit side by side"

    examples = Examples.measured(windows, order)
    methods = own_methods(predictor)
    entries = {
        name: tally_of(name, method, predictor, examples).entry(cases)
        for name, method in methods.items()
    }
    if cause := _refusal_cause(predictor, examples.query):
        notes += Notes.warning(f"{cause[0].upper()}{cause[1:]}.")
        without_guarantee(entries, cause)
    elif predictor.evidence.exchangeable and not by_run:
        note = "calibrated on one window a run, and these windows are not runs of their own"
        for name in ("linear", "transformer"):
            entries[name] |= {"guarantee": str(Guarantee.APPROXIMATE), "note": note}
    if predictor.envelope.absence:
        notes += Notes(skipped={"envelope": predictor.envelope.absence})
    levels, level_warnings = by_input_level(predictor, examples, cases)
    diagnosed = diagnosis(predictor, part, path, folder)
    notes += _shortfall(predictor, entries["transformer"], diagnosed)
    if not diagnosed.faulty:  # they advise recalibrating, which would hide a fault
        notes += level_warnings
    notes += Notes.use("test", len(windows), f"windows, from {part.rows:,} rows")
    metrics = headline(predictor, source) | {
        "methods": with_answering(entries, predictor),
        "coverage_by_input": levels,
        "interval_note": f"Binomial 95% intervals that count {counted_as}.",
        **vars(notes),
    }

    stretch = first_stretch(stream)
    last_sets = predictor.transformer_tube(Query.measured(stretch, order)).sets[:, -1]
    trace = Trace(stretch.outputs[:, -1], {"transformer": last_sets})
    middle = len(windows) // 2
    query = examples.query[middle]
    tubes = {name: method(query).sets for name, method in methods.items()}
    description = None if predictor.replay is None else Description.of(predictor)
    samples = windows.outputs[middle][None]
    pictures = Pictures(query.outputs, tubes, samples, trace=trace, description=description)
    return Results(metrics, pictures).validated(Validation.of(predictor, part, _FREE_RUN_ROWS))


def _refusal_cause(predictor: Predictor, query: Query) -> str:
    """Say why the guarantees do not apply to this log, or return "" if few queries lose them."""
    causes = refusals(predictor, query)
    refused = [cause for cause in causes if cause]
    if len(refused) <= MOST_REFUSED * len(causes):
        return ""
    tried = counted(len(causes), "window")
    return f"no guarantee on {len(refused)} of {tried} tried; in the first, {refused[0]}"


def _shortfall(predictor: Predictor, entry: dict[str, Any], diagnosed: Diagnosis) -> Notes:
    """Warn of a fault, or else of low coverage or alarms, with the remedy."""
    cause = diagnosed.text
    if diagnosed.faulty:
        return Notes.warning(cause)
    lowest = lowest_coverage(predictor, entry)
    delta = predictor.delta
    if lowest < 1 - _SHORTFALL * delta:
        aim = f"against a target of {1 - delta:.1%}"
        cause = f"The tube covers as little as {lowest:.1%} of this log, {aim}. {cause}".rstrip()
    remedy = "`zonoreach recalibrate` renews the tube, and `zonoreach monitor` adapts it."
    return Notes.warning(f"{cause} {remedy}") if cause else Notes()
