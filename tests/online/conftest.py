import runpy
from collections import namedtuple
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import zonoreach

Rig = namedtuple("Rig", "plant predictor outputs inputs")
HORIZON = 8
NOISE = 0.01
HEATER = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "heater" / "make_log.py"))


def unlike(rng):
    """Two outputs. One input is in thousandths, and the other in hundreds of thousands."""
    state = np.zeros(2)
    while True:
        small, large = yield state * [1, 1e3]
        push = [1e3 * small + 0.5e-5 * large, 1e-5 * large]
        state = 0.8 * state + 0.2 * np.array(push) + rng.uniform(-NOISE, NOISE, 2)


def instant(rng):
    """Feedthrough: it yields the output that the input it was just sent has caused."""
    state, seen = np.zeros(1), np.zeros(1)
    while True:
        push = yield seen
        seen = state + 0.5 * push + rng.uniform(-NOISE, NOISE)
        state = 0.8 * state + 0.1 * push


def late(rng):
    state, queue = np.zeros(1), [np.zeros(1)] * 3
    while True:
        queue.append((yield state))
        state = 0.8 * state + 0.2 * queue.pop(0) + rng.uniform(-NOISE, NOISE)


def bounded(rng, gain=0.2):
    """Its noise is at its bound half of the time."""
    state = np.zeros(1)
    while True:
        state = 0.8 * state + gain * (yield state) + NOISE * np.clip(rng.uniform(-2, 2), -1, 1)


def curved(rng):
    state = np.zeros(1)
    while True:
        push = yield state
        state = 0.7 * state + 0.3 * push**3 + rng.uniform(-NOISE, NOISE)


def slow(rng):
    """Its log stays far from the levels that a held input leads to."""
    state = np.zeros(1)
    while True:
        state = 0.99 * state + 0.01 * (yield state) + rng.uniform(-NOISE, NOISE)


def turning(rng):
    angle = np.zeros(1)
    while True:
        angle = angle + 20 * (yield (angle + 180) % 360 - 180) + rng.uniform(-0.1, 0.1)


def heater(rng):
    """The plant behind the tutorial's log."""
    rig, state = HEATER["rig"](0.1), np.full(4, 20.0)
    while True:
        power = yield HEATER["ROOM"] + rig.C @ state + rng.uniform(-0.1, 0.1, 2)
        state = rig.A @ state + rig.B @ power + rig.process_noise @ rng.uniform(-1, 1, 2)


def coarse(rng):
    """Its sensor reads in steps of 0.1, so at rest it repeats itself."""
    state = np.zeros(1)
    while True:
        state = 0.8 * state + 0.2 * (yield state.round(1)) + rng.uniform(-1e-3, 1e-3)


def clipped(rng):
    """Its sensor ends at 0.6."""
    state = np.zeros(1)
    while True:
        state = 0.8 * state + 0.2 * (yield state.clip(max=0.6)) + rng.uniform(-NOISE, NOISE)


def room(rng):
    """The second input is the weather."""
    state = np.zeros(1)
    while True:
        heater, outdoor = yield state
        state = 0.8 * state + 0.2 * heater + 0.1 * outdoor + rng.uniform(-NOISE, NOISE)


def lagging(rng):
    """Two lags behind a dead time of 8 rows, which is as long as the horizon."""
    first, second, queue = 0.0, np.zeros(1), [np.zeros(1)] * 8
    while True:
        queue.append((yield second + rng.normal(0, 0.003)))
        second = 0.7 * second + 0.3 * first
        first = 0.85 * first + 0.15 * (queue.pop(0) + rng.normal(0, 0.05))


def integrating(rng):
    level, flow = np.zeros(1), 0.0
    while True:
        flow = 0.6 * flow + 0.4 * (yield level + rng.normal(0, 0.003))
        level = level + 0.05 * flow + rng.normal(0, 0.002)


def contrary(rng):
    """It first moves the wrong way."""
    slow, fast = np.zeros(1), np.zeros(1)
    while True:
        push = yield 2 * slow - fast + rng.normal(0, 0.003)
        slow, fast = 0.85 * slow + 0.15 * push + rng.normal(0, 0.002), 0.5 * fast + 0.5 * push


def shaken(rng):
    """Its noise grows with the recent moves of its input, and so do the model's sets."""
    state, last, shake = np.zeros(1), 0.0, 0.0
    while True:
        push = yield state
        last, shake = push, 0.9 * shake + np.abs(push - last)
        state = 0.8 * state + 0.2 * push + rng.normal(0, 0.001 + 0.01 * shake)


