"""A run's metrics.json and report, with or without a network."""

import time
from pathlib import Path
from typing import Any

from zonoreach.evaluation.report.pictures import Pictures
from zonoreach.storage import plain, write_json
from zonoreach.training.cost import Cost, query_seconds
from zonoreach.training.study import Study

CURVES = ("epoch", "train_loss", "validation_loss", "learning_rate")
_UNTRAINED = {
    "history": {name: [] for name in CURVES} | {"best_epoch": None},
    "device": {"type": "cpu", "name": "cpu", "processes": 1, "precision": None},
}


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
