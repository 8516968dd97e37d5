"""Alarms, next experiments and first-order figures on random plants; free runs on measured logs."""

import argparse
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

import zonoreach
from studies.beside_arx import Log
from zonoreach import Monitor, Predictor, Runs
from zonoreach.arrays import Array
from zonoreach.evaluation.next_experiment import next_experiment
from zonoreach.evaluation.step_tests import step_responses

WITHIN = 30  # rows in which a fault is to be reported
FAULTS = {  # and the kind of alarm that names each
    "stuck sensor": "stuck",
    "bias of 5 one-step deviations": "biased",
    "bias of 5 sensor deviations": "biased",
    "actuator stays": "dead",
    "actuator is off": "dead",
}


@dataclass(frozen=True)
class Plant:
    """Two lags behind a dead time and an input curve, with a slow load and a noisy sensor."""

    gain: float
    lags: tuple[float, float]
    dead_time: int
    power: float
    load: float  # the deviation of what the load does to the output
    noise: float  # the sensor's deviation

    @classmethod
    def random(cls, rng: Generator, *, first_order: bool = False) -> "Plant":
        gain, lag, dead_time = rng.uniform(0.5, 2), rng.uniform(3, 30), int(rng.integers(7))
        noise = gain * np.exp(rng.uniform(np.log(0.002), np.log(0.02)))
        second = 0.0 if first_order else lag * rng.uniform(0, 0.5)
        power = 1.0 if first_order or rng.random() < 0.5 else rng.uniform(0.6, 1.7)
        return cls(gain, (lag, second), dead_time, power, noise * rng.uniform(0, 5), noise)

    def response(self, inputs: Array) -> Array:
        """Without load or noise, from rest at an input of 0.5."""
        rest = 0.5**self.power
        moves = np.pad(inputs**self.power - rest, (self.dead_time + 1, 0))[: len(inputs)]
        return self.gain * (rest + self._lagged(moves))

    def disturbance(self, rows: int, rng: Generator) -> Array:
        load = self._lagged(lfilter([1], [1, -0.9], rng.normal(size=rows + 5000)))
        return self.load * load[-rows:] / load.std() + rng.normal(0, self.noise, rows)

    def log(self, inputs: Array, rng: Generator) -> Runs:
        outputs = self.response(inputs) + self.disturbance(len(inputs), rng)
        return Runs(inputs[:, None], outputs[:, None])

    def _lagged(self, values: Array) -> Array:
        for pole in (np.exp(-1 / lag) for lag in self.lags if lag):
            values = lfilter([1 - pole], [1, -pole], values)
        return values


def excitation(rows: int, rng: Generator, longest: int = 30) -> Array:
    """Random levels between 0.05 and 1, each held for 1 to `longest` rows."""
    return rng.uniform(0.05, 1, rows).repeat(rng.integers(1, longest + 1, rows))[:rows]


def trained(*logs: Runs) -> Predictor:
    """Without a network or a report."""
    with tempfile.TemporaryDirectory() as folder:
        for index, log in enumerate(logs):
            np.savez(Path(folder) / f"{index}.npz", u=log.inputs, y=log.outputs)
        data = ["data=log", f"data.path={folder}", "data.inputs=u", "data.outputs=y"]
        return zonoreach.datamodule(*data).study.finish(None).saved


def alarms_along(predictor: Predictor, log: Runs) -> list[str]:
    """For each row, the kind of its first alarm, or ""."""
    monitor, kinds = Monitor(predictor), []
    for outputs, inputs in zip(log.outputs, log.inputs, strict=True):
        monitor.update(outputs, inputs)
        kinds.append(monitor.alarms[0].kind if monitor.alarms else "")
    return kinds


def raised(kinds: list[str]) -> int:
    """How often an alarm came on."""
    return int((np.diff(np.array(kinds) != "", prepend=0) > 0).sum())


def with_fault(plant: Plant, fault: str, one_step: float, rng: Generator) -> tuple[Runs, int]:
    """A log with a fault from row 150 on, and the row in which that first shows.

    It shows once it has moved the reading by three of the sensor's deviations.
    """
    inputs, start = excitation(400, rng), 150
    acting, disturbance = inputs.copy(), plant.disturbance(len(inputs), rng)
    if fault.startswith("actuator"):
        acting[start:] = inputs[start - 1] if "stays" in fault else 0
    healthy, outputs = (plant.response(own) + disturbance for own in (inputs, acting))
    if fault.startswith("bias"):
        outputs[start:] += rng.choice([-5, 5]) * (plant.noise if "sensor" in fault else one_step)
    if fault.startswith("stuck"):
        outputs[start:] = outputs[start - 1]
    shows = int(np.argmax(np.abs(outputs - healthy) > 3 * plant.noise))
    return Runs(inputs[:, None], outputs[:, None])[: shows + WITHIN], start


