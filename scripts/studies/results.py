"""Train the runs behind docs/results.md, and print its tables.

Finished runs are reused, so the script can be stopped and started again.
"""

import argparse
import contextlib
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import zonoreach
from zonoreach import Query, cli
from zonoreach.arrays import evenly
from zonoreach.data.examples import Examples
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import PAPER_SENSORS, paper_plant
from zonoreach.evaluation.tally import evaluate

Metrics = dict[str, Any]

CASES = [(sensor, query) for query in ("ensemble", "measured") for sensor in PAPER_SENSORS]
# The paper's Table I at steps 6 to 8.
PAPER_COLUMNS = ("monte_carlo", "exact", "transformer", "matrix_zonotope", "ho_kalman")
PUBLISHED = {
    "cross_block": [
        [0.254, 0.451, 0.680, 3.298, 0.371],
        [0.232, 0.443, 0.689, 4.558, 0.376],
        [0.219, 0.442, 0.729, 6.256, 0.441],
    ],
    "gradient": [
        [0.132, 0.281, 0.423, 2.048, 0.098],
        [0.134, 0.283, 0.437, 2.790, 0.084],
        [0.124, 0.288, 0.464, 3.783, 0.095],
    ],
    "pairwise": [
        [0.168, 0.296, 0.448, 2.096, 0.120],
        [0.160, 0.304, 0.475, 2.866, 0.089],
        [0.151, 0.314, 0.487, 3.904, 0.105],
    ],
}
LOGS = {
    "dryer.dat": ("1", "2"),
    "CD_player_arm.dat": ("1,2", "3,4"),
    "dryer2.dat": ("2,3,4", "5,6,7"),
    "glassfurnace.dat": ("2,3,4", "5,6,7,8,9,10"),
    "tclab_kuntz_rawlings_2022.mat": ("data.udat", "data.ydat"),
    "tclab_sine_test_5min_period.csv": ("Q1,Q2", "T1,T2"),
    "SNLS80mV.csv": ("V1", "V2"),
}
SHORT = "trainer.max_epochs=10"
DUFFING = "plant=duffing query=measured"
PARTS = {
    "paper's plant, ensemble": [
        "",
        "objective=outcomes",
        *(f"certificate={name} {SHORT}" for name in ("envelope", "oracle", "none")),
        "calibration.score=inflation",
        f"certificate=envelope {SHORT} calibration.score=inflation",
    ],
    "Duffing, measured": [
        f"{DUFFING} objective=labels {SHORT}",
        *(f"{DUFFING} model={name} {SHORT}" for name in ("tiny", "small", "paper")),
        DUFFING,
    ],
}


