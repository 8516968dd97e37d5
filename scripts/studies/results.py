"""Train the runs behind docs/results.md, and print its tables.

Finished runs are reused, so the script can be stopped and started again. After a change to the
code, give another --folder.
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
from zonoreach.data import SaturatingPlant
from zonoreach.data.examples import Examples
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import PAPER_SENSORS, paper_plant
from zonoreach.evaluation.report.jobs import find_jobs
from zonoreach.evaluation.report.steps_table import PAPER_COLUMNS
from zonoreach.evaluation.report.sweep import Spread, pool
from zonoreach.evaluation.tally import evaluate
from zonoreach.storage import write_json

Metrics = dict[str, Any]

CASES = [(sensor, query) for query in ("ensemble", "measured") for sensor in PAPER_SENSORS]
# The paper's Table I at steps 6 to 8, under PAPER_COLUMNS.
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
SMALL_SETS = (
    "plant=duffing plant.initial_set.radius=0.1 plant.input_set.radius=0.1 "
    "plant.variation.shift=15 data.calibrate_on=family"
)
# A network that stops early misses the low learning rates at the end, and would seem the worse one.
EVERY_EPOCH = "callbacks=no_early_stopping"
PLANTS = {
    "`paper`, ensemble": "",
    "`paper`, measured": "query=measured",
    "`saturating`, measured": f"plant=saturating query=measured {EVERY_EPOCH}",
    "`duffing`, measured": f"{DUFFING} {EVERY_EPOCH}",
    "`van_der_pol`, measured": f"plant=van_der_pol query=measured {EVERY_EPOCH}",
    "`cstr`, measured": f"plant=cstr query=measured {EVERY_EPOCH}",
    "`duffing`, small ensembles": f"{SMALL_SETS} objective=labels {EVERY_EPOCH}",
}
NONLINEAR_LOGS = ("dc_generator", "silverbox", "two_tanks", "unbalanced_disk")
NETWORKS = ("model=mlp", "")  # the second is the default Transformer
MODELS = ("linear", "nonlinear terms", "MLP", "Transformer", "coverage")
PAPER = "experiment=paper trainer.max_epochs=1"
MORE_DATA = "algorithm1.samples=2000 algorithm1.single_run=false"
READINGS = ("", "certificate=oracle", MORE_DATA, "algorithm1.generators=null")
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
    ],
}


class Study:
    def __init__(self, folder: Path, seeds: int, logs: Path | None, extra: Sequence[str]) -> None:
        """Runs with `extra` overrides are kept apart from those without."""
        self.folder = folder / folder_name(" ".join(extra))
        self.seeds, self.log_folder, self.extra = seeds, logs, list(extra)

    def runs(
        self, overrides: str, seeds: int | None = None, *more: str, name: str = ""
    ) -> list[Metrics]:
        """The folder is named after `name` and `overrides`, and not after `more`."""
        found = []
        name = folder_name(f"{name} {overrides}") or "default"
        for seed in range(seeds or self.seeds):
            path = self.folder / name / str(seed)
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

    def plants(self) -> None:
        rows = []
        for title, overrides in PLANTS.items():
            mlp, own = (self.runs(f"{overrides} {network}".strip()) for network in NETWORKS)
            networks = [entries(runs, "transformer") for runs in (mlp, own)]
            rows.append([title, *beside(entries(own, "linear"), terms_of(own), networks)])
        table(["plant", *MODELS], rows)

    def as_a_log(self) -> None:
        """Runs of `plant=saturating`, read from a file and so learnt one step ahead."""
        self.folder.mkdir(parents=True, exist_ok=True)
        path, count, rows = self.folder / "saturating.csv", 20_000, 10
        rng = np.random.default_rng(0)
        inputs = rng.uniform(-10, 10, (count, rows, 1))
        plant = SaturatingPlant(paper_plant(), limit=1.0)
        outputs = plant.simulate(rng.uniform(-1, 1, (count, 5)), inputs, rng)
        numbers = np.broadcast_to(np.arange(count)[:, None, None], inputs.shape)
        cells = np.concatenate([numbers, inputs, outputs], axis=-1).reshape(-1, 4)
        np.savetxt(path, cells, "%.8g", ",", header="run,u,a,b", comments="")
        given = [f"data.path='{path}'", "data.inputs=[u]", "data.outputs=[a,b]", "data.run=run"]
        runs = self.runs("data=log order=5", None, *given, name="saturating")
        found = [
            [name, each(mean(runs, name, "width")), span(mean(runs, name, "coverage"), ".1%")]
            for name in ("linear", "transformer")
        ]
        table(["method", "width", "coverage"], found)

    def networks_on_logs(self) -> None:
        """The rows of `plants` for logs, from the CSV files that `beside_arx` reads.

        A log drifts, so each method adapts along the test rows: that evens out the coverage.
        """
        if self.log_folder is None:
            print("Give --logs FOLDER for the measured logs.\n")
            return
        rows, name = [], "transformer_adaptive"
        for log in NONLINEAR_LOGS:
            path = self.log_folder / f"{log}.csv"
            columns = path.read_text(encoding="utf-8").partition("\n")[0].split(",")
            inputs, outputs = (",".join(c for c in columns if c[0] == kind) for kind in "uy")
            given = [f"data.path='{path}'", f"data.inputs=[{inputs}]", f"data.outputs=[{outputs}]"]
            mlp, own = (
                self.runs(f"data=log {network}".strip(), None, *given, name=log)
                for network in NETWORKS
            )
            terms = [self._without_network(log, given)["methods"][name]]
            networks = [entries(runs, name) for runs in (mlp, own)]
            rows.append([f"`{log}`", *beside(entries(own, "linear_adaptive"), terms, networks)])
        table(["log", *MODELS], rows)

    def _without_network(self, log: str, given: Sequence[str]) -> Metrics:
        """The metrics of a log's closed-form models, which no seed changes."""
        path = self.folder / f"{log}_terms.json"
        if not path.exists():
            study = zonoreach.datamodule("data=log", *given, *self.extra).study
            write_json(path, study.evaluate(study.finish(None)).metrics)
        return dict(json.loads(path.read_text()))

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
        """The two commands of the manual, and their table beside the published one."""
        folder = self.folder / "paper"
        folder.mkdir(parents=True, exist_ok=True)
        swept = [  # seeds first, so that more of them add jobs at the end
            f"seed={','.join(map(str, range(self.seeds)))}",
            f"sensor={','.join(PAPER_SENSORS)}",
        ]
        train = ["train", "-m", *PAPER.split(), *swept, "trainer.threads=1", *self.extra]
        with (folder / "output.txt").open("w") as log, contextlib.redirect_stdout(log):
            if cli.main([*train, f"hydra.sweep.dir='{folder}'"]):
                raise SystemExit(f"A run in {folder} failed.")
            cli.main(["report", str(folder), "steps=[6,7,8]"])
        rows = []
        for group in pool(find_jobs([folder])).groups:
            sensor, found = group.settings["sensor"], {e.method: e.steps for e in group.methods}
            for step, published in enumerate(PUBLISHED[sensor], start=6):
                cells = [
                    f"{found[name][step][0].as_number()} ({theirs:.3f})"
                    for name, theirs in zip(PAPER_COLUMNS, published, strict=True)
                ]
                rows.append([sensor, step, *cells, found["transformer"][step][1].as_percent()])
        table(["sensor", "step", *PAPER_COLUMNS, "coverage"], rows)

    def tightened(self) -> None:
        """What the paper's labels cover, and why. No network is trained."""
        rows = []
        for overrides in READINGS:
            found = [
                tightened_sets(f"sensor={sensor}", f"seed={seed}", *overrides.split(), *self.extra)
                for sensor in PAPER_SENSORS
                for seed in range(self.seeds)
            ]
            width, held, in_hull, filled = np.transpose(found)
            shares = [f"{held.mean():.0%}", span(held, ".0%"), f"{in_hull.mean():.0%}"]
            rows.append([quoted(overrides), f"{width.mean():.3f}", *shares, f"{filled.mean():.0%}"])
        heads = ["width", "coverage", "over the runs", "that of the hull", "hull filled"]
        table(["`experiment=paper` with", *heads], rows)


