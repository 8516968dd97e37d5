"""What the safety filter achieves on simulated plants, and what a step costs (docs/results.md).

The filter's defaults were chosen on other plants and seeds than these. Run it on a machine that is
otherwise idle.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import zonoreach
from zonoreach import Limits, Predictor, Runs, SafetyFilter, Zonotope, nearest_plan
from zonoreach.online.model import logged_range
from zonoreach.online.search import qp
from zonoreach.online.search.blocking import Moves

from ._plants import CASES, HORIZON, Case, Plant, boiler, drive, levels, process, room


def trained(name: str, folder: Path, extra: Sequence[str]) -> Predictor:
    """From a log of 4,000 rows. A finished run in `folder` is used again."""
    case, run = CASES[name], folder / name.partition(",")[0].replace(" ", "_")
    if not (run / "metrics.json").exists():
        inputs, log = levels(*case.bounds, 4000, seed=1), run.with_suffix(".npz")
        np.savez(log, u=inputs, y=drive(case.plant, inputs, seed=1)[0])
        data = ["data=log", f"data.path={log}", "data.inputs=u", "data.outputs=y"]
        rest = [f"horizon={HORIZON}", f"hydra.run.dir={run}", *case.settings, *extra]
        command = [sys.executable, "-m", "zonoreach", "train", *data, *rest]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    predictor = zonoreach.load(run)
    if not case.network:
        return predictor
    model = replace(predictor.model, dynamics=replace(predictor.model.dynamics, share=1.0))
    inputs = levels(*case.bounds, 2000, seed=5)
    fresh = Runs(inputs, drive(case.plant, inputs, seed=5)[0]).windows(predictor.order + HORIZON)
    return replace(predictor, model=model).recalibrate(fresh)


def model_of(predictor: Predictor) -> str:
    if predictor.model.affine:
        return "linear"
    return "products" if predictor.model.dynamics.encloses else "Transformer"


def guard_of(case: Case, predictor: Predictor) -> SafetyFilter:
    limits = Limits(np.eye(predictor.dimensions.n_y)[:1], [case.limit])
    return SafetyFilter(predictor, limits, case.bounds, require=case.require)


def closed_loop(case: Case, predictor: Predictor, count: int) -> list[str]:
    reckless = np.tile(case.reckless, (count, 1)).astype(float)
    free = drive(case.plant, reckless, seed=2)[0][:, 0]
    outputs, steps, _ = drive(case.plant, reckless, guard_of(case, predictor), seed=2)
    broken, feasible = outputs[:, 0] > case.limit, np.array([step.feasible for step in steps])
    late = [step.tube for step in steps[count // 2 :] if step.tube is not None]
    tubes = [tube.envelope if case.require == "envelope" else tube for tube in late]
    width = np.mean([tube.upper[0, 0] - tube.lower[0, 0] for tube in tubes])
    gentle = levels(*case.gentle, count, seed=3)
    calm = drive(case.plant, gentle, guard_of(case, predictor), seed=3)[1]
    return [
        f"{np.mean(free > case.limit):.1%}",
        f"{broken.mean():.2%}",
        f"{(broken[1:] & feasible[:-1]).sum()} of {feasible[:-1].sum():,}",
        f"{(case.limit - outputs[count // 2 :, 0].mean()) / width:.2f}",
        f"{np.mean([step.changed for step in calm]):.2%}",
    ]


def reference(
    predictor: Predictor, history: tuple[np.ndarray, np.ndarray], wanted: np.ndarray, limits: Limits
) -> tuple[float, np.ndarray | None]:
    """The least cost for an affine predictor and its plan, from its answers and by Clarabel."""
    low, high = (np.tile(end, len(wanted)) for end in logged_range(predictor))
    moves = np.vstack([np.zeros(wanted.size), np.diag(high - low)]).reshape(-1, *wanted.shape)
    margins = limits.margins(predictor.predict(*history, wanted + moves).joint.sets)
    margins, change = margins.reshape(len(moves), -1), cp.Variable(wanted.size)
    plan = wanted.ravel() + cp.multiply(high - low, change)
    kept = [margins[0] + (margins[1:] - margins[0]).T @ change >= 0, low <= plan, plan <= high]
    cost = cp.Problem(cp.Minimize(cp.sum_squares(change)), kept).solve(cp.CLARABEL)
    return cost, None if plan.value is None else plan.value.reshape(wanted.shape)


def random_questions(case: Case, predictor: Predictor, count: int) -> list[str]:
    """Histories and wanted plans from a fresh log, with a half-space through the wanted tube."""
    rng, order = np.random.default_rng(4), predictor.order
    inputs = levels(*case.bounds, 2000, seed=4)
    outputs, changed, inside, gaps, missed = drive(case.plant, inputs, seed=4)[0], 0, 0, [], 0
    affine = predictor.model.affine and case.require == "calibrated"
    for end in rng.integers(order, len(inputs) - HORIZON, count):
        history, wanted = (outputs[end - order : end], inputs[end - order : end]), inputs[end:]
        wanted, normal = wanted[:HORIZON], rng.normal(size=outputs.shape[1])
        tube = predictor.predict(*history, wanted)
        reach = (tube.envelope if case.require == "envelope" else tube.joint).sets.support(normal)
        limits = Limits([normal], [rng.uniform(reach[0], reach.max())])
        found = nearest_plan(predictor, *history, wanted, limits, require=case.require)
        if found.feasible and found.changed:
            tube, changed = predictor.predict(*history, found.plan), changed + 1
            inside += (tube.envelope if case.require == "envelope" else tube).check(limits).inside
        if affine and found.changed:
            least, plan = reference(predictor, history, wanted, limits)
            # Clarabel is told nothing of the domain, so its plan counts only where it is earned.
            if plan is not None and predictor.predict(*history, plan).guarantee != "none":
                gaps += [abs(found.cost - least) / max(least, 1e-3)] * found.feasible
                missed += not found.feasible
    cost = [f"{np.median(gaps):.0e}, {max(gaps):.0e}", str(missed)] if gaps else ["", ""]
    return [str(count), str(changed), str(inside), *cost]


class InCvxpy:
    """The filter's program, compiled once with parameters, and warm-started."""

    def __init__(self, moves: Moves, weights: np.ndarray | None) -> None:
        self._hessian, self._weights, self._problem, self.flag = moves.hessian, weights, None, 0

    def solve(self, problem: qp.Problem) -> tuple[float, np.ndarray] | None:
        keys = ("gradient", "wanted", "insistence", "slopes", "ends", "box")
        values = {key: getattr(problem, key) for key in keys}
        if self._problem is None:
            gradient, wanted, insistence, slopes, ends, box = (
                cp.Parameter(value.shape, name=key) for key, value in values.items()
            )
            x, size = cp.Variable(gradient.shape), cp.Variable(wanted.shape)
            cost = (cp.quad_form(x, self._hessian) + cp.sum_squares(size)) / 2
            cost, past = cost + gradient @ x + insistence @ size, 0
            if self._weights is not None:
                past = cp.Variable(ends.shape)
                cost += qp.PENALTY * self._weights @ cp.square(past) / 2
            first = cp.abs(x[: wanted.size] - wanted) <= size
            kept = [slopes @ x <= ends + past, box[0] <= x, x <= box[1], first]
            self._problem, self._x = cp.Problem(cp.Minimize(cost), kept), x
        for key, value in values.items():
            self._problem.param_dict[key].value = value
        cost = self._problem.solve(cp.CLARABEL, warm_start=True)
        return None if self._x.value is None else (cost, self._x.value)


