"""New controllers, new setpoints and long plans on random plants, against their true bands.

Half of the plants are nonlinear. Each is logged in open loop or under a PI controller, and its
predictor is then asked about ten times the horizon that it was trained for.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import PID, Predictor, Tube
from zonoreach.arrays import Array

CURVES = ("linear", "valve", "linear", "tank", "linear", "drain")
LOGS = ("open loop", "open loop", "setpoints", "dither", "setpoints")
HORIZON, STEPS = 10, 100
RUNS = 1000  # of the true plant, for each question
KINDS = ("tuning", "setpoint", "plan")


@dataclass(frozen=True)
class Plant:
    """A dead time and two lags, with a wandering load and sensor noise. Inputs lie within ±1."""

    curve: str
    slow: float  # time constants, in rows
    fast: float
    delay: int
    load: float
    memory: float  # of the load
    noise: float

    @classmethod
    def drawn(cls, curve: str, rng: np.random.Generator) -> "Plant":
        slow, fast, delay = rng.uniform(5, 25), rng.uniform(0.3, 4), int(rng.integers(3))
        load, memory = rng.uniform(0.03, 0.12), rng.choice([0, 0.5, 0.9])
        return cls(curve, slow, fast, delay, load, memory, rng.uniform(0.001, 0.01))

    def step(self, state: Array, applied: Array, rng: np.random.Generator | None) -> Array:
        """The state is the level, the inner lag, the load, and the inputs on their way."""
        level, inner, load, *waiting = state
        arrived, *waiting = *waiting, applied
        pushed = np.tanh(1.5 * arrived) if self.curve == "valve" else arrived
        inner = inner + (1 - np.exp(-1 / self.fast)) * (pushed - inner)
        drained = level
        if self.curve == "tank":
            drained = 2 * np.sqrt(np.maximum(level + 1.5, 0) * 1.5) - 3
        elif self.curve == "drain":
            drained = level + 0.8 * level**3
        shock = 0 if rng is None else rng.normal(size=np.shape(level))
        load = self.memory * load + self.load * np.sqrt(1 - self.memory**2) * shock
        return np.array([level + (inner + load - drained) / self.slow, inner, load, *waiting])

    def run(self, state: Array, controller, steps: int, rng) -> tuple[Array, Array, Array]:
        """Outputs and inputs (steps, runs), and the last states, from states (·, runs)."""
        memory, found = None, []
        for _ in range(steps):
            seen = state[0] + (0 if rng is None else self.noise * rng.normal(size=state.shape[1]))
            applied, memory = controller(seen[:, None], memory)
            state = self.step(state, applied[:, 0], rng)
            found.append([seen, applied[:, 0], *state])
        table = np.array(found)
        return table[:, 0], table[:, 1], table[:, 2:]

    def pi(self, gain: float, speed: float, **settings) -> PID:
        """Skogestad's tuning, with a factor on its gain and one on its integral."""
        lag = self.delay + self.fast + 1
        kp = gain * self.slow / (3 * lag)
        return PID(kp, speed * kp / min(self.slow, 12 * lag), bounds=(-1, 1), **settings)

    def record(self, how: str, rows: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        if how == "open loop":
            controller = following(levels(1, 2 * self.slow, rows, rng))
        else:
            pi = self.pi(1, 1, setpoint=levels(0.6, 4 * self.slow, rows, rng))
            dither = levels(0.3, 3, rows, rng) * (how == "dither")

            def controller(outputs, state):
                step, own = state or (0, None)
                applied, own = pi(outputs, own)
                return (applied + dither[step]).clip(-1, 1), (step + 1, own)

        outputs, inputs, states = self.run(np.zeros((3 + self.delay, 1)), controller, rows, rng)
        return outputs, inputs, states


def levels(size: float, hold: float, rows: int, rng: np.random.Generator) -> Array:
    return np.repeat(rng.uniform(-size, size, rows), rng.geometric(1 / hold, rows))[:rows]


def following(plan: Array):
    return lambda outputs, step: (np.full((len(outputs), 1), plan[step or 0]), (step or 0) + 1)


def trained(outputs: Array, inputs: Array, network: bool) -> Predictor:
    if network:
        with warnings.catch_warnings(action="ignore"):
            return zonoreach.fit(outputs, inputs, horizon=HORIZON)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "log.npz", u=inputs, y=outputs)
        columns = f"data.path={path}", "data.inputs=u", "data.outputs=y"
        data = zonoreach.datamodule("data=log", *columns, f"horizon={HORIZON}")
    return data.study.finish(None).saved


