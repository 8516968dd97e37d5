"""CPU time and memory as ratios to another checkout of zonoreach (docs/results.md).

Each version trains its own predictors, and runs in processes of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from . import _plants as plants
from . import benchmark

HERE = Path(__file__).resolve().parents[2]
HEATER, FILES = (*benchmark.HEATER, "trainer.max_epochs=1"), benchmark.RIG.parent
# A child's peak starts at its parent's size, so a small process stands between.
USAGE = """
import resource, subprocess, sys
command = [sys.executable, "-m", "zonoreach", *sys.argv[1:]]
subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9)
"""
# The shares that turn the network on have other names and places in earlier versions.
QUERY = """
import sys, time, timeit, numpy as np, zonoreach
from dataclasses import replace
found = zonoreach.load(sys.argv[1])
rows = np.loadtxt(sys.argv[2], delimiter=",", skiprows=1)
if hasattr(found, "surrogate"):
    coder = found.surrogate.coder
    coder = replace(coder, **{key: 1.0 for key in vars(coder) if key.endswith("share")})
    found = replace(found, surrogate=replace(found.surrogate, coder=coder))
else:
    dynamics = replace(found.model.dynamics, share=1.0)
    found = replace(found, model=replace(found.model, dynamics=dynamics))
def ask():
    found.predict(rows[:100, 3:], rows[:100, 1:3], rows[100 : 100 + found.horizon, 1:3])
print(np.median(timeit.repeat(ask, timer=time.process_time, repeat=31, number=5)) / 5)
"""
# Both versions look as far ahead as the horizon. It prints the median step at the limit.
FILTER = """
import inspect, runpy, sys, time, warnings, numpy as np, zonoreach
from dataclasses import replace
warnings.simplefilter("ignore")
plants, found = runpy.run_path(sys.argv[2]), zonoreach.load(sys.argv[1])
case, share = plants["CASES"][sys.argv[3]], float(sys.argv[4])
if hasattr(found, "surrogate"):
    coder = replace(found.surrogate.coder, share=share)
    found = replace(found, surrogate=replace(found.surrogate, coder=coder))
else:
    dynamics = replace(found.model.dynamics, share=share)
    found = replace(found, model=replace(found.model, dynamics=dynamics))
known = inspect.signature(zonoreach.SafetyFilter).parameters
options = {"lookahead": found.horizon} if "lookahead" in known else {}
limits = zonoreach.Limits(np.eye(found.dimensions.n_y)[:1], [case.limit])
guard = zonoreach.SafetyFilter(found, limits, case.bounds, **options)
_, steps, times = plants["drive"](case.plant, np.tile(case.reckless, (260, 1)), guard)
assert np.mean([step.feasible and step.changed for step in steps[60:]]) > 0.9
print(np.median(times[60:]))
"""
Run = Callable[..., list[float]]


def runner(checkout: Path) -> Run:
    """Runs code with the zonoreach of `checkout`, and gives the numbers that it prints."""

    def run(code: str, *arguments: object) -> list[float]:
        command = [sys.executable, "-c", code, *map(str, arguments)]
        paths = {"PYTHONPATH": str(checkout.resolve() / "src")}
        return list(map(float, subprocess.check_output(command, env=os.environ | paths).split()))

    return run


def command(run: Run, folder: Path) -> Callable[[], list[float]]:
    run(USAGE, "train", *HEATER, f"hydra.run.dir='{folder}'")
    files = [f"{name}={FILES / name}.csv" for name in ("history", "plan")]
    return lambda: run(USAGE, "predict", f"predictor={folder}", *files, "limits.T1=[20,60]")


def query(run: Run, folder: Path) -> Callable[[], list[float]]:
    run(USAGE, "train", *HEATER, "horizon=20", f"hydra.run.dir='{folder}'")
    return lambda: run(QUERY, folder, benchmark.RIG)


def million(run: Run, folder: Path) -> Callable[[], list[float]]:
    log = benchmark.write_log(folder / "log.csv", 10**6)
    return lambda: run(USAGE, "train", *log, f"hydra.run.dir='{folder / 'run'}'")


def filter_step(name: str, share: float, run: Run, folder: Path) -> Callable[[], list[float]]:
    """On a plant of filtering.py, with this share of the network's correction."""
    case, log = plants.CASES[name], folder / "log.npz"
    inputs = plants.levels(*case.bounds, 4000, seed=1)
    np.savez(log, u=inputs, y=plants.drive(case.plant, inputs, seed=1)[0])
    data = ("data=log", f"data.path={log}", "data.inputs=u", "data.outputs=y", "horizon=20")
    run(USAGE, "train", *data, "trainer.max_epochs=1", f"hydra.run.dir='{folder / 'run'}'")
    return lambda: run(FILTER, folder / "run", plants.__file__, name, share)


PARTS = {
    "command": (command, 5, "`zonoreach predict` with a linear answer, start to exit"),
    "query": (query, 3, "one `predict()` at horizon 20, with the network"),
    "million": (million, 1, "training on a log of 1,000,000 rows"),
    "filter": (partial(filter_step, "heater", 0), 7, "a filter step, linear model"),
    "terms": (partial(filter_step, "Duffing", 0), 7, "a filter step, nonlinear terms"),
    "network": (partial(filter_step, "Duffing", 1), 3, "a filter step, with the network"),
}


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    options = parser.parse_args(arguments)
    if not (options.checkout / "src" / "zonoreach").is_dir():
        parser.error(f"{options.checkout} holds no src/zonoreach")
    print("| work | time | baseline | times faster | |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as home:
        for part, repeats, work in (PARTS[name] for name in options.only):
            sides = (runner(checkout) for checkout in (HERE, options.checkout))
            works = [part(run, Path(tempfile.mkdtemp(dir=home))) for run in sides]
            own, other = np.median([[each() for each in works] for _ in range(repeats)], axis=0)
            memory = f"{own[1]:.2f} GB against {other[1]:.2f}" if len(own) > 1 else ""
            benchmark.row(work, own[0], other[0], memory)