def folder_name(overrides: str) -> str:
    name = "_".join(overrides.replace("=", "-").split())
    return "".join(c if c.isalnum() or c in "._-" else "." for c in name)


def tightened_sets(*overrides: str) -> list[float]:
    """Their width and coverage, their hulls' coverage, and the share of a hull that they fill."""
    study = zonoreach.datamodule("experiment=paper", "data.training_queries=40", *overrides).study
    test = study.task.split.test
    sets = study.learner.teacher()[0]["tightened"](test.query).sets
    hull = sets.interval_hull()
    held, in_hull = (own.contains(test.outcomes[0]).mean() for own in (sets, hull))
    return [2 * sets.radius.mean(), held, in_hull, (sets.volume() / hull.volume()).mean()]


def entries(runs: Sequence[Metrics], method: str) -> list[Metrics]:
    return [run["methods"][method] for run in runs]


def terms_of(runs: Sequence[Metrics]) -> list[Metrics]:
    """Where no term helps, that model is `linear`. A plant known to be linear is fitted none."""
    return [
        run["methods"]["linear" if "nonlinear_terms" in run["skipped"] else "nonlinear_terms"]
        for run in runs
        if "nonlinear_terms" in run["methods"] | run["skipped"]
    ]


def beside(
    linear: Sequence[Metrics], terms: Sequence[Metrics], networks: Sequence[Sequence[Metrics]]
) -> list[str]:
    """A row under MODELS, from each model's entries over the seeds."""
    cells = [width_cell(linear), width_cell(terms)]
    for found in networks:  # with a dagger for each seed whose validation has dropped the network
        dropped = sum(entry["answered_by"] in ("linear", "terms") for entry in found)
        cells.append(width_cell(found) + "†" * dropped)
    columns = [found for found in (linear, terms, *networks) if found]
    coverages = [np.mean([entry["coverage"] for entry in found]) for found in columns]
    return [*cells, span(np.array(coverages), ".1%")]


def width_cell(found: Sequence[Metrics]) -> str:
    """The mean over the seeds, and their deviation as a share of it."""
    if not found:
        return ""
    spread = Spread.of([float(np.mean(entry["width"])) for entry in found])
    if not spread.deviation or spread.deviation < 1e-9 * spread.mean:
        return f"{spread.mean:#.3g}"
    return f"{spread.mean:#.3g} ± {spread.deviation / spread.mean:.1%}"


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
    sections = [
        "plants",
        "as_a_log",
        "networks_on_logs",
        "limit",
        "logs",
        "generalisation",
        "parts",
        "paper",
        "tightened",
    ]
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