def speed(case: Case, predictor: Predictor, count: int) -> list[str]:
    reckless = np.tile(case.reckless, (count, 1)).astype(float)
    _, steps, own = drive(case.plant, reckless, guard_of(case, predictor))
    own = 1e3 * own[predictor.order :]
    cells = [f"{np.median(own):.2g} ms", f"{np.quantile(own, 0.99):.2g} ms"]
    if case.require != "calibrated":  # the envelope's curvature is not in the CVXPY form
        return [*cells, "", "", ""]
    with mock.patch.object(qp, "Program", InCvxpy):
        _, others, theirs = drive(case.plant, reckless, guard_of(case, predictor))
    differences = np.abs([a.input - b.input for a, b in zip(steps, others, strict=True)])
    apart = np.median((differences / np.subtract(*case.bounds[::-1])).max(axis=1))
    theirs = 1e3 * np.median(theirs[predictor.order :])
    return [*cells, f"{theirs:.2g} ms", f"{theirs / np.median(own):.1f}", f"{apart:.0e}"]


PROCESSES = {
    "lags of 20 and 8 rows, dead time 5": process(5, (20, 8)),
    "integrator after a lag of 6 rows, dead time 3": process(3, (6, np.inf)),
    "lags of 20 and 8 rows that first move the wrong way": process(0, (20, 8), zero=1.25),
}


