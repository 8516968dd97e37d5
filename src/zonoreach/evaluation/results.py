"""A run's results: every method on the test data, and the checks on the assumptions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.notes import Notes
from zonoreach.data.query import Query
from zonoreach.data.split import Split
from zonoreach.evaluation.diagnostics import diagnostics, generalisation, validation_widths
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
from zonoreach.evaluation.tally import Tally, evaluate_adaptive, fixed, uncalibrated
from zonoreach.evaluation.validation import Validation
from zonoreach.models.structure import Structure
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.reach import Guarantee, Method, Tube
from zonoreach.reach.ho_kalman import HoKalman

_MOST_WINDOWS = 10_000  # for Ho and Kalman's realisation
_FREE_RUN = 2000  # test rows. More slow every training; `evaluate` takes far more
_CALIBRATED = ("linear", "transformer")


@dataclass(frozen=True, eq=False)
class Results:
    metrics: dict[str, Any]  # the content of metrics.json
    pictures: Pictures  # what the figures need beside it

    def validated(self, validation: Validation) -> Results:
        """Return these results with a log's free run added."""
        metrics = self.metrics | {"simulation": validation.entry()}
        return Results(metrics, replace(self.pictures, validation=validation))


def evaluate_run(
    predictor: Predictor,
    fitted: Fitted,
    split: Split,
    structure: Structure,
    rivals: Mapping[str, Method],
    notes: Notes,
    tallied: Mapping[str, Tally],
) -> Results:
    """Measure every method on the test data, and check the assumptions.

    `rivals` are the methods that training has made, and `tallied` those measured already.
    """
    methods = _methods(predictor, split, rivals)
    entries = {}
    for name, method in methods.items():
        tally = tallied.get(name) or tally_of(name, method, predictor, split.test)
        entries[name] = tally.entry(split.test_cases)
    evidence = predictor.evidence
    for name, calibration in zip(_CALIBRATED, (evidence.linear, evidence.calibration), strict=True):
        tested = calibration.tested
        if tested is not None and tested.time is not None:
            entries[name]["coverage_of_time"] = tested.time[0]
    notes += _coverage_warning(predictor, split, entries["transformer"])
    if objection := predictor.layout.objection:
        without_guarantee(entries, objection)
    elif predictor.evidence.domain.identified:
        notes += _refusal_warning(predictor, split)
    else:
        without_guarantee(
            entries, "the log cannot identify the plant, so this says nothing of a plan"
        )
    levels, level_notes = by_input_level(predictor, split.test, split.test_cases)
    adaptive, trace = _adaptive(predictor, split)
    checks, ratios = diagnostics(predictor, split, structure)
    metrics = headline(predictor, split.source) | {
        "methods": with_answering(entries | adaptive, predictor),
        "coverage_by_input": levels,
        "interval_note": _interval_note(split),
        "validation": validation_widths(predictor, fitted, split),
        "generalisation": generalisation(predictor, split),
        "diagnostics": checks,
        **vars(notes + level_notes),
    }
    query, samples = _example(predictor, split)
    tubes = {name: method(query).sets for name, method in methods.items()}
    results = Results(metrics, Pictures(query.outputs, tubes, samples, ratios, trace))
    if split.log is None or not predictor.measured:
        return results
    return results.validated(Validation.of(predictor, split.log.parts["test"], _FREE_RUN))


def _methods(predictor: Predictor, split: Split, rivals: Mapping[str, Method]) -> dict[str, Method]:
    """Return the methods of a run's table, by name."""
    methods: dict[str, Method] = {}
    if split.monte_carlo is not None:
        count = len(split.recordings.test)
        note = f"the range of {count:,} runs of the true plant, which misses rare ones"
        methods["monte_carlo"] = fixed(Tube(split.monte_carlo, Guarantee.NONE, note))
    if split.exact is not None:
        note = "from the true model and noise bounds, over the whole experiment"
        methods["exact"] = fixed(Tube(split.exact, Guarantee.DETERMINISTIC, note))
    methods |= rivals
    windows = split.recordings.fitting
    stride = math.ceil(len(windows) / _MOST_WINDOWS)
    methods["ho_kalman"] = HoKalman.fit(windows[::stride], predictor.order, predictor.feedthrough)
    for name, method in own_methods(predictor).items():
        if name == "transformer":
            methods["transformer_raw"] = uncalibrated(predictor.model)
        methods[name] = lru_cache(maxsize=1)(method)  # an ensemble's one query may take LPs
    return methods


