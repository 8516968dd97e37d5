"""`tune` on random plants, beside the best PI on the true plant and a SIMC tuning from the log.

Each task is a step of the setpoint, on every other pair of plants with a load later on. The output
must never pass the setpoint by more than a band, must be within that band from step 60 on, and the
peak sensitivity may be 1.6. The band is such that the best PI on the true plant holds 95% of its
runs with a third of the band to spare. The plants and their logs are those of controllers.py.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal

import zonoreach
from studies.controllers import CURVES, LOGS, Plant, trained
from zonoreach import PID, Requirements
from zonoreach.arrays import Array

STEPS, REACHED, LOADED = 200, 60, 130
MOST_SENSITIVITY = 1.6
RUNS = 2000  # of the true plant, for each tuning that is measured
Z = np.exp(1j * np.geomspace(1e-3, np.pi, 1000))


@dataclass(frozen=True)
class Task:
    plant: Plant
    state: Array  # (·, 1), after the history
    start: float  # the history's last input
    setpoint: float
    upward: bool
    load: float

    def pi(self, kp: float | None = None, ti: float | None = None) -> PID:
        return PID(kp, ti=ti, setpoint=self.setpoint, bounds=(-1, 1), start=self.start)

    def run(self, pi: PID, runs: int, rng) -> tuple[Array, Array, Array]:
        def loaded(outputs, state):
            step, own = state or (1, None)
            applied, own = pi(outputs, own)
            return applied + self.load * (step >= LOADED), (step + 1, own)

        return self.plant.run(self.state.repeat(runs, axis=1), loaded, STEPS, rng)

    def bands(self, pi: PID, runs: int, seed: int) -> Array:
        """The band that each true run needs."""
        errors = self.run(pi, runs, np.random.default_rng(seed))[0] - self.setpoint
        past = errors.max(axis=0) if self.upward else -errors.min(axis=0)
        return np.maximum(past, np.abs(errors[REACHED - 1 :]).max(axis=0))

    def sensitivity(self, pi: PID) -> float:
        """The true peak, with the plant linearised at the end of a run without noise."""
        _, inputs, states = self.run(pi, 1, None)
        point = np.append(states[-1], inputs[-1])[:, None]
        nudged = [point + sign * 1e-6 * np.eye(len(point)) for sign in (1, -1)]
        up, down = (self.plant.step(own[:-1], own[-1], None) for own in nudged)
        a, b = np.hsplit((up - down) / 2e-6, [-1])
        plant = np.linalg.solve(Z[:, None, None] * np.eye(len(a)) - a, b)[:, 0, 0]
        return np.abs(1 / (1 + plant * pi.kp * (1 + Z / (Z - 1) / pi.ti))).max()

    def least_band(self) -> float:
        """That of the best PI on the true plant, measured on runs that did not choose it."""

        def cost(point: Array) -> float:
            pi = self.pi(*np.exp(point))
            excess = max(self.sensitivity(pi) - MOST_SENSITIVITY, 0)
            return np.log(np.quantile(self.bands(pi, 400, seed=0), 0.95)) + 30 * excess

        usual = self.plant.pi(1, 1, setpoint=0)
        center = np.log([usual.kp, usual.kp / usual.ki])
        best = optimize.brute(cost, [(own - 1.5, own + 1.5) for own in center], Ns=7)
        return float(np.quantile(self.bands(self.pi(*np.exp(best)), RUNS, seed=1), 0.95))

    def requirements(self, band: float, output: str, valve: str) -> Requirements:
        ends = {"min": self.setpoint - band, "max": self.setpoint + band}
        far = "max" if self.upward else "min"
        return Requirements(
            steps=STEPS,
            limits=[
                {"signal": output, far: ends[far]},
                {"signal": output, "from": REACHED, **ends},
            ],
            max_sensitivity=MOST_SENSITIVITY,
            scenarios=[{"load": {valve: {LOADED: self.load}}}],
        )


def simc(outputs: Array, inputs: Array) -> tuple[float, float]:
    """kp and ti by Skogestad's rule, from the first-order model with dead time that fits best.

    The closed loop's time constant is the dead time, as he recommends. Sampling adds half a row.
    """

    def fit(lag: float, delay: int) -> tuple[float, float]:
        pole = np.exp(-1 / lag)
        response = signal.lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], inputs[:, 0])
        (gain, _), (squares,), *_ = np.polyfit(response, outputs[:, 0], 1, full=True)
        return squares, gain

    models = [(lag, delay) for lag in np.geomspace(1, 100, 80) for delay in range(12)]
    lag, delay = min(models, key=lambda model: fit(*model)[0])
    dead = delay + 0.5
    return lag / (fit(lag, delay)[1] * 2 * dead), min(lag, 8 * dead)


def trial(index: int, seed: int, rows: int) -> list[float]:
    """Whether `tune` passed; then its share of broken runs and true sensitivity, and SIMC's."""
    rng = np.random.default_rng([seed, index])
    plant, how = Plant.drawn(CURVES[index % len(CURVES)], rng), LOGS[index % len(LOGS)]
    log = plant.record(how, rows, rng)[:2]
    predictor = trained(*log, network=False)

    level, setpoint = rng.permutation([rng.uniform(-0.35, -0.1), rng.uniform(0.1, 0.35)])
    holding = plant.pi(1, 1, setpoint=level)
    outputs, inputs, states = plant.run(np.zeros((3 + plant.delay, 1)), holding, 300, rng)
    load = rng.choice([-0.15, 0.15]) * (index // 2 % 2)
    task = Task(plant, states[-1], inputs[-1, 0], setpoint, setpoint > level, load)
    band = 1.5 * task.least_band()

    wanted = task.requirements(band, *predictor.names)
    tuning = zonoreach.tune(predictor, outputs, inputs, task.pi(), wanted)
    row = [bool(tuning)]
    for pi in (tuning.controller, task.pi(*simc(*log))):
        row += [(task.bands(pi, RUNS, seed=2) > band).mean(), task.sensitivity(pi)]
    print(
        f"{plant.curve:7}{how:10}load {load:5.2f}  band {band:.3f}  "
        f"{'passed' if tuning else 'failed'}  broken {row[1]:.3f}  peak {row[2]:.2f}  "
        f"SIMC broken {row[3]:.3f}  peak {row[4]:.2f}  {tuning.advice[:110]}",
        flush=True,
    )
    return row


def summary(broken: Array, peaks: Array) -> str:
    meeting = ((broken <= 0.05) & (peaks <= MOST_SENSITIVITY)).sum()
    return (
        f"{len(broken)} tunings, of which {meeting} truly meet the requirements. They break a "
        f"limit in {broken.mean():.1%} of runs, {broken.max():.1%} at worst. The true sensitivity "
        f"is too high for {(peaks > MOST_SENSITIVITY).sum()}, and {peaks.max():.2f} at worst."
    )


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    chosen = parser.parse_args(arguments)
    table = np.array([trial(index, chosen.seed, chosen.rows) for index in range(chosen.plants)])
    passed = table[table[:, 0] > 0]
    print("tune, passed:", summary(*passed[:, 1:3].T) if len(passed) else "none")
    print("tune, all:", summary(*table[:, 1:3].T))
    print("SIMC:", summary(*table[:, 3:].T))
