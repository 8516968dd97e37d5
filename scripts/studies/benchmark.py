"""Speed as ratios to baselines measured in the same run, and how cost grows (docs/results.md).

Run it on a machine that is otherwise idle.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import pandas as pd
import torch
import zonoopt
from scipy import optimize, sparse
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import zonoreach
from zonoreach.cli.config import build
from zonoreach.conformal.scores import InflationScore, ScaleScore
from zonoreach.data import LinearPlant, Runs, random_sensor
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import paper_plant
from zonoreach.reach import Algorithm1, Query
from zonoreach.sets import MatrixZonotope, Zonotope
from zonoreach.training import Calibrate, ReachData, SurrogateModule
from zonoreach.training.run.fit import Training, plainly
from zonoreach.training.run.hardware import limited_threads, thread_share
from zonoreach.training.run.run import silence

COMMAND = [sys.executable, "-m", "zonoreach"]
# A child's peak starts at its parent's size, so a small process stands between.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
ORDER = HORIZON = 5
SETS = 10_000
RIG = Path(__file__).parents[2] / "examples" / "heater" / "rig.csv"
HEATER = ("data=log", f"data.path='{RIG}'", "data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]")
SHORT = "trainer.max_epochs={}"


def seconds(
    *works: Callable[[], object],
    repeats: int = 5,
    calls: int = 1,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """The median time of each. They take turns, so that a slow spell falls on all alike."""
    found = np.empty((repeats, len(works)))
    for repeat, place in np.ndindex(found.shape):
        start = clock()
        for _ in range(calls):
            works[place]()
        found[repeat, place] = (clock() - start) / calls
    return np.median(found, axis=0).tolist()


def row(work: str, own: float, baseline: float, remark: str = "") -> None:
    ratio = baseline / own
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    print(f"| {work} | {duration(own)} | {duration(baseline)} | {shown} | {remark} |", flush=True)


def duration(value: float) -> str:
    units = ((3600, "h"), (1, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((pair for pair in units if value >= pair[0]), units[-1])
    return f"{value / size:.3g} {unit}"


def dense_widths(model: Algorithm1, query: Query) -> np.ndarray:
    """The paper's Algorithm 1 as written: the lifted model set, expanded and reduced each step."""
    n_y, past = query.outputs.dim, ORDER * query.outputs.dim
    size, top = past + ORDER, model.model_set()
    center, generators = np.zeros((size, size + 1)), np.zeros((len(top.generators), size, size + 1))
    center[: past - n_y, n_y:past] = np.eye(past - n_y)
    center[past:, past + 1 :] = np.eye(ORDER)
    newest = slice(past - n_y, past)
    center[newest], generators[:, newest] = top.center[:, :-1], top.generators[..., :-1]
    lifted = MatrixZonotope(center, generators)
    residual = Zonotope.box(np.zeros(n_y), model.bound).map(np.eye(size)[:, newest])
    state, widths = query.outputs.flatten().product(query.inputs.flatten()), []
    for step in range(HORIZON):
        state = (lifted @ state.product(query.plan[step]) + residual).reduce(200 * size)
        widths.append(2 * state.radius[newest])
    return np.array(widths)


def algorithm1(_: Path) -> None:
    plant, experiment, rng = paper_plant(), paper_experiment(), np.random.default_rng(0)
    windows = experiment.run(plant, 1, 50 + ORDER, rng).windows(ORDER + 1)
    model = Algorithm1.fit(windows, bound=0.006, constant=False)
    runs = experiment.run(plant, 500 * 200, ORDER, rng)
    runs = runs[np.arange(len(runs)).reshape(200, 500)]
    batch = Query.ensemble(runs, experiment.input_set, ORDER, HORIZON, joint=False)
    query = batch[0]
    gap = np.abs(2 * model(query).sets.radius / dense_widths(model, query) - 1).max()
    (dense,) = seconds(lambda: dense_widths(model, query))
    one, many = seconds(lambda: model(query), lambda: model(batch), repeats=9, calls=50)
    row("Algorithm 1, one query", one, dense, f"widths differ by {gap:.0e}")
    row("Algorithm 1, a query in a batch of 200", many / 200, dense)


def random_sets() -> tuple[Zonotope, np.ndarray]:
    rng = np.random.default_rng(0)
    sets = Zonotope(rng.normal(size=(SETS, 2)), rng.normal(size=(SETS, 2, 8)))
    return sets, sets.center + 4 * rng.normal(size=(SETS, 2))