def alarms(seed: int) -> None:
    """20 plants, each logged for 2,000 rows, with every fault five times and 5,000 healthy rows."""
    reported, named, false_alarms = Counter(), Counter(), 0
    for index in range(20):
        rng = np.random.default_rng([seed, index])
        plant = Plant.random(rng)
        predictor = trained(plant.log(excitation(2000, rng), rng))
        false_alarms += raised(alarms_along(predictor, plant.log(excitation(5000, rng), rng)))
        for fault in [*FAULTS] * 5:
            log, start = with_fault(plant, fault, predictor.residuals.std(), rng)
            kinds = [kind for kind in alarms_along(predictor, log)[start:] if kind]
            reported[fault] += bool(kinds)
            named[fault] += kinds[-1:] == [FAULTS[fault]]
    print(f"| fault | reported within {WITHIN} rows | rightly named |\n| --- | --- | --- |")
    for fault in FAULTS:
        print(f"| {fault} | {reported[fault]}% | {named[fault]}% |")
    print(f"{false_alarms} alarms in 100,000 healthy rows")


def experiments(seed: int, longest: int) -> None:
    """10 slow plants, each logged for 500 rows with holds of up to `longest` rows."""

    def width(*logs: Runs) -> float:
        """Of the tubes for holding four levels for 200 steps."""
        plans = np.array([0.3, 0.4, 0.6, 0.7])[:, None, None].repeat(200, axis=1)
        tube = trained(*logs).predict(rest.outputs, rest.inputs, plans)
        return float((tube.upper - tube.lower).mean())

    print("| plant | expected | proposed | old excitation |\n| --- | --- | --- | --- |")
    wins, shares = 0, []
    for index in range(10):
        rng = np.random.default_rng([seed, index])
        plant = Plant.random(rng)
        plant = replace(plant, lags=(3 * plant.lags[0], plant.lags[1]))
        log, rest = plant.log(excitation(500, rng, longest), rng), plant.log(np.full(100, 0.5), rng)
        proposed = next_experiment(trained(log))
        played = proposed.inputs[:, 0], excitation(len(proposed.inputs), rng, longest)
        # Both meet the same noise.
        logs = [plant.log(own, np.random.default_rng([seed, index, 1])) for own in played]
        new, old = np.array([width(log, own) for own in logs]) / width(log)
        wins += new < old
        shares.append([1 - proposed.narrowing, new, old])
        print(f"| {index} | {shares[-1][0]:.2f} | {new:.2f} | {old:.2f} |", flush=True)
    means = np.exp(np.log(shares).mean(axis=0)).round(2)
    print(f"Widths over that before: {means}. The proposed one is narrower on {wins} of 10.")


def lags(seed: int) -> None:
    """20 first-order plants with dead time, each logged for 2,000 rows."""
    errors = []
    for index in range(20):
        rng = np.random.default_rng([seed, index])
        plant = Plant.random(rng, first_order=True)
        responses = step_responses(trained(plant.log(excitation(2000, rng), rng)))
        lag = responses[len(responses) // 2].lag
        shares = lag.gain / plant.gain - 1, lag.time_constant / plant.lags[0] - 1
        errors.append([*shares, lag.dead_time - plant.dead_time])
    close = (np.abs(errors) <= [0.1, 0.1, 1]).all(axis=1).sum()
    print(f"{close} of 20 are within 10%, 10% and one row.")
    gain, time_constant, dead_time = np.abs(errors).max(axis=0)
    print(f"At most: gain {gain:.1%}, time constant {time_constant:.1%}, dead time {dead_time:.2f}")


def logs(path: Path) -> None:
    """The alarms on the last quarter of each measured log."""
    print("| log | rows | alarms | rows by kind |\n| --- | --- | --- | --- |")
    for file in sorted(path.glob("*.csv")):
        log = Log.read(file, False, path)
        predictor = trained(log.rows[: log.known])
        kinds = alarms_along(predictor, log.rows[log.known - predictor.order :])[predictor.order :]
        lasted = dict(Counter(filter(None, kinds)))
        print(f"| `{log.name}` | {len(kinds):,} | {raised(kinds)} | {lasted} |", flush=True)


def silverbox(path: Path) -> None:
    """The free run of the benchmark's official split, from 50 known rows."""
    table = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(0, 1))
    rows = Runs(table[:, :1], table[:, 1:])
    predictor, test = trained(rows[40_650:105_712]), rows[105_712 : 105_712 + 21_688]
    simulated = predictor.simulate(test.outputs[:50], test.inputs[:50], test.inputs[50:])
    print(f"RMSE {1000 * np.sqrt(np.square(test.outputs[50:] - simulated).mean()):.3f} mV")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(required=True)
    for part in (alarms, experiments, lags, logs, silverbox):
        own = parts.add_parser(part.__name__, help=part.__doc__)
        own.set_defaults(part=part)
        if part in (logs, silverbox):
            own.add_argument("path", type=Path, help="a folder of CSV files, or SNLS80mV.csv")
        else:
            own.add_argument("--seed", type=int, default=200)
        if part is experiments:
            own.add_argument("--longest", type=int, default=5)
    chosen = vars(parser.parse_args(arguments))
    chosen.pop("part")(**chosen)