def _adaptive(predictor: Predictor, split: Split) -> tuple[dict[str, Any], Trace | None]:
    """Measure adaptive calibration on a log's test rows in time order, as a monitor does."""
    if (stream := split.stream) is None:
        return {}, None
    shown = first_stretch(stream)
    query = Query.measured(shown, predictor.order)
    methods = own_methods(predictor)
    entries = {}
    tubes = {}
    for name in _CALIBRATED:
        tally, factors = evaluate_adaptive(methods[name], stream, predictor.order, predictor.delta)
        entries[f"{name}_adaptive"] = tally.entry(max(len(stream) / stream.length, 1.0))
        tubes[f"{name}_adaptive"] = methods[name](query).sets.scaled(factors[: len(shown)])[:, -1]
    return entries, Trace(shown.outputs[:, -1], tubes)


def _coverage_warning(predictor: Predictor, split: Split, entry: Mapping[str, Any]) -> Notes:
    """Warn of a shortfall in coverage that chance in calibration and test does not explain."""
    delta = predictor.delta
    lowest = lowest_coverage(predictor, entry)
    cases = min(split.test_cases, entry["tested"])
    if split.exchangeable:
        calibrated = len(predictor.evidence.calibration.scores)
        chance = 3.5 * np.sqrt(delta * (1 - delta) * (1 / cases + 1 / calibrated))
        cause = (
            "runs, which is less than chance explains. Do not rely on it unless the runs are "
            "independent."
        )
    else:
        # Errors of windows that share no step are about independent, if nothing drifts.
        cases *= 1 + predictor.order / predictor.horizon
        chance = max(3 * np.sqrt(delta * (1 - delta) / cases), 0.6 * delta)
        cause = "data, which suggests that the system drifts. `zonoreach monitor` adapts to that."
    if lowest >= 1 - delta - chance:
        return Notes()
    return Notes.warning(f"The tube covers as little as {lowest:.1%} of the test {cause}")


def _refusal_warning(predictor: Predictor, split: Split) -> Notes:
    if not split.test.query.shape:
        return Notes()
    share = np.mean([bool(cause) for cause in refusals(predictor, split.test.query)])
    if share <= MOST_REFUSED:
        return Notes()
    if split.by_blocks:
        return Notes.warning(
            f"{share:.0%} of the test queries are unlike the rows before them. The saved "
            "predictor knows them, but will give no guarantee if the plant moves on like that."
        )
    return Notes.warning(
        f"{share:.0%} of the test queries are unlike the calibration data, and `zonoreach predict` "
        "would give them no guarantee. Calibrate on data that span the whole range of use."
    )


def _example(predictor: Predictor, split: Split) -> tuple[Query, Array]:
    """Return one test query for the figures, and the outputs of the runs under it."""
    query = split.test.query
    outputs = split.recordings.test.outputs
    if not query.shape:
        return query, outputs[:1000]
    middle = query.shape[0] // 2
    order = predictor.order
    past = query.outputs.center[middle] if predictor.measured else outputs[middle, :order]
    return query[middle], np.concatenate([past, split.test.outcomes[middle, 0]])[None]


def _interval_note(split: Split) -> str:
    if split.exchangeable:
        return "Exact binomial 95% intervals, over independent test runs."
    return (
        "Binomial 95% intervals that count only as many windows as fit side by side. "
        "They are rough, since the windows of a log are not independent."
    )