def scores(_: Path) -> None:
    sets, points = random_sets()
    cost, limits = np.append(np.zeros(8), 1.0), [(-1, 1)] * 8 + [(0, None)]
    start, expected = time.perf_counter(), []
    for generators, offset in zip(sets.generators, points - sets.center, strict=True):
        system = np.column_stack([np.vstack([generators, -generators]), -np.ones(4)])
        sides = np.append(offset, -offset)
        expected.append(optimize.linprog(cost, system, sides, bounds=limits, method="highs").fun)
    programs = time.perf_counter() - start
    inflation, scale = InflationScore(np.zeros(2)), ScaleScore(np.full(2, 1e-9))
    gap = np.abs(inflation(sets, points) - expected).max()
    times = seconds(lambda: inflation(sets, points), lambda: scale(sets, points), repeats=15)
    row("10,000 inflation scores", times[0], programs, f"scores differ by {gap:.0e}")
    row("10,000 scale scores", times[1], programs, "against the same LPs")


def membership(_: Path) -> None:
    sets, points = random_sets()
    pairs = zip(sets.generators, sets.center, strict=True)
    theirs = [zonoopt.Zono(sparse.csc_matrix(generators), center) for generators, center in pairs]
    exact = sets.contains(points)
    # Its default tolerance accepts some points just outside, so it is also run with a tight one.
    tight = zonoopt.OptSettings()
    tight.eps_prim = tight.eps_dual = 1e-7
    tight.k_max_admm = 10_000_000
    for name, settings in (("its defaults", zonoopt.OptSettings()), ("tolerance 1e-7", tight)):

        def ask(settings: Any = settings) -> list[bool]:
            return [z.contains_point(x, settings) for z, x in zip(theirs, points, strict=True)]

        (own,), (other,) = seconds(lambda: sets.contains(points), repeats=15), seconds(ask)
        differing = f"{(exact != ask()).sum()} answers differ"
        row(f"10,000 memberships, zonoopt at {name}", own, other, differing)


def train(folder: Path, *overrides: str) -> tuple[float, float]:
    """Seconds and peak gigabytes of `zonoreach train` in a process of its own."""
    start = time.perf_counter()
    command = [*COMMAND, "train", *overrides, f"hydra.run.dir='{folder}'"]
    kibibytes = subprocess.check_output([sys.executable, "-c", PEAK, *command])
    return time.perf_counter() - start, int(kibibytes) * 1024 / 1e9


def prepared(*overrides: str) -> ReachData:
    """The samples and settings of a run, without running it."""
    data = zonoreach.datamodule(*overrides)
    data.prepare_data()
    return data


def bare_steps(data: ReachData) -> Iterator[None]:
    """The same steps and validation passes, without Lightning, logs or checkpoints."""
    network = SurrogateModule(**data.settings.model.model_dump(), sizes=data.sizes).network
    optimizer = torch.optim.AdamW(network.parameters(), 0.005, (0.9, 0.99), fused=True)
    loss, loader = data.study.learner.loss, data.train_dataloader()
    fitting, validation = loader.dataset, list(data.val_dataloader())
    for _ in range(data.settings.trainer.max_epochs):
        for indices in loader.sampler:
            prompt, queries, targets = fitting[indices]
            optimizer.zero_grad()
            loss(network(prompt, queries), targets).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
            yield
        with torch.inference_mode():
            for prompt, queries, targets in validation:
                loss(network(prompt, queries), targets)


def training(folder: Path) -> None:
    data = prepared("plant=duffing", "query=measured", "order=5", SHORT.format(5))

    def lightning() -> None:
        made = Training(data.settings, Path(tempfile.mkdtemp(dir=folder)), build, silence)
        made.trainer.callbacks = [c for c in made.trainer.callbacks if not isinstance(c, Calibrate)]
        with plainly():
            made.trainer.fit(made.module, datamodule=data)

    with limited_threads(thread_share(data.settings)):
        own, bare = seconds(lightning, lambda: list(bare_steps(data)), repeats=7)
    row("five epochs of training", own, bare, "with checkpoints each epoch")


def busy(folder: Path) -> None:
    """A default run beside as many busy processes as there are cores."""
    idle, _ = train(folder / "idle")
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        own, _ = train(folder / "busy")
    finally:
        for process in others:
            process.kill()
            process.wait()
    row("a default run on busy cores", own, idle, "against the same run on idle ones")


def whole_run(folder: Path) -> None:
    own, _ = train(folder / "default")
    metrics = json.loads((folder / "default" / "metrics.json").read_text())
    widths = " ".join(f"{width:.3f}" for width in metrics["methods"]["transformer"]["width"][1:4])
    data = prepared("experiment=paper")
    steps = bare_steps(data)
    recipe = seconds(lambda: next(steps), repeats=21)[0] * len(data.train_dataloader()) * 1500
    row("a default run", own, recipe, f"widths {widths}; the paper's are 0.680 0.689 0.729")


