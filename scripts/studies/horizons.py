"""A predictor asked for more steps than it was trained for, beside one trained for them all.

The logs and the runs are those of `beside_arx`, whose finished runs are reused.
"""

import argparse
from pathlib import Path

import numpy as np

from studies.beside_arx import Log, width_at_95
from zonoreach import Predictor, Query
from zonoreach.arrays import evenly

QUERIES = 500


def figures(log: Log, predictor: Predictor, steps: int) -> list[float]:
    """The width at 95%, the width as it is, the share that has a label, and their coverage."""
    order = predictor.order
    windows = log.rows[log.known - order :].windows(order + steps)
    windows = windows[evenly(len(windows), QUERIES)]
    query, truth = Query.measured(windows, order), windows.outputs[:, order:]
    tubes = [predictor(query[index]) for index in range(len(windows))]
    errors = truth - [tube.center for tube in tubes]
    radii = np.array([tube.sets.radius for tube in tubes])
    labelled = np.array([tube.guarantee != "none" for tube in tubes])
    held = (np.abs(errors) <= radii).all(axis=-1)[labelled]
    width = np.exp(np.log(radii.mean(axis=0)).mean())
    return [
        width_at_95(errors, radii),
        width,
        labelled.mean(),
        held.mean() if held.size else np.nan,
    ]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path, help="a folder of CSV files")
    parser.add_argument("--trained", type=int, default=5)
    parser.add_argument("--asked", type=int, default=20)
    parser.add_argument(
        "--feedthrough", nargs="+", default=[], help="logs whose inputs act at once"
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/beside_arx"))
    chosen, rows = parser.parse_args(arguments), []

    def show(name: str, row: np.ndarray) -> None:
        print(f"| {name} | {row[0]:.2f} | {row[1]:.2f} | {row[2]:.0%} | {row[3]:.1%} |", flush=True)

    print(f"| log | width at 95% | width as it is | answered | covered |\n|{' --- |' * 5}")
    for path in sorted(chosen.logs.glob("*.csv")):
        log = Log.read(path, path.stem in chosen.feedthrough, chosen.folder)
        short, long = (
            figures(log, log.trained(horizon), chosen.asked)
            for horizon in (chosen.trained, chosen.asked)
        )
        rows.append([short[0] / long[0], short[1] / long[1], *short[2:]])
        show(f"`{log.name}`", np.array(rows[-1]))
    ratios, shares = np.split(np.array(rows), 2, axis=1)
    show("mean", np.append(np.exp(np.log(ratios).mean(axis=0)), np.nanmean(shares, axis=0)))
    show("worst", np.append(ratios.max(axis=0), np.nanmin(shares, axis=0)))
