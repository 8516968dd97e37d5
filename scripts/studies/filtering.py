"""What the safety filter achieves on simulated plants, and what a step costs (docs/planning.md).

Run it on a machine that is otherwise idle.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
from scipy.integrate import odeint
from threadpoolctl import threadpool_limits

import zonoreach
from zonoreach import Limits, Predictor, Runs, SafetyFilter, nearest_plan
from zonoreach.online import FilterStep, program
from zonoreach.online.model import logged_range
from zonoreach.online.moves import Moves

# The examples are no package, so the heater's module is imported by its path.
_SPEC = spec_from_file_location(
    "make_log", Path(__file__).parents[2] / "examples/heater/make_log.py"
)
make_log = module_from_spec(_SPEC)
_SPEC.loader.exec_module(make_log)

HORIZON = 20
NOISE = 0.01  # of the first-order plant
Plant = Callable[[np.random.Generator], Iterator[np.ndarray]]  # yields outputs, is sent inputs


def heater(rng: np.random.Generator) -> Iterator[np.ndarray]:
    rig, state = make_log.rig(0.1), np.full(4, 20.0)
    while True:
        power = yield make_log.ROOM + rig.C @ state + rng.uniform(-0.1, 0.1, 2)
        state = rig.A @ state + rig.B @ power + rig.process_noise @ rng.uniform(-1, 1, 2)


def duffing(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The oscillator of plant=duffing."""

    def slope(state: np.ndarray, _: float, force: float) -> list[float]:
        return [state[1], force - 0.3 * state[1] - state[0] - state[0] ** 3]

    state = np.zeros(2)
    while True:
        force = yield state[:1] + rng.uniform(-0.005, 0.005)
        state = odeint(slope, state, [0, 0.2], (force[0] + rng.uniform(-0.02, 0.02),))[-1]


def first_order(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Its noise is at its bound half of the time."""
    level = np.zeros(1)
    while True:
        level = 0.9 * level + 0.1 * (yield level) + NOISE * np.clip(rng.uniform(-2, 2), -1, 1)


@dataclass(frozen=True)
class Case:
    plant: Plant
    bounds: tuple[list[float], list[float]]
    limit: float  # above the first output
    reckless: list[float]
    gentle: tuple[list[float], list[float]]  # inputs that stay well within the limit
    settings: tuple[str, ...] = ()
    require: str = "calibrated"
    network: bool = False  # use all of its correction, whatever validation chose


_BOUND = ",".join(f"[{NOISE * 10 * (1 - 0.9**step) + 1e-9}]" for step in range(1, HORIZON + 1))
CASES = {
    "heater": Case(heater, ([0, 0], [100, 100]), 50, [100, 50], ([0, 0], [50, 100])),
    "Duffing": Case(duffing, ([-2], [2]), 0.6, [1.5], ([-0.15], [0.15])),
    "Duffing, network": Case(duffing, ([-2], [2]), 0.6, [1.5], ([-0.15], [0.15]), network=True),
    "first order, envelope": Case(
        first_order,
        ([-1], [1]),
        0.3,
        [1],
        ([-0.5], [0.1]),
        ("order=1", "feedthrough=false", f"envelope.bound=[{_BOUND}]"),
        "envelope",
    ),
}


def levels(low: Sequence[float], high: Sequence[float], rows: int, seed: int) -> np.ndarray:
    """Random inputs, each held for 1 to 18 samples."""
    rng = np.random.default_rng(seed)
    shares = np.column_stack([make_log.power(rows, rng) / 100 for _ in low])
    return low + shares * np.subtract(high, low)


def drive(
    plant: Plant, wanted: np.ndarray, guard: SafetyFilter | None = None, seed: int = 0
) -> tuple[np.ndarray, list[FilterStep], np.ndarray]:
    """The outputs before each input, the filter's answers, and the CPU time of each."""
    running = plant(np.random.default_rng(seed))
    outputs, steps, times = [next(running)], [], []
    for row in wanted:
        if guard is not None:
            start = time.process_time()
            steps.append(guard.step(outputs[-1], row))
            times.append(time.process_time() - start)
        outputs.append(running.send(steps[-1].input if steps else row))
    return np.array(outputs[:-1]), steps, np.array(times)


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

    def solve(self, problem: program.Problem) -> tuple[float, np.ndarray] | None:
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
                cost += program.PENALTY * self._weights @ cp.square(past) / 2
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
    with mock.patch.object(program, "Program", InCvxpy):
        _, others, theirs = drive(case.plant, reckless, guard_of(case, predictor))
    differences = np.abs([a.input - b.input for a, b in zip(steps, others, strict=True)])
    apart = np.median((differences / np.subtract(*case.bounds[::-1])).max(axis=1))
    theirs = 1e3 * np.median(theirs[predictor.order :])
    return [*cells, f"{theirs:.2g} ms", f"{theirs / np.median(own):.1f}", f"{apart:.0e}"]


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--plants", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--count", type=int, help="steps or questions, for a shorter run")
    parser.add_argument("--folder", type=Path, help="keep the predictors here")
    parser.add_argument("--set", nargs="+", default=[], help="overrides for training")
    chosen = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as spare, threadpool_limits(1):
        (folder := chosen.folder or Path(spare)).mkdir(parents=True, exist_ok=True)
        predictors = {name: trained(name, folder, chosen.set) for name in chosen.plants}
        for measure, count, heads in (TABLES[name] for name in chosen.only):
            print(f"\n| plant | model | {heads} |\n|{' --- |' * (3 + heads.count('|'))}")
            for name, predictor in predictors.items():
                cells = measure(CASES[name], predictor, chosen.count or count)
                print(f"| {name} | {model_of(predictor)} | {' | '.join(cells)} |", flush=True)