class Study:
    def __init__(self, folder: Path, seeds: int, logs: Path | None, extra: Sequence[str]) -> None:
        self.folder, self.seeds, self.log_folder, self.extra = folder, seeds, logs, list(extra)

    def runs(self, overrides: str, seeds: int | None = None, *more: str) -> list[Metrics]:
        found = []
        for seed in range(seeds or self.seeds):
            name = "_".join(overrides.replace("=", "-").split()) or "default"
            path = self.folder / "".join(c if c.isalnum() or c in "._-" else "." for c in name)
            path = path / str(seed)
            status = path / "run.json"
            if not status.exists() or json.loads(status.read_text())["status"] != "finished":
                path.mkdir(parents=True, exist_ok=True)
                settings = [*overrides.split(), *more, f"seed={seed}", "trainer.threads=1"]
                with (path / "output.txt").open("w") as log, contextlib.redirect_stdout(log):
                    if cli.main(["train", *settings, *self.extra, f"hydra.run.dir='{path}'"]):
                        raise SystemExit(f"The run in {path} failed.")
            found.append(json.loads((path / "metrics.json").read_text()) | {"folder": path})
        return found

    def on_sensor(self, sensor: str, query: str) -> list[Metrics]:
        overrides = f"sensor={sensor} " * (sensor != "cross_block")
        return self.runs(overrides + "query=measured" * (query == "measured"))

    def limit(self) -> None:
        rows = []
        for sensor, query in CASES:
            runs = self.on_sensor(sensor, query)
            width = mean(runs, "transformer", "width")
            ratio, coverage = (
                width / narrowest(sensor, query),
                mean(runs, "transformer", "coverage"),
            )
            rows.append([sensor, query, each(width), span(ratio, ".2f"), span(coverage, ".1%")])
        table(["sensor", "query", "width, steps 5 to 9", "× narrowest", "coverage"], rows)
        rows = []
        for sensor, query in CASES:
            runs = self.on_sensor(sensor, query)
            strict = [self._strict(run["folder"], sensor, seed) for seed, run in enumerate(runs)]
            width, coverage = np.mean(strict, axis=0)
            published = np.array(PUBLISHED[sensor])[:, 2]
            ratios = [
                span(w[1:4] / published, ".2f") for w in (mean(runs, "transformer", "width"), width)
            ]
            shown = ratios if query == "ensemble" else ["", ""]
            rows.append([sensor, query, each(width), span(coverage, ".2%"), *shown])
        heads = ["width at δ = 0.001", "coverage", "× TF+q at δ = 0.05", "× TF+q at δ = 0.001"]
        table(["sensor", "query", *heads], rows)

    def _strict(self, folder: Path, sensor: str, seed: int) -> list[np.ndarray]:
        """Width and coverage of a saved predictor at δ = 0.001, on 100,000 fresh runs."""
        predictor = zonoreach.load(folder).recalibrate(delta=0.001)
        rng = np.random.default_rng([seed, 1])
        runs = paper_experiment().run(paper_plant(sensor), 100_000, 10, rng)
        query = predictor.evidence.query
        fresh = Examples.measured(runs, 5) if query is None else Examples.shared(query, runs)
        tally = evaluate(predictor.transformer_tube, fresh)
        return [tally.widths.mean(axis=-1), tally.held.mean(axis=0)]

    def nonlinear(self) -> None:
        rows = []
        for plant in ("saturating", "duffing"):
            runs = self.runs(f"plant={plant} query=measured")
            rows.append([plant, *compared(runs, "linear", "transformer")])
        table(["plant", "linear", "coverage", "transformer", "coverage", "ratio"], rows)

    def logs(self) -> None:
        if self.log_folder is None:
            print("Give --logs FOLDER for the measured logs.\n")
            return
        rows = []
        for file, (inputs, outputs) in LOGS.items():
            overrides = f"data=log data.inputs=[{inputs}] data.outputs=[{outputs}]"
            seeds = self.seeds if file == "SNLS80mV.csv" else 1
            runs = self.runs(overrides, seeds, f"data.path='{self.log_folder / file}'")
            pair = compared(runs, "linear_adaptive", "transformer_adaptive")
            rows.append([f"`{file}`", *pair])
        heads = ["linear", "coverage", "transformer", "coverage", "ratio"]
        table(["log", *heads], rows)

    def generalisation(self) -> None:
        rows = []
        for overrides in ("", "data.calibrate_on=family", "query=measured", DUFFING):
            runs = self.runs(overrides)
            found = [run["generalisation"]["methods"]["transformer"] for run in runs]
            width, coverage, worst = (
                np.mean([entry[key] for entry in found])
                for key in ("width", "coverage", "worst_coverage")
            )
            rows.append([quoted(overrides), f"{width:.3g}", f"{coverage:.1%}", f"{worst:.1%}"])
        table(["overrides", "width", "coverage", "in the worst experiment"], rows)

    def parts(self) -> None:
        for title, variants in PARTS.items():
            rows = []
            for overrides in variants:
                runs, shown = self.runs(overrides), overrides.removeprefix(DUFFING).strip()
                both = (*summary(runs, "transformer_raw"), *summary(runs, "transformer"))
                rows.append([quoted(shown), *both])
            table([title, "raw", "coverage", "calibrated", "coverage"], rows)

    def paper(self) -> None:
        rows = []
        for sensor in PAPER_SENSORS:
            runs = self.runs(f"experiment=paper sensor={sensor} trainer.max_epochs=5", 1)
            ours = np.array([mean(runs, name, "width")[1:4] for name in PAPER_COLUMNS]).T
            coverage = mean(runs, "transformer", "coverage")[1:4]
            for step, pair in enumerate(zip(ours, PUBLISHED[sensor], strict=True)):
                cells = [f"{own:.3f} ({theirs:.3f})" for own, theirs in zip(*pair, strict=True)]
                rows.append([sensor, step + 6, *cells, f"{coverage[step]:.1%}"])
        table(["sensor", "step", *PAPER_COLUMNS, "coverage"], rows)


