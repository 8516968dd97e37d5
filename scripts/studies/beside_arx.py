"""Saved predictors beside a rolled-out ARX model, on the last quarter of measured logs.

Each log is a CSV file with the columns u1, u2, ... and y1, y2, ... Both methods learn from its
first three quarters. With --shapes, slanted sets are set beside boxes instead. Finished runs are
reused, so the script can be stopped and started again.
"""

import argparse
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import Predictor, Query, Runs, cli
from zonoreach.arrays import Array, evenly

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


def arx_errors(fitting: Runs, tried: Runs, order: int, horizon: int, feedthrough: bool) -> Array:
    """The rolled-out errors on the windows of `tried`, of a least-squares fit to `fitting`."""

    def regressors(outputs: Array, inputs: Array) -> Array:
        parts = (outputs, inputs[:, : order + feedthrough], np.ones(len(outputs)))
        return np.column_stack([part.reshape(len(part), -1) for part in parts])

    rows = fitting.windows(order + 1)
    design = regressors(rows.outputs[:, :-1], rows.inputs)
    weights = np.linalg.lstsq(design, rows.outputs[:, -1], rcond=1e-9)[0]
    windows = tried.windows(order + horizon)
    path = windows.outputs[:, :order]
    for step in range(horizon):
        following = regressors(path[:, step:], windows.inputs[:, step:]) @ weights
        path = np.concatenate([path, following[:, None]], axis=1)
    return (windows.outputs - path)[:, order:]


def width_at_95(errors: Array, radii: Array) -> float:
    """The width of boxes scaled to hold 95% of `errors` at each step, as a geometric mean."""
    radii = np.broadcast_to(radii, errors.shape)
    factors = np.quantile(np.abs(errors / radii).max(axis=-1), 0.95, axis=0)
    sides = np.exp(np.log(radii).mean(axis=-1)).mean(axis=0)
    return float(np.exp(np.log(factors * sides).mean()))


def arx_width(log: Runs, known: int, horizon: int, feedthrough: bool) -> float:
    """Its order is the best on the last quarter of the known rows; a larger one must gain 1%."""
    unit, inner = log.outputs.std(axis=0), known * 3 // 4
    log = Runs(*((x - x.mean(axis=0)) / x.std(axis=0) for x in (log.inputs, log.outputs)))
    channels, best, least = log.inputs.shape[1] + len(unit), 1, np.inf
    for order in (n for n in ORDERS if 7 * n * channels <= known):
        errors = arx_errors(log[:inner], log[inner - order : known], order, horizon, feedthrough)
        if (loss := np.log(np.square(errors).mean(axis=0)).mean() / 2) < least - 0.01:
            best, least = order, loss
    own, later = (
        arx_errors(log[:known], part, best, horizon, feedthrough) * unit
        for part in (log[:known], log[known - best :])
    )
    return width_at_95(later, own.std(axis=0))


@dataclass(frozen=True)
class Log:
    name: str
    rows: Runs
    feedthrough: bool
    folder: Path

    @classmethod
    def read(cls, path: Path, feedthrough: bool, folder: Path) -> "Log":
        table = np.genfromtxt(path, delimiter=",", names=True)
        names = [[name for name in table.dtype.names if name[0] == kind] for kind in "uy"]
        rows = Runs(*(np.column_stack([table[name] for name in own]) for own in names))
        return cls(path.stem, rows, feedthrough, folder)

    @property
    def known(self) -> int:
        return len(self.rows.outputs) * 3 // 4

    def trained(self, horizon: int, shape: str = "box") -> Predictor:
        run = self.folder / f"{self.name}-{horizon}-{shape}".removesuffix("-box")
        if not (run / "report.html").exists():
            run.mkdir(parents=True, exist_ok=True)
            rows, data = self.rows[: self.known], self.folder / f"{self.name}.npz"
            np.savez(data, u=rows.inputs, y=rows.outputs)
            settings = ["data=log", f"data.path='{data}'", "data.inputs=u", "data.outputs=y"]
            settings += [f"horizon={horizon}", f"shape={shape}", f"hydra.run.dir='{run}'"]
            with (run / "output.txt").open("w") as output, contextlib.redirect_stdout(output):
                if cli.main(["train", *settings, *["feedthrough=true"] * self.feedthrough]):
                    raise SystemExit(f"The run in {run} failed.")
        return zonoreach.load(run)

    def later(self, predictor: Predictor) -> tuple[Query, Array]:
        """The queries of the last quarter, and their outcomes."""
        order = predictor.order
        windows = self.rows[self.known - order :].windows(order + predictor.horizon)
        return Query.measured(windows, order), windows.outputs[:, order:]

    def beside_arx(self, horizon: int) -> list[float]:
        predictor = self.trained(horizon)
        query, truth = self.later(predictor)
        sets = predictor.transformer_tube(query).sets
        width = width_at_95(truth - sets.center, sets.radius)
        some = evenly(len(truth), 1000)
        answered = [index for index in some if not predictor.objection(query[index])]
        covered = sets.contains(truth)[answered].mean() if answered else np.nan
        baseline = arx_width(self.rows, self.known, horizon, self.feedthrough)
        return [width / baseline, len(answered) / len(some), covered]

    def envelope(self, horizon: int) -> tuple[float, float]:
        """Its median width over the tube's, and the share of outcomes outside labelled ones."""
        predictor = self.trained(horizon)
        query, truth = self.later(predictor)
        ratios, escaped = [], []
        for index in evenly(len(truth), 300):
            tube = predictor(query[index])
            ratios.append(tube.envelope.sets.radius / tube.sets.radius)
            if tube.envelope.guarantee != "none":
                escaped.append(1 - tube.envelope.sets.contains(truth[index]).mean())
        return float(np.median(ratios)), float(np.mean(escaped)) if escaped else np.nan

    def of_shape(self, horizon: int, shape: str) -> Array:
        """Volume per side, the same when scaled to hold 95%, hull width, and coverage."""
        predictor = self.trained(horizon, shape)
        query, truth = self.later(predictor)
        sets = predictor.transformer_tube(query).sets
        sides = (sets.volume() ** (1 / sets.dim)).mean(axis=0)
        needed = np.quantile(sets.gauge(truth), 0.95, axis=0)
        sizes = [np.exp(np.log(size).mean()) for size in (sides, needed * sides, sets.radius)]
        return np.array([*sizes, sets.contains(truth).mean()])