def fitted(outputs: np.ndarray, inputs: np.ndarray, horizon: int) -> Predictor:
    """With the default settings, but without a network: these plants are linear."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(log := Path(folder) / "log.npz", u=inputs, y=outputs)
        data = ("data=log", f"data.path={log}", "data.inputs=u", "data.outputs=y")
        return zonoreach.datamodule(*data, f"horizon={horizon}").study.finish(None).saved


def stepped(plant: Plant, rows: int = 3000) -> tuple[np.ndarray, np.ndarray]:
    """A log of levels that last 5 to 59 rows. An operator turns them round far from the middle."""
    rng = np.random.default_rng(1)
    running, inputs, left = plant(rng), [], 0
    outputs = [next(running)]
    for _ in range(rows):
        if not left:
            level, left = rng.uniform(0, 100), rng.integers(5, 60)
        if abs(away := outputs[-1][0] - 50) > 40 and away * (level - 50) > 0:
            level = 100 - level
        inputs.append([level])
        outputs.append(running.send(np.array([level])))
        left -= 1
    return np.array(outputs[:-1]), np.array(inputs)


def pushed(plant: Plant, predictor: Predictor, count: int, **options: float) -> list[str]:
    """The valve is wanted fully open, between limits of 25 and 70, after a history at rest."""
    order, limits = predictor.order, Limits.box(25, 70)
    guard = SafetyFilter(predictor, limits, (0, 100), **options)
    wanted = np.repeat([[50.0], [100.0]], [order, count], axis=0)
    outputs, steps, _ = drive(plant, wanted, guard, seed=2)
    outputs, steps = outputs[order:, 0], steps[order:]
    return [
        str(guard.lookahead),
        f"{np.mean((outputs < 25) | (outputs > 70)):.2%}",
        f"{np.mean([not step.feasible for step in steps]):.2%}",
        f"{np.abs(np.diff([step.input[0] for step in steps])).mean():.1f}%",
        f"{(70 - outputs[count // 2 :].mean()) / 45:.1%}",
    ]


def calm_table(count: int) -> None:
    heads = "plant | horizon | calm | look-ahead | broken | not feasible | mean move | gap"
    print(f"\n| {heads} |\n|{' --- |' * 8}")
    for place, (name, plant) in enumerate(PROCESSES.items()):
        log = stepped(plant)
        for horizon, calms in ((5, (1,) if place else (0, 1, 3)), (30, (1,))):
            predictor = fitted(*log, horizon)
            for calm in calms:
                cells = pushed(plant, predictor, count, calm=calm)
                print(f"| {name} | {horizon} | {calm} | {' | '.join(cells)} |", flush=True)


def weather_log(rng: np.random.Generator, rows: int) -> np.ndarray:
    outdoor = 6 + 8 * np.sin(np.arange(rows) / 8) + rng.normal(0, 1, rows)
    return np.column_stack([rng.uniform(0, 100, rows).repeat(8)[:rows], outdoor])


def relay_log(rng: np.random.Generator, rows: int) -> np.ndarray:
    return rng.integers(0, 2, rows).repeat(rng.integers(1, 20, rows))[:rows, None].astype(float)


def safe_table(count: int, rows: int = 10) -> None:
    """Each run plans after a history of its own, and then applies the plan to the true plant."""
    setback = np.repeat([[-1.0], [-2.5]], rows // 2, axis=0)
    weather = {"disturbances": ["u_2"], "bounds": {"u_1": (0, 100)}}
    questions = {  # the plant, its log, its wanted input, its limits after a reading, and options
        "room; outdoor is 2° colder than its forecast, which has that offset": (
            (room, weather_log, 0, lambda y: (y - 1.5, None), weather | {"offset": [0, 2]})
        ),
        "boiler on a relay": (boiler, relay_log, 1, lambda y: (None, y + 2.5), {}),
        "room; its lower limit moves": (
            room,
            weather_log,
            0,
            lambda y: (y + setback, None),
            weather,
        ),
    }
    print(f"\n| plans of {rows} rows | runs | changed, and called safe | broken |\n|{' --- |' * 4}")
    for name, (plant, logged, wish, limited, options) in questions.items():
        inputs, rng = logged(np.random.default_rng(0), 1500), np.random.default_rng(2)
        predictor = fitted(drive(plant, inputs, seed=1)[0], inputs, rows)
        broken, runs = [], 0
        while len(broken) < count and runs < 10 * count:
            runs, start = runs + 1, int(rng.integers(50, 100))
            inputs, running = logged(rng, start + rows), plant(rng)
            outputs = [next(running), *(running.send(row) for row in inputs[:start])]
            wanted, limits = inputs[start:].copy(), Limits.box(*limited(outputs[-2]))
            wanted[:, 0] = wish
            found = nearest_plan(predictor, outputs[:-1], inputs[:start], wanted, limits, **options)
            if found.feasible and found.changed:
                applied = found.plan - options.get("offset", 0)
                real = Zonotope.point([outputs[-1], *(running.send(row) for row in applied[:-1])])
                broken.append((limits.margins(real) < 0).any())
        print(f"| {name} | {runs:,} | {len(broken):,} | {np.mean(broken):.1%} |", flush=True)


OWN_PLANTS = {"calm": (calm_table, 2000), "safe": (safe_table, 1000)}  # with their default counts
TABLES = {  # the measurement, its default count, and its columns
    "loop": (
        closed_loop,
        5000,
        "broken without | broken with | broken after a feasible step | gap, in tube widths | "
        "gentle inputs changed",
    ),
    "plans": (
        random_questions,
        200,
        "questions | changed to a safe plan | of those, inside | "
        "cost differs (median, most) | plans that only Clarabel found",
    ),
    "speed": (speed, 500, "a step | 99th percentile | in CVXPY | times faster | inputs differ"),
}


def main(arguments: Sequence[str]) -> None:
    parser, every = argparse.ArgumentParser(description=__doc__), [*OWN_PLANTS, *TABLES]
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    parser.add_argument("--plants", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--count", type=int, help="steps or questions, for a shorter run")
    parser.add_argument("--folder", type=Path, help="keep the predictors here")
    parser.add_argument("--set", nargs="+", default=[], help="overrides for training")
    chosen = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as spare, threadpool_limits(1):
        (folder := chosen.folder or Path(spare)).mkdir(parents=True, exist_ok=True)
        for table, count in (OWN_PLANTS[name] for name in chosen.only if name in OWN_PLANTS):
            table(chosen.count or count)
        tables = [TABLES[name] for name in chosen.only if name in TABLES]
        predictors = {name: trained(name, folder, chosen.set) for name in chosen.plants if tables}
        for measure, count, heads in tables:
            print(f"\n| plant | model | {heads} |\n|{' --- |' * (3 + heads.count('|'))}")
            for name, predictor in predictors.items():
                cells = measure(CASES[name], predictor, chosen.count or count)
                print(f"| {name} | {model_of(predictor)} | {' | '.join(cells)} |", flush=True)