def narrowest(sensor: str, query: str, count: int = 200_000) -> np.ndarray:
    """For steps 5 to 9, the mean width of the narrowest box that holds 95% of `count` runs.

    The errors are symmetric, so a box is centred on the mean, or for a measured query on the
    least-squares prediction. Every split of the misses between the two outputs is tried.
    """
    runs = paper_experiment().run(paper_plant(sensor), count, 10, np.random.default_rng(0))
    known = np.ones((count, 1))
    if query == "measured":
        known = np.column_stack([known, Query.measured(runs, 5).regressor_center(5)])
    outcomes = runs.outputs[:, 5:].reshape(count, -1)
    errors = outcomes - known @ np.linalg.lstsq(known, outcomes)[0]
    return np.array([narrowest_box(step) for step in errors.reshape(count, 5, 2).swapaxes(0, 1)])


def narrowest_box(errors: np.ndarray, share: float = 0.95) -> float:
    """The least mean width of a box about zero that holds `share` of `errors`, (count, 2)."""
    first, second = np.abs(errors)[np.argsort(np.abs(errors[:, 0]))].T
    held = math.ceil(share * len(errors))
    kept = held + evenly(len(errors) - held + 1, 200)
    return float(min(first[n - 1] + np.partition(second[:n], held - 1)[held - 1] for n in kept))


def mean(runs: Sequence[Metrics], method: str, key: str) -> np.ndarray:
    """For each step, the mean over the runs. An unbounded width makes it NaN."""
    return np.array([run["methods"][method][key] for run in runs], dtype=float).mean(axis=0)


def summary(runs: Sequence[Metrics], method: str) -> list[str]:
    width, coverage = mean(runs, method, "width"), mean(runs, method, "coverage")
    return [f"{width.mean():.3g}", span(coverage, ".1%")]


def compared(runs: Sequence[Metrics], baseline: str, method: str) -> list[str]:
    ratio = mean(runs, method, "width").mean() / mean(runs, baseline, "width").mean()
    return [*summary(runs, baseline), *summary(runs, method), f"{ratio:.2f}"]


def each(values: Iterable[float]) -> str:
    return " ".join(f"{value:.3f}" for value in values)


def span(values: np.ndarray, style: str) -> str:
    return "–".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))


def quoted(overrides: str) -> str:
    return f"`{overrides}`" if overrides else "defaults"


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (heads, ["---"] * len(heads), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def main(arguments: Sequence[str]) -> None:
    sections = ("limit", "nonlinear", "logs", "generalisation", "parts", "paper")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--folder", type=Path, default=Path("outputs/study"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--logs", type=Path, help="a folder with the measured logs")
    parser.add_argument("--set", nargs="+", default=[], help="overrides for every run")
    options = parser.parse_args(arguments)
    study = Study(options.folder, options.seeds, options.logs, options.set)
    for section in options.only:
        print(f"## {section}\n")
        getattr(study, section)()
