"""The simulated plants of filtering.py. Any version of zonoreach can run against them."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from zonoreach import SafetyFilter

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


def process(dead: int, lags: tuple[float, float], zero: float = 0.0) -> Plant:
    """Two lags of gain 1 behind a dead time, with a slow load on the input and sensor noise.

    With a `zero` it first moves the wrong way. An infinite second lag is a tank, which holds its
    level at an input of 50.
    """

    def plant(rng: np.random.Generator) -> Iterator[np.ndarray]:
        first, second, load, queue = 50.0, 50.0, 0.0, [50.0] * dead
        while True:
            seen = second + zero * (second - first) + rng.normal(0, 0.1)
            queue.append((yield np.array([seen]))[0])
            load = 0.95 * load + rng.normal(0, 0.5)
            if np.isinf(lags[1]):
                second += 0.02 * (first - 50)
            second += (1 - np.exp(-1 / lags[1])) * (first - second)
            first += (1 - np.exp(-1 / lags[0])) * (queue.pop(0) + load - first)

    return plant


def room(rng: np.random.Generator, start: float = 20.0) -> Iterator[np.ndarray]:
    while True:
        heating, outdoor = yield np.array([start])
        start += 0.1 * (outdoor - start) + 0.03 * heating + rng.normal(0, 0.05)


def boiler(rng: np.random.Generator, start: float = 40.0) -> Iterator[np.ndarray]:
    while True:
        start = 20 + 0.95 * (start - 20) + 2 * (yield np.array([start]))[0] + rng.normal(0, 0.05)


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
) -> tuple[np.ndarray, list, np.ndarray]:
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
