"""Saved predictors beside a rolled-out ARX model, on the last quarter of measured logs.

Each log is a CSV file with the columns u1, u2, ... and y1, y2, ... Both methods learn from its
first three quarters. Finished runs are reused, so the script can be stopped and started again.
"""

import argparse
import contextlib
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import Query, Runs, cli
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


def judged(path: Path, folder: Path, horizon: int, feedthrough: bool) -> list[float]:
    table = np.genfromtxt(path, delimiter=",", names=True)
    names = [[name for name in table.dtype.names if name[0] == kind] for kind in "uy"]
    log = Runs(*(np.column_stack([table[name] for name in own]) for own in names))
    known, run = len(table) * 3 // 4, folder / f"{path.stem}-{horizon}"
    if not (run / "report.html").exists():
        run.mkdir(parents=True, exist_ok=True)
        np.savez(data := folder / f"{path.stem}.npz", u=log.inputs[:known], y=log.outputs[:known])
        settings = ["data=log", f"data.path='{data}'", "data.inputs=u", "data.outputs=y"]
        settings += [f"horizon={horizon}", f"hydra.run.dir='{run}'"]
        with (run / "output.txt").open("w") as output, contextlib.redirect_stdout(output):
            if cli.main(["train", *settings, *["feedthrough=true"] * feedthrough]):
                raise SystemExit(f"The run in {run} failed.")
    predictor = zonoreach.load(run)
    windows = log[known - predictor.order :].windows(predictor.order + horizon)
    query, truth = Query.measured(windows, predictor.order), windows.outputs[:, predictor.order :]
    sets = predictor.transformer_tube(query).sets
    width = width_at_95(truth - sets.center, sets.radius)
    some = evenly(len(windows), 200)
    answered = [index for index in some if not predictor.objection(query[index])]
    covered = sets.contains(truth)[answered].mean() if answered else np.nan
    return [width / arx_width(log, known, horizon, feedthrough), len(answered) / len(some), covered]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", type=Path, help="a folder of CSV files")
    parser.add_argument("--horizons", type=int, nargs="+", default=[20, 5])
    parser.add_argument(
        "--feedthrough", nargs="+", default=[], help="logs whose inputs act at once"
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/beside_arx"))
    chosen, found = parser.parse_args(), []

    def show(name: str, figures: Array) -> None:
        cells = (f"{size:.2f} | {answered:.0%} | {held:.1%}" for size, answered, held in figures)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    heads = (f"width over ARX's, horizon {h} | answered | covered" for h in chosen.horizons)
    print(f"| log | {' | '.join(heads)} |\n|{' --- |' * (1 + 3 * len(chosen.horizons))}")
    for path in sorted(chosen.logs.glob("*.csv")):
        at_once = path.stem in chosen.feedthrough
        found.append([judged(path, chosen.folder, h, at_once) for h in chosen.horizons])
        show(path.stem, np.array(found[-1]))
    sizes, others = np.array(found)[..., :1], np.array(found)[..., 1:]
    show("mean", np.hstack([np.exp(np.log(sizes).mean(axis=0)), np.nanmean(others, axis=0)]))
    show("worst", np.hstack([sizes.max(axis=0), np.nanmin(others, axis=0)]))


if __name__ == "__main__":
    main()