def judged(tube: Tube, truth: Array) -> list[float]:
    """Whether it has a label; then the steps and the runs that it holds, and its width."""
    if tube.guarantee == "none":
        return [0, np.nan, np.nan, np.nan]
    held = (truth >= tube.lower) & (truth <= tube.upper)
    whole = ((truth >= tube.joint.lower) & (truth <= tube.joint.upper)).all(axis=0)
    band = np.ptp(np.quantile(truth, [0.025, 0.975], axis=1), axis=0)
    return [1, held.mean(), whole.mean(), np.median((tube.upper - tube.lower)[:, 0] / band)]


def trial(plant: Plant, how: str, predictor: Predictor, count: int, rng: np.random.Generator):
    """Rows of `judged` for each kind of question, and what was said of each unstable loop."""
    outputs, inputs, states = plant.record(how, 200 * (count + 1), rng)
    found, unstable = {kind: [] for kind in KINDS}, []
    for end in range(200, 200 * (count + 1), 200):
        history, start = (outputs[:end], inputs[:end]), inputs[end - 1, 0]
        state = states[end - 1].repeat(RUNS, axis=1)
        here = float(outputs[end - 1, 0].clip(-0.5, 0.5))
        gain, speed = np.exp(rng.uniform(-np.log(2), np.log(2), 2))
        schedule = {0: rng.uniform(-0.5, 0.5), STEPS // 2: rng.uniform(-0.5, 0.5)}
        for kind, pi in (
            ("tuning", plant.pi(gain, speed, setpoint=here + rng.uniform(-0.1, 0.1), start=start)),
            ("setpoint", plant.pi(1, 1, setpoint=schedule, start=start)),
        ):
            tube = predictor.closed_loop(*history, pi, STEPS)
            found[kind].append(judged(tube, plant.run(state, pi, STEPS, rng)[0]))
        plan = levels(0.55, 50, STEPS, rng)
        tube = predictor.predict(*history, plan[:, None])
        found["plan"].append(judged(tube, plant.run(state, following(plan), STEPS, rng)[0]))

        bold = plant.pi(rng.uniform(3, 15), rng.uniform(1, 4), setpoint=here, start=start)
        late = plant.run(state[:, :1], bold, 3000, None)[0][-200:]
        if np.ptp(late) > 1e-4:  # without any noise, it still swings
            unstable.append(predictor.closed_loop(*history, bold, STEPS).behaviour)
    return {kind: np.array(rows) for kind, rows in found.items()}, unstable


def summary(rows: Array) -> str:
    labelled = rows[rows[:, 0] > 0]
    if not len(labelled):
        return "labelled 0.00"
    return (
        f"labelled {rows[:, 0].mean():.2f}  covered {labelled[:, 1].mean():.3f}  "
        f"whole runs {labelled[:, 2].mean():.3f}  width {np.median(labelled[:, 3]):.2f}"
    )


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=24)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--questions", type=int, default=12, help="of each kind, on each plant")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-network", action="store_true", help="skip its training")
    chosen, results, unstable = parser.parse_args(arguments), [], []
    for index in range(chosen.plants):
        rng = np.random.default_rng([chosen.seed, index])
        plant, how = Plant.drawn(CURVES[index % len(CURVES)], rng), LOGS[index % len(LOGS)]
        outputs, inputs, _ = plant.record(how, chosen.rows, rng)
        predictor = trained(outputs, inputs, not chosen.no_network)
        found, said = trial(plant, how, predictor, chosen.questions, rng)
        results.append(found)
        unstable += said
        print(f"{plant.curve:7}{how:10}{summary(np.vstack(list(found.values())))}", flush=True)
    for kind in KINDS:
        print(f"{kind:17}{summary(np.vstack([found[kind] for found in results]))}")
    each = [np.vstack(list(found.values())) for found in results]
    print(f"{'all':17}{summary(np.vstack(each))}")
    print(f"least covered plant: {min(np.nanmean(rows[:, 1]) for rows in each):.3f}")
    whole = np.array([np.nanmean(rows[:, 2]) for rows in each])
    print(f"whole runs: under 90% on {(whole < 0.9).sum()} plants, and {whole.min():.3f} at least")
    names, counts = np.unique(unstable, return_counts=True)
    print("unstable loops were called:", dict(zip(names.tolist(), counts.tolist(), strict=True)))