def prediction(folder: Path) -> None:
    cpu = partial(seconds, clock=time.process_time)  # a query runs on one thread
    train(folder / "heater", *HEATER, SHORT.format(1))
    trained = zonoreach.load(folder / "heater")
    rows = np.loadtxt(RIG, delimiter=",", skiprows=1)
    windows = Runs(rows[:, 1:3], rows[:, 3:]).windows(trained.order + HORIZON)[:1000]
    past, plan = np.split(windows.inputs, [trained.order], axis=1)
    batch = {"outputs": windows.outputs[:, : trained.order], "inputs": past, "plan": plan}
    single = {name: part[0] for name, part in batch.items()}
    feed = {name: part[:1].copy() for name, part in batch.items()}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    # On this plant the network is skipped. Time the dearer case too, where it is used.
    for name, share in (("linear", 0.0), ("with the network", 1.0)):
        dynamics = replace(trained.model.dynamics, share=share)
        predictor = replace(trained, model=replace(trained.model, dynamics=dynamics))
        zonoreach.export_onnx(predictor, folder / "heater.onnx")
        session = onnxruntime.InferenceSession(folder / "heater.onnx", options)
        works = partial(predictor.predict, **single), partial(session.run, None, feed)
        one, exported = cpu(*works, repeats=101, calls=5)
        (many,) = cpu(partial(predictor.predict, **batch), repeats=9)
        row(f"one `predict()`, {name}", one, 0.05, "against the period of a 20 Hz loop")
        row(f"a query in a batch of 1,000, {name}", many / 1000, one, "against one `predict()`")
        row(f"one exported query, {name}", exported, one, "against one `predict()`")
    # `tight` narrows the envelope of a given bound.
    given = f"order={trained.order}", f"envelope.lag={min(trained.order, 5)}", "envelope.bound=1"
    linear = prepared(*HEATER, *given).study.finish(None).saved
    tight = partial(linear.predict, **single, tight=True), partial(linear.predict, **single)
    share = np.median(np.divide(*(work().envelope.sets.radius for work in tight)))
    remark = f"against the closed form, of whose width it has {share:.2f}"
    row("one `predict(tight=True)`", *cpu(*tight, repeats=15), remark)


def questions(folder: Path) -> None:
    """Ranges and a loop, against one exact plan at horizon 20."""
    cpu = partial(seconds, clock=time.process_time, repeats=41, calls=3)
    for name, (log, columns) in {"linear": (RIG, HEATER), "nonlinear": spring_log(folder)}.items():
        train(folder / name, *columns, "horizon=20", SHORT.format(1))
        predictor, table = zonoreach.load(folder / name), pd.read_csv(log)
        layout, rows = predictor.layout, table[-predictor.order - 20 :]
        outputs, inputs = rows[list(layout.outputs)].values, rows[list(layout.inputs)].values
        history, plan = (outputs[:-20], inputs[:-20]), inputs[-20:]
        point = partial(predictor.predict, *history, plan)
        ranges = Zonotope.box(plan, 0.03 * np.ptp(table[list(layout.inputs)].values, axis=0))
        ranged = partial(predictor.predict, *history, ranges)
        row(f"ranges of ±3%, {name}", *cpu(ranged, point), "against one `predict()`")
        gains = (5, 0.3) if name == "linear" else (0.1, 0.02)
        pid = zonoreach.PID(*gains, setpoint=outputs[-21, 0], output=0, input=0)
        forecast = dict(zip(layout.inputs[1:], plan[0, 1:], strict=True))
        loop = partial(predictor.closed_loop, *history, pid, 200, forecast)
        row(f"200 steps under a PID, {name}", *cpu(loop, point), f"it is {loop().behaviour}")


def tuning(_: Path) -> None:
    """One PI on the heater's linear model, against one loop of the same length that settles."""
    log, latest = pd.read_csv(RIG), pd.read_csv(RIG.with_name("history.csv"))
    signals = ["T1", "T2"], ["Q1", "Q2"]
    predictor = zonoreach.fit(*(log[names] for names in signals), model="none")
    history = [latest[names].values for names in signals]
    pi = zonoreach.PID(setpoint=48, bounds=(0, 100), output="T1", input="Q1")
    limits = [{"signal": "T1", "max": 50}, {"signal": "T1", "min": 47, "max": 49, "from": 60}]
    forecast = {"Q2": 40}
    wanted = zonoreach.Requirements(
        steps=200, forecast=forecast, limits=limits, max_sensitivity=1.6
    )
    tune = partial(zonoreach.tune, predictor, *history, pi, wanted)
    loop = partial(predictor.closed_loop, *history, replace(pi, kp=5, ki=0.3), 200, forecast)
    own, loops = seconds(tune, lambda: [loop() for _ in range(20)], clock=time.process_time)
    remark = f"it costs {20 * own / loops:.0f} `closed_loop()` calls, and passes: {bool(tune())}"
    row("tuning one loop, linear", own, loops / 20, remark)


