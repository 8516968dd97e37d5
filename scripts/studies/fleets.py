"""One predictor for many plants: what the fleet's prior and a network are worth on new plants.

Finished runs are reused, so the script can be stopped and started again.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import zonoreach
from studies.results import Study, mean, table
from zonoreach import Query, Runs, Zonotope
from zonoreach.data import Experiment, ProcessFamily

FAMILIES = {
    "`plant=process`": "plant=process",
    "`paper`, drawn sensors": "plant.variation.sensor=true horizon=10 data.fresh=true"
    " trainer.max_epochs=30",
}
HEADS = ["family", "pooled", "each plant alone", "shrunk", "MLP", "Transformer", "coverage"]
LOGS = ((2000, 74), (100, 600), (20, 600))  # plants, and the rows of each
ORDER, HORIZON, NEW_PLANTS = 64, 10, 10_000


def processes(count: int, rows: int, rng: np.random.Generator) -> tuple[Runs, dict]:
    """A run of each of so many plants of `plant=process`, and their parameters."""
    family, drawn = ProcessFamily(), {}

    class Recorded:
        def simulate(self, initial, inputs, rng):
            drawn.update(family.draw(count, rng))
            return family.respond(drawn, initial, inputs, rng)

    levels = Zonotope.box([0.525], 0.475)
    return Experiment(levels, levels, "steps").run(Recorded(), count, rows, rng), drawn


def on_new_plants(predictor: zonoreach.Predictor, seed: int) -> list[float]:
    """The width, and the coverage of all plants and of the fifths with most gain and most noise."""
    runs, plants = processes(NEW_PLANTS, ORDER + HORIZON, np.random.default_rng([seed, 1]))
    tube = predictor.transformer_tube(Query.measured(runs, ORDER))
    held = tube.sets.contains(runs.outputs[:, ORDER:])
    noise = np.hypot(plants["load_noise"], plants["sensor_noise"])
    fifths = [held[own >= np.quantile(own, 0.8)].mean() for own in (plants["gain"], noise)]
    return [(tube.upper - tube.lower).mean(), held.mean(), *fifths]


def cells(figures: list[list[float]]) -> list[str]:
    """The least and the most over the seeds."""
    least, most = np.min(figures, axis=0), np.max(figures, axis=0)
    forms = (".4f", ".1%", ".1%", ".1%")
    return [f"{a:{form}}–{b:{form}}" for a, b, form in zip(least, most, forms, strict=True)]


def families(study: Study) -> None:
    rows, fresh = [], []
    for name, overrides in FAMILIES.items():
        small, large = study.runs(f"{overrides} model=mlp"), study.runs(overrides)
        widths = [mean(large, method, "width") for method in ("linear", "each_alone", "shrunk")]
        widths += [mean(runs, "transformer", "width") for runs in (small, large)]
        covered = [np.mean(run["methods"]["transformer"]["coverage"]) for run in small + large]
        shown = [f"{np.mean(width):#.3g}" for width in widths]
        rows.append([name, *shown, f"{min(covered):.1%}–{max(covered):.1%}"])
    table(HEADS, rows)
    for seed, run in enumerate(study.runs("plant=process")):
        fresh.append(on_new_plants(zonoreach.load(run["folder"]), seed))
    table(["width", "coverage", "most gain", "most noise"], [cells(fresh)])


def logs(seeds: int) -> None:
    rows = []
    for count, length in LOGS:
        figures, labels, started = [], set(), time.process_time()
        for seed in range(seeds):
            log, _ = processes(count, length, np.random.default_rng([seed, 0]))
            with warnings.catch_warnings(action="ignore"):
                predictor = zonoreach.fit(
                    list(log.outputs), list(log.inputs), horizon=HORIZON, seed=seed, model="none"
                )
            figures.append(on_new_plants(predictor, seed))
            labels.add(str(predictor.claim.guarantee))
        seconds = (time.process_time() - started) / seeds
        rows.append([f"{count:,} × {length}", *cells(figures), *sorted(labels), f"{seconds:.0f} s"])
    table(["log", "width", "coverage", "most gain", "most noise", "guarantee", "time"], rows)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("outputs/fleets"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", choices=("families", "logs"))
    parser.add_argument("--set", nargs="*", default=[], help="overrides for the families' runs")
    options = parser.parse_args(arguments)
    if options.only != "families":
        logs(options.seeds)
    if options.only != "logs":
        families(Study(options.folder, options.seeds, None, options.set))
