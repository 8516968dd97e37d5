"""Measure the envelope's width and soundness, and print the tables of docs/results.md."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data import Experiment, LinearPlant, Runs, random_sensor
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import PAPER_SENSORS, paper_plant
from zonoreach.reach import Envelope, Guarantee, Query, exact_sets, least_valid_bound
from zonoreach.reach.oracle import factor_count, respond_to_factors
from zonoreach.sets import Zonotope

FITTING_RUNS, CONTEXT_RUNS = 2000, 500
SENSORS_A_SIZE, PLANTS, RUNS_A_PLANT, FRESH_RUNS = 5, 100, 10_000, 200_000
SHAPES = ("box", "zonotope")
TIGHT_RUNS = 10  # of each plant and noise: those nearest the edge of the closed form


@dataclass
class Case:
    """A plant with its fitting runs, an ensemble query from other runs, and both envelopes."""

    plant: LinearPlant
    experiment: Experiment
    rng: np.random.Generator
    order: int = 5
    horizon: int = 5
    slanted: bool = False

    def __post_init__(self) -> None:
        self.rows = self.order + self.horizon
        fitting, context = self.runs(FITTING_RUNS), self.runs(CONTEXT_RUNS)
        self.fitting = fitting
        self.query = Query.ensemble(context, self.experiment.input_set, self.order, self.horizon)
        direct = bool(self.plant.D.any())
        self.estimated = Envelope.fit(
            fitting, self.order, feedthrough=direct, typical=self.query, slanted=self.slanted
        )
        lag, frames = self.estimated.lag, [model.frame for model in self.estimated.steps]
        normals = np.array([f.normals if f else np.eye(len(self.plant.C)) for f in frames])
        bound = least_valid_bound(
            self.plant, self.experiment, self.order, self.horizon, lag, normals
        )
        self.valid = Envelope.fit(
            fitting, self.order, feedthrough=direct, bound=bound, lag=lag, frames=frames
        )

    def runs(self, count: int) -> Runs:
        return self.experiment.run(self.plant, count, self.rows, self.rng)

    def ratios(self, sets: Zonotope) -> Array:
        """The mean width over that of the exact sets, at each step."""
        exact = exact_sets(self.plant, self.experiment, self.rows)[self.order :]
        return sets.radius.mean(axis=-1) / exact.radius.mean(axis=-1)

    def held(self, sets: Zonotope, runs: Runs) -> int:
        """How many runs stay inside at every step."""
        return int(sets.contains(runs.outputs[:, self.order :]).all(axis=-1).sum())

    def extreme_runs(self, count: int) -> Runs:
        """Runs with every input and noise factor at ±1, from a uniform initial state.

        In half of them, the factors after the history all push one output at one step one way.
        """
        size = factor_count(self.plant, self.experiment, self.rows)
        factors = self.rng.choice([-1.0, 1.0], (count, size))
        states = self.experiment.initial_set.count
        factors[:, :states] *= self.rng.uniform(size=(count, states))
        units = self._respond(np.eye(size + 1, size, k=-1)).outputs
        effects = units[1:] - units[0]
        late = ~effects[:, : self.order].any(axis=(1, 2))
        pushes = np.where(effects[late, self.order :] < 0, -1.0, 1.0).reshape(late.sum(), -1).T
        pushes = np.concatenate([pushes, -pushes])
        factors[::2, late] = pushes[self.rng.integers(len(pushes), size=len(factors[::2]))]
        return self._respond(factors)

    def starts_inside(self, runs: Runs) -> Mask:
        """Whose history lies in the part of the joint set that the envelope uses."""
        lag = self.valid.lag
        recent = runs.outputs[:, self.order - lag : self.order].reshape(len(runs), -1)
        return self.query.recent_outputs(lag).contains(recent)

    def starting_inside(self, count: int, *, extreme: bool) -> Runs:
        parts = []
        for _ in range(1000):
            runs = self.extreme_runs(count) if extreme else self.runs(count)
            parts.append(runs[self.starts_inside(runs)])
            if sum(map(len, parts)) >= count:
                return Runs.concatenate(parts)[:count]
        raise SystemExit("Hardly any run starts inside the query's sets.")

    def _respond(self, factors: Array) -> Runs:
        return respond_to_factors(self.plant, self.experiment, self.rows, factors)


def observable(plant: LinearPlant) -> bool:
    powers = [plant.C @ np.linalg.matrix_power(plant.A, k) for k in range(len(plant.A))]
    return bool(np.linalg.matrix_rank(np.concatenate(powers)) == len(plant.A))


def sensors(each: int, seed: int) -> Iterator[tuple[str, list[LinearPlant]]]:
    for name in PAPER_SENSORS:
        yield f"`{name}`", [paper_plant(name)]
    for outputs in (1, 2, 3):
        seeds = range(1000 * seed + 100 * outputs, 1000 * seed + 100 * outputs + each)
        plants = [paper_plant(random_sensor(outputs, 5, number)) for number in seeds]
        plants = [plant for plant in plants if observable(plant)]
        yield f"{len(plants)} random, {outputs} output{'s' * (outputs > 1)}", plants


def random_case(rng: np.random.Generator, slanted: bool = False) -> Case:
    """1 to 5 states, 0 to 2 inputs, 1 to 3 outputs; some unstable, some with feedthrough."""
    states, inputs, outputs = rng.integers([1, 0, 1], [6, 3, 4])
    A = rng.normal(size=(states, states))
    noise = 10 ** rng.uniform(-3, -1)
    plant = LinearPlant(
        A * rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max(),
        rng.normal(size=(states, inputs)),
        rng.normal(size=(outputs, states)),
        rng.normal(size=(outputs, inputs)) * (rng.uniform() < 0.3),
        process_noise=noise * rng.normal(size=(states, 2)),
        measurement_noise=noise,
    )
    initial, applied = (Zonotope.box(rng.normal(size=n), 0.3) for n in (states, inputs))
    return Case(plant, Experiment(initial, applied), rng, order=int(states), slanted=slanted)


def widths(size: float, seed: int) -> None:
    fresh, rows = max(round(FRESH_RUNS * size), 100), []
    for index, (name, plants) in enumerate(sensors(max(round(SENSORS_A_SIZE * size), 1), seed)):
        rng = np.random.default_rng([seed, 0, index])
        cases = [Case(plant, paper_experiment(), rng) for plant in plants]
        tubes = [case.estimated(case.query).sets for case in cases]
        held, started = [], []
        for case, sets in zip(cases, tubes, strict=True):
            runs = case.runs(fresh)
            held.append(case.held(sets, runs))
            started.append(case.starts_inside(runs).mean())
        rows.append(
            [
                name,
                ", ".join(map(str, sorted({case.estimated.lag for case in cases}))),
                _worst([case.ratios(sets) for case, sets in zip(cases, tubes, strict=True)]),
                _share(min(held), fresh),
                f"{100 * min(started):.1f}%",
                _worst([case.ratios(case.valid(case.query).sets) for case in cases]),
            ]
        )
    _table(
        f"Width over exact width at steps 5 to 9, and the share of {fresh:,} fresh runs held at "
        "all five. A row of several sensors shows the worst in each place.",
        ["sensor", "lag", "estimated bound", "held", "start inside", "least valid bound"],
        rows,
    )


def variants(size: float, seed: int) -> None:
    fresh, experiment = max(round(FRESH_RUNS * size / 2), 100), paper_experiment()
    settings: dict[str, dict[str, Any]] = {
        "default": {},
        "`margin=1.3`": {"margin": 1.3},
        "`margin=1.1`": {"margin": 1.1},
        "`lag=2`": {"lag": 2},
        "`lag=5`": {"lag": 5},
        "ellipsoids alone": {},
    }
    results: dict[str, list[tuple[Array, int, bool]]] = {name: [] for name in settings}
    chosen = list(PAPER_SENSORS)[: max(round(3 * size), 1)]
    for index, sensor in enumerate(chosen):
        case = Case(paper_plant(sensor), experiment, np.random.default_rng([seed, 3, index]))
        runs = case.runs(fresh)
        for name, options in settings.items():
            envelope = Envelope.fit(case.fitting, case.order, typical=case.query, **options)
            if name == "ellipsoids alone":
                envelope = replace(envelope, windows=None)
            sets = envelope(case.query).sets
            refuted = bool(envelope.tested(case.fitting, runs).status.objection)
            results[name].append((case.ratios(sets), case.held(sets, runs), refuted))
    rows = []
    for name, result in results.items():
        ratios, held, refutations = zip(*result, strict=True)
        refuted_on = f"{sum(refutations)} of {len(chosen)}"
        rows.append([name, _worst(list(ratios)), _share(min(held), fresh), refuted_on])
    _table(
        "What each setting costs, as the worst of the paper's sensors, and on how many of them "
        f"{fresh:,} fresh runs contradict the estimated bound.",
        ["setting", "width over exact width", "held", "bound contradicted"],
        rows,
    )


def volumes(size: float, seed: int) -> None:
    rows, experiment = [], paper_experiment()
    for index, (name, plants) in enumerate(sensors(max(round(SENSORS_A_SIZE * size), 1), seed)):
        found = []
        for plant in (plant for plant in plants if len(plant.C) > 1):
            rngs = (np.random.default_rng([seed, 4, index]) for _ in SHAPES)
            cases = [Case(plant, experiment, rng, slanted=bool(i)) for i, rng in enumerate(rngs)]
            box, slanted = (case.estimated(case.query).sets.volume().mean() for case in cases)
            exact = exact_sets(plant, experiment, cases[0].rows)[cases[0].order :].volume().mean()
            found.append(np.array([box / exact, slanted / exact, slanted / box]))
        rows += [[name, *_worst(found).split()]] if found else []
    _table(
        "Mean volume over steps 5 to 9, with the estimated bound. A row of several sensors shows "
        "the worst in each place.",
        ["sensor", "box over exact", "slanted over exact", "slanted over box"],
        rows,
    )


def escapes(size: float, seed: int, shape: str) -> int:
    plants, half = max(round(PLANTS * size), 2), RUNS_A_PLANT // 2
    counts = {"ensemble": half, "measured": half, "measured, tight": TIGHT_RUNS}
    kinds = [(query, extreme) for query in counts for extreme in (False, True)]
    lost, nearest, ratios = dict.fromkeys(kinds, 0), dict.fromkeys(kinds, 0.0), []
    for index in range(plants):
        case = random_case(np.random.default_rng([seed, 1, index]), shape == "zonotope")
        ensemble = case.valid(case.query)
        ratios.append(case.ratios(ensemble.sets).max())
        for extreme in (False, True):
            runs = case.starting_inside(half, extreme=extreme)
            measured = case.valid(Query.measured(runs, case.order))
            gauges = measured.sets.gauge(runs.outputs[:, case.order :]).max(axis=1)
            edge = runs[np.argsort(gauges)[-TIGHT_RUNS:]]
            tight = case.valid(Query.measured(edge, case.order), tight=True)
            answers = zip(counts, (ensemble, measured, tight), (runs, runs, edge), strict=True)
            for query, tube, own in answers:
                if tube.guarantee != Guarantee.DETERMINISTIC or np.isinf(tube.sets.radius).any():
                    raise SystemExit(f"Plant {index} has no finite envelope: {tube.note}")
                lost[query, extreme] += len(own) - case.held(tube.sets, own)
                reached = tube.sets.gauge(own.outputs[:, case.order :]).max()
                nearest[query, extreme] = max(nearest[query, extreme], reached)
    _table(
        f"`shape={shape}`: {2 * half * plants:,} runs over {plants} random plants, with the least "
        "valid bound. At "
        f"its worst step the ensemble envelope is {np.median(ratios):.2f} times the exact width "
        f"for the median plant, over 6 times for {sum(ratio > 6 for ratio in ratios)}, and "
        f"{max(ratios):.2f} times at most.",
        ["query", "noise", "runs", "escapes", "nearest approach (1 is the edge)"],
        [
            [
                query,
                "extreme" if extreme else "uniform",
                f"{counts[query] * plants:,}",
                str(lost[query, extreme]),
                f"{nearest[query, extreme]:.3f}",
            ]
            for query, extreme in kinds
        ],
    )
    return sum(lost.values())


def hard_cases(size: float, seed: int) -> int:
    sensor, half = np.array(PAPER_SENSORS["cross_block"]), max(round(10_000 * size), 100)

    def scaled(factor: float) -> LinearPlant:
        plant = paper_plant(factor * sensor)
        plant.measurement_noise = factor * plant.measurement_noise
        return plant

    longest = max(round(50 * size), 5)
    settings = [
        (f"horizon {longest}", paper_plant(), longest),
        ("no noise", paper_plant(noise=0), 5),
        ("measurement noise 1e-4", paper_plant(noise=0.01), 5),
        ("outputs × 1e-6", scaled(1e-6), 5),
        ("outputs × 1e6", scaled(1e6), 5),
    ]
    rows, total = [], 0
    for name, plant, horizon in settings:
        case = Case(plant, paper_experiment(), np.random.default_rng([seed, 2]), horizon=horizon)
        runs = Runs.concatenate([case.starting_inside(half, extreme=e) for e in (False, True)])
        valid, measured = case.valid(case.query), case.valid(Query.measured(runs, case.order))
        lost = sum(len(runs) - case.held(tube.sets, runs) for tube in (valid, measured))
        tubes = (case.estimated(case.query), valid)
        rows.append([name, *(f"{case.ratios(t.sets).max():.2f}" for t in tubes), str(lost)])
        total += lost
    _table(
        "Hard cases on `cross_block`: the largest width over exact width, and the escapes among "
        f"{2 * half:,} runs (half extreme) from the ensemble and measured envelopes with the least "
        "valid bound.",
        ["case", "estimated bound", "least valid bound", "escapes"],
        rows,
    )
    return total


def _worst(ratios: list[Array]) -> str:
    return " ".join(f"{ratio:.2f}" for ratio in np.max(ratios, axis=0))


def _share(held: int, count: int) -> str:
    return "all" if held == count else f"{100 * held / count:.4f}%"


def _table(caption: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]]
    print(caption, "", *lines, "", sep="\n", flush=True)


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="share of the full work")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    widths(options.size, options.seed)
    variants(options.size, options.seed)
    volumes(options.size, options.seed)
    lost = sum(escapes(options.size, options.seed, shape) for shape in SHAPES)
    return int(lost + hard_cases(options.size, options.seed) > 0)
