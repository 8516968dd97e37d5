"""A run's metrics.json, report and cost, with or without a network."""

import time
import timeit
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zonoreach.data.split import Split
from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.predictor import Predictor
from zonoreach.storage import plain, write_json
from zonoreach.training.study import Study

CURVES = ("epoch", "train_loss", "validation_loss", "learning_rate")
_TIMINGS = 5  # of one query
_UNTRAINED = {
    "history": {name: [] for name in CURVES} | {"best_epoch": None},
    "device": {"type": "cpu", "name": "cpu", "processes": 1, "precision": None},
}


@dataclass(frozen=True)
class Cost:
    """What a run has cost. Times differ from run to run, so they stay out of metrics.json."""

    parameters: int  # of the network that was trained, whether it was kept or not
    training_seconds: float  # from the data to the calibrated predictor, without the test
    query_seconds: float  # for the calibrated tube of one query


def query_seconds(predictor: Predictor, split: Split) -> float:
    """Time the calibrated tube of one test query. The least time owes least to other work."""
    query = split.test.query
    if query.shape:
        query = query[0]
    times = timeit.repeat(lambda: predictor.transformer_tube(query), number=1, repeat=_TIMINGS)
    return min(times)


def finish_without_network(study: Study, folder: Path) -> Cost:
    """Calibrate and test the closed-form models, and write what a Trainer's callbacks would."""
    started = time.perf_counter()
    trained = study.finish(None)
    seconds = time.perf_counter() - started
    trained.saved.save(folder / "predictor")
    results = study.evaluate(trained)
    write_results(folder, study, plain(results.metrics | _UNTRAINED), results.pictures)
    return Cost(0, seconds, query_seconds(trained.saved, study.task.split))


def write_results(folder: Path, study: Study, metrics: dict[str, Any], pictures: Pictures) -> None:
    """Write metrics.json and the report, and tubes.json if all test runs share one query."""
    from zonoreach.evaluation.report.run import write_report  # matplotlib is slow to load

    if not study.task.split.test.query.shape:
        tubes = {
            name: {"center": sets.center, "generators": sets.generators}
            for name, sets in pictures.tubes.items()
        }
        write_json(folder / "tubes.json", tubes)
    write_json(folder / "metrics.json", metrics)
    write_report(folder, metrics, pictures)
