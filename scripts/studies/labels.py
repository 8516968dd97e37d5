"""Learning from labels: what the linear centre is worth, and what a loss through the rollout is.

Finished runs are reused, so the script can be stopped and started again.
"""

import argparse
from pathlib import Path

import numpy as np

from studies.results import EVERY_EPOCH, Metrics, Study, entries, span, table, width_cell

NO_CENTRE = "objective.residual=false"
LONG = "horizon=50 data.training_queries=200 trainer.max_epochs=10"
SETTINGS = {
    "defaults, 30 epochs": "objective=labels trainer.max_epochs=30",
    "`experiment=paper`": "experiment=paper model=small trainer.max_epochs=10"
    " trainer.learning_rate=0.005",
    "horizon 50": f"objective=labels {LONG}",
    # About as many labels in a batch and in an epoch as the row before has.
    "horizon 50, `rollout=10`": f"{LONG} objective.rollout=10 trainer.batch_size=13"
    " trainer.epoch_samples=820",
}
HEADS = ["setting", "linear", "with the centre", "without", "coverage"]


def rmse(runs: list[Metrics], method: str) -> str:
    return f"{np.mean([entry['rmse'] for entry in entries(runs, method)]):#.3g}"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("outputs/labels"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", nargs="*", default=[], help="overrides for every run")
    options = parser.parse_args(arguments)
    study = Study(options.folder, options.seeds, None, options.set)
    widths, errors = [], []
    for title, overrides in SETTINGS.items():
        corrected = study.runs(overrides, None, EVERY_EPOCH)
        alone = study.runs(f"{overrides} {NO_CENTRE}", None, EVERY_EPOCH)
        columns = [(corrected, "linear"), (corrected, "transformer"), (alone, "transformer")]
        measured = [entries(runs, method) for runs, method in columns]
        coverage = np.array([[np.mean(entry["coverage"]) for entry in each] for each in measured])
        widths.append([title, *map(width_cell, measured), span(coverage.mean(axis=1), ".1%")])
        errors.append([title, *(rmse(*column) for column in columns), rmse(alone, "tightened")])
    table(HEADS, widths)
    table(["RMSE of the centre", *HEADS[1:4], "labels"], errors)
