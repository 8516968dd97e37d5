"""Do tubes learnt under a controller hold for plans that leave it? Random plants answer.

Each plant runs under P, PI or on-off control, excited by dither or by a moving setpoint. From
fresh closed-loop histories the input is then held, or stepped to a logged level, and the true
plant runs on without its controller.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np

import zonoreach
from zonoreach.arrays import Array

CONTROLLERS = ("P", "PI", "on-off")
EXCITATIONS = ("dither", "setpoint")
CURVES = ("linear", "linear", "valve", "linear", "drain")
QUERIES = 300


@dataclass(frozen=True)
class Loop:
    """Two lags in series, with a disturbance on the slow one and noise on the sensor."""

    curve: str
    controller: str
    excitation: str
    slow: float
    fast: float
    gain: float  # the controller's
    disturbance: float
    noise: float
    swing: float  # how far the setpoint moves; the dither is 0.6 of it
    leak: float = 1.0  # the slow lag's pull towards zero: 0 makes it an integrator, less unstable

    @classmethod
    def drawn(cls, index: int, swing: float, rng: np.random.Generator) -> "Loop":
        kinds = CURVES[index % 5], CONTROLLERS[index % 3], EXCITATIONS[index // 3 % 2]
        slow, fast = rng.uniform(0.8, 0.97), rng.choice([0, rng.uniform(0.2, 0.6)])
        size = rng.uniform(0.005, 0.03)
        gain, noise = rng.uniform(1, 3), size * rng.choice([0, 0.3, 1])
        return cls(*kinds, slow, fast, gain, size, noise, swing)

    def step(self, state: Array, applied: Array, rng: np.random.Generator) -> Array:
        inner, level = state
        pushed = np.tanh(1.5 * applied) if self.curve == "valve" else applied
        inner = self.fast * inner + (1 - self.fast) * pushed
        drained = self.leak * level + 0.8 * level**3 * (self.curve == "drain")
        shaken = self.disturbance * rng.uniform(-1, 1, np.shape(level))
        return np.array([inner, level + (1 - self.slow) * (inner - drained) + shaken])

    def read(self, state: Array, rng: np.random.Generator) -> Array:
        return np.asarray(state[1] + self.noise * rng.uniform(-1, 1, np.shape(state[1])))

    def record(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Outputs, inputs and states, one row a sample."""
        state, integral, setpoint, found = np.zeros(2), 0.0, 0.0, []
        for _ in range(rows):
            if self.excitation == "setpoint" and rng.random() < 1 / 40:
                setpoint = rng.uniform(-self.swing, self.swing)
            seen = self.read(state, rng)
            dither = self.swing * rng.uniform(-0.6, 0.6) * (self.excitation == "dither")
            error = setpoint - seen
            integral += 0.3 * (1 - self.slow) * error * (self.controller == "PI")
            applied = self.gain * (error + integral) + dither
            if self.controller == "on-off":
                applied = np.sign(error + dither + 1e-9)
            found.append([seen, applied, *state])
            state = self.step(state, np.array(applied), rng)
        table = np.array(found)
        return table[:, :1], table[:, 1:2], table[:, 2:]


def trial(loop: Loop, rows: int, horizon: int, rng: np.random.Generator) -> dict[str, float]:
    outputs, inputs, _ = loop.record(rows, rng)
    predictor = zonoreach.fit(outputs, inputs, horizon=horizon)
    seen, applied, states = loop.record(200 + 10 * QUERIES, rng)
    found = []
    for query, end in enumerate(range(200, len(seen), 10)):
        plan = np.full((horizon, 1), applied[end - 1])
        if query % 2:
            plan[rng.integers(horizon) :] = rng.choice(inputs)
        tube = predictor.predict(seen[:end], applied[:end], plan)
        state, truth = states[end], []
        for value in plan[:, 0]:
            truth.append([loop.read(state, rng)])
            state = loop.step(state, value, rng)
        held = [t.sets.contains(np.array(truth)).mean() for t in (tube, tube.envelope)]
        labelled = [t.guarantee != "none" for t in (tube, tube.envelope)]
        found.append(np.where(labelled, held, np.nan))
    tubes, envelopes = (column[~np.isnan(column)] for column in np.array(found).T)
    windows = zonoreach.data.Runs(applied, seen).windows(predictor.order + horizon)[::10]
    query = zonoreach.Query.measured(windows, predictor.order)
    widths = [
        m(query).sets.radius.mean() for m in (predictor.transformer_tube, predictor.linear_tube)
    ]
    return {
        "labelled": len(tubes) / len(found),
        "covered": tubes.mean() if len(tubes) else np.nan,
        "envelope": envelopes.mean() if len(envelopes) else np.nan,
        "over linear": widths[0] / widths[1],
    }


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=24)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--horizon", type=int, default=10)
    parser.add_argument("--swing", type=float, default=0.5, help="the setpoint's reach")
    parser.add_argument("--leak", type=float, default=1.0, help="0: integrators; less: unstable")
    parser.add_argument("--seed", type=int, default=0)
    chosen, results = parser.parse_args(arguments), []
    for index in range(chosen.plants):
        rng = np.random.default_rng([chosen.seed, index])
        loop = replace(Loop.drawn(index, chosen.swing, rng), leak=chosen.leak)
        results.append(row := trial(loop, chosen.rows, chosen.horizon, rng))
        figures = "  ".join(f"{key} {value:.3f}" for key, value in row.items())
        print(f"{loop.curve:7}{loop.controller:7}{loop.excitation:9}{figures}", flush=True)
    for key in results[0]:
        column = np.array([row[key] for row in results])
        print(f"{key}: mean {np.nanmean(column):.3f}, least {np.nanmin(column):.3f}")