def spring_log(folder: Path) -> tuple[Path, tuple[str, ...]]:
    """A hardening spring under steps of force, whose kept model has cubic terms."""
    rng, path = np.random.default_rng(0), folder / "spring.csv"
    force, position = np.repeat(rng.uniform(-1, 1, 1000), 5), np.zeros(5002)
    for step, (push, noise) in enumerate(zip(force, rng.normal(0, 0.003, 5000), strict=True)):
        before, now = position[step : step + 2]
        position[step + 2] = 1.4 * now - 0.55 * before - 0.2 * now**3 + 0.2 * push + noise
    pd.DataFrame({"u": force, "y": position[1:-1]}).to_csv(path, index=False)
    return path, ("data=log", f"data.path='{path}'", "data.inputs=[u]", "data.outputs=[y]")


def start(_: Path) -> None:
    def run(*command: str) -> Callable[[], object]:
        return lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    own, bare = seconds(run(*COMMAND, "--help"), run(sys.executable, "-c", "pass"), repeats=15)
    row("`zonoreach --help`", own, bare, "against starting Python")


def write_log(path: Path, rows: int) -> list[str]:
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-10, 10, (1, rows, 1))
    outputs = paper_plant().simulate(np.zeros((1, 5)), inputs, rng)
    np.savetxt(path, np.hstack([inputs[0], outputs[0]]), "%.6f", ",", header="u,a,b", comments="")
    return ["data=log", f"data.path='{path}'", "data.inputs=[u]", "data.outputs=[a,b]"]


def wide_log(path: Path, inputs: int, horizon: int) -> list[str]:
    """5,000 rows of two lags under held random inputs."""
    rng = np.random.default_rng(0)
    held = np.repeat(rng.uniform(-1, 1, (1000, inputs)), 5, axis=0)
    pushes = held @ rng.normal(size=(inputs, 2)) + rng.normal(0, 0.1, (5000, 2))
    table = np.hstack([held, lfilter([0, 0.1], [1, -0.9], pushes, axis=0)])
    names = ",".join(f"u{i}" for i in range(inputs))
    np.savetxt(path, table, "%.6f", ",", header=f"{names},a,b", comments="")
    columns = [f"data.inputs=[{names}]", "data.outputs=[a,b]"]
    return ["data=log", f"data.path='{path}'", *columns, f"horizon={horizon}"]


def wide_plant(outputs: int, order: int) -> list[str]:
    """A random stable plant with ten states."""
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]
    plant = LinearPlant(0.9 * rotation, rng.normal(size=(10, 1)), random_sensor(outputs, 10, 0))
    values = {
        "plant.A": plant.A,
        "plant.B": plant.B,
        "plant.process_noise": np.full((10, 1), 0.005),
        "plant.initial_set.center": np.ones(10),
        "plant.input_set.center": np.zeros(1),
        "sensor.matrix": plant.C,
    }
    given = [f"{key}={json.dumps(value.round(4).tolist())}" for key, value in values.items()]
    return ["plant=lti", f"order={order}", *given]


def growth(folder: Path) -> None:
    print("\n| run | time | peak memory |\n| --- | --- | --- |")
    brief = ["query=measured", SHORT.format(2)]
    cases = {
        **{
            f"a log of {n:,} rows": write_log(folder / f"{n}.csv", n) for n in (10**4, 10**5, 10**6)
        },
        **{
            f"5,000 rows, {n} inputs, horizon {h}": wide_log(folder / f"wide{n}.csv", n, h)
            for n, h in ((2, 5), (2, 50), (2, 120), (20, 5), (20, 50))
        },
        "10 outputs at order 10, ensemble": wide_plant(10, 10),
        "10 outputs at order 10, measured": [*wide_plant(10, 10), "query=measured"],
        **{
            f"{n:,} calibration runs": [*brief, f"data.calibration_runs={n}"]
            for n in (2000, 20_000, 200_000)
        },
        **{f"horizon {n}": [*brief, f"horizon={n}"] for n in (15, 50)},
        **{f"order {n}": [*brief, f"order={n}"] for n in (15, 50)},
        **{f"{n} outputs": [*brief, *wide_plant(n, 5)] for n in (2, 6, 20)},
        "20 outputs, `shape=zonotope`": [*brief, *wide_plant(20, 5), "shape=zonotope"],
    }
    for number, (name, overrides) in enumerate(cases.items()):
        took, memory = train(folder / f"growth{number}", *overrides)
        print(f"| {name} | {took:.0f} s | {memory:.2f} GB |", flush=True)


def main(arguments: Sequence[str]) -> None:
    parts = [algorithm1, scores, membership, training, whole_run, busy]
    parts += [prediction, questions, tuning, start, growth]
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args(arguments).only
    print("| work | time | baseline | times faster | |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1, "blas"):
        for part in parts:
            if part.__name__ in chosen:
                part(Path(folder))