_BOUND = ",".join(f"[{5 * NOISE * (1 - 0.8**step) + 1e-9}]" for step in range(1, HORIZON + 1))
_BY_RUNS = ["order=2", "data.loop=open", "data.split=runs"]
RIGS = {  # the plant, the largest inputs, and how to train
    "unlike": (unlike, [1e-3, 1e5], ["order=2"]),
    "instant": (instant, [1], ["order=4", "feedthrough=true"]),
    "late": (late, [1], ["order=5"]),
    "bounded": (bounded, [1], ["order=1", "feedthrough=false", f"envelope.bound=[{_BOUND}]"]),
    "curved": (curved, [1], ["order=2"]),
    "slow": (slow, [1], ["order=2"]),
    "turning": (turning, [1], ["order=2", "+data.angles={y:360}"]),
    "tied": (unlike, [1e-3, 1e5], ["order=2"]),
    "switched": (bounded, [1], ["order=2"]),
    "coarse": (coarse, [1], ["order=2"]),
    "clipped": (clipped, [1], ["order=2"]),
    "room": (room, [1, 1], ["order=2", "data.disturbances=[u_2]"]),
    "draughty": (room, [1, 1], ["order=2", "feedthrough=true", "data.disturbances=[u_2]"]),
    "lagging": (lagging, [1], ["order=14"]),
    "integrating": (integrating, [1], ["order=6"]),
    "contrary": (contrary, [1], ["order=6"]),
    "shaken": (shaken, [1], ["order=8", "feedthrough=false"]),
    "regressed": (lagging, [1], ["order=14", "data.loop=open", "data.split=time"]),
    "regressed_runs": (bounded, [1], [*_BY_RUNS, "delta=0.1"]),
    "short_runs": (bounded, [1], _BY_RUNS),
    "coded": (bounded, [1], ["order=2", "data.missing=[0.35]"]),
}


@pytest.fixture(scope="session")
def drive():
    def drive(plant, wanted, guard=None, seed=0, sensor=lambda row, outputs: outputs):
        """The true outputs before each input, and the filter's answers to what `sensor` read."""
        running = plant(np.random.default_rng(seed))
        outputs, steps = [next(running)], []
        for row, wish in enumerate(wanted):
            if guard is not None:
                steps.append(guard.step(sensor(row, outputs[-1].copy()), wish))
            outputs.append(running.send(steps[-1].input if steps else wish))
        return np.array(outputs[:-1]), steps

    return drive


def fitted(*settings):
    """A predictor of a log, without a network."""
    return zonoreach.datamodule("data=log", "experiment=smoke", *settings).study.finish(None).saved


@pytest.fixture(scope="session")
def rig(tmp_path_factory, drive):
    """Gives a plant by name, with a predictor and the log that it was fitted to."""

    @cache
    def rig(name):
        if name == "heater":
            path = Path(HEATER["__file__"]).with_name("rig.csv")
            rows = np.loadtxt(path, delimiter=",", skiprows=1)
            data = [f'data.path="{path}"', "data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]"]
            return Rig(heater, fitted(*data, "order=5", "horizon=5"), rows[:, 3:], rows[:, 1:3])
        plant, largest, settings = RIGS[name]
        rng = np.random.default_rng(1)
        inputs = np.column_stack([(HEATER["power"](2001, rng) / 50 - 1) * end for end in largest])
        inputs = np.where(inputs > 0, 1.0, -1.0) if name == "switched" else inputs
        if name == "tied":
            inputs[:, 1] = 0.98e8 * inputs[:, 0] + 0.02 * inputs[:, 1]
        outputs, path = drive(plant, inputs, seed=1)[0], tmp_path_factory.mktemp(name) / "log.npz"
        outputs, inputs = (
            outputs[1:] if "feedthrough=true" in settings else outputs[:-1],
            inputs[:-1],
        )
        run_rows = 2 + HORIZON if name == "short_runs" else 40
        np.savez(path, u=inputs, y=outputs, run=np.arange(len(inputs)) // run_rows)
        data = [f'data.path="{path}"', "data.inputs=u", "data.outputs=y"]
        data += ["data.run=run"] * ("data.split=runs" in settings)
        return Rig(plant, fitted(*data, f"horizon={HORIZON}", *settings), outputs, inputs)

    return rig


@pytest.fixture(scope="session")
def stored():
    return lambda name: zonoreach.load(Path(__file__).parents[1] / "stored" / "format1" / name)


@pytest.fixture
def broken_solver(monkeypatch):
    """Call it, and the solver runs out of iterations from then on, whatever it has found."""
    import daqp

    state = {"flag": None}

    class Failing(daqp.Model):
        def solve(self):
            x, cost, flag, report = super().solve()
            return x, cost, state["flag"] or flag, report

    monkeypatch.setattr(daqp, "Model", Failing)
    return lambda flag=-4: state.update(flag=flag)