def arx_table(logs: Sequence[Log], horizons: Sequence[int]) -> None:
    def show(name: str, figures: Array) -> None:
        cells = (f"{size:.2f} | {answered:.0%} | {held:.1%}" for size, answered, held in figures)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    heads, found = (f"width over ARX's, horizon {h} | answered | covered" for h in horizons), []
    print(f"| log | {' | '.join(heads)} |\n|{' --- |' * (1 + 3 * len(horizons))}")
    for log in logs:
        found.append([log.beside_arx(horizon) for horizon in horizons])
        show(f"`{log.name}`", np.array(found[-1]))
    sizes, others = np.array(found)[..., :1], np.array(found)[..., 1:]
    show("mean", np.hstack([np.exp(np.log(sizes).mean(axis=0)), np.nanmean(others, axis=0)]))
    show("worst", np.hstack([sizes.max(axis=0), np.nanmin(others, axis=0)]))


def envelope_table(logs: Sequence[Log], horizon: int) -> None:
    found = np.array([log.envelope(horizon) for log in logs])
    print("\n| log | envelope over tube | escaped |\n| --- | --- | --- |")
    for log, (ratio, escaped) in zip(logs, found, strict=True):
        print(f"| `{log.name}` | {ratio:.1f} | {escaped:.2%} |")
    print(f"| median, mean | {np.median(found[:, 0]):.1f} | {np.nanmean(found[:, 1]):.2%} |")


def shape_table(logs: Sequence[Log], horizon: int) -> None:
    def cells(ratios: Array) -> str:
        return " | ".join(f"{ratio:.2f}" for ratio in ratios)

    heads, found = "volume per side | at 95% | hull width | coverage, box | coverage, slanted", []
    print(f"| log | {heads} |\n|{' --- |' * 6}")
    for log in (log for log in logs if log.rows.outputs.shape[1] > 1):
        box, slanted = (log.of_shape(horizon, shape) for shape in ("box", "zonotope"))
        found.append(slanted[:3] / box[:3])
        print(
            f"| `{log.name}` | {cells(found[-1])} | {box[3]:.1%} | {slanted[3]:.1%} |", flush=True
        )
    print(f"| geometric mean | {cells(np.exp(np.log(found).mean(axis=0)))} | | |")


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path, help="a folder of CSV files")
    parser.add_argument("--horizons", type=int, nargs="+", default=[20, 5])
    parser.add_argument("--shapes", action="store_true", help="at the first horizon")
    parser.add_argument(
        "--feedthrough", nargs="+", default=[], help="logs whose inputs act at once"
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/beside_arx"))
    chosen = parser.parse_args(arguments)
    paths = sorted(chosen.logs.glob("*.csv"))
    if not paths:
        parser.error(f"{chosen.logs} holds no CSV file.")
    logs = [Log.read(path, path.stem in chosen.feedthrough, chosen.folder) for path in paths]
    if chosen.shapes:
        shape_table(logs, chosen.horizons[0])
    else:
        arx_table(logs, chosen.horizons)
        envelope_table(logs, chosen.horizons[0])
