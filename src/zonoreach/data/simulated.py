"""A run's data from a simulated plant."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.data.exact import exact_sets
from zonoreach.data.examples import Examples
from zonoreach.data.experiment import DRAWS, Experiment, Variation
from zonoreach.data.logs import Layout
from zonoreach.data.notes import Notes
from zonoreach.data.plants import LinearPlant, Plant
from zonoreach.data.query import Query, channel_names
from zonoreach.data.runs import Runs
from zonoreach.data.split import Recordings, Split, TrainingSet
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope

# Each stage draws from its own stream, so that changing one leaves the others as they were.
_STAGES = (
    *("structure", "fitting", "validation", "recordings", "held_out", "single_run", "context"),
    *("calibration", "test", "monte_carlo", "certifying", "unseen"),
)
_OUTCOMES = 64  # of an ensemble's runs, those kept as outcomes to learn from
UNSEEN_RUNS = 200  # of each new experiment
_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """A plant, its nominal experiment, and the range of experiments around it."""

    name: str
    plant: Plant
    experiment: Experiment
    variation: Variation


@dataclass(frozen=True)
class Sampling:
    """How many runs each stage gets, and of what kind. conf/data/simulated.yaml says more."""

    seed: int
    horizon: int
    measured: bool  # or else ensemble queries
    fit_runs: int
    training_queries: int | None
    context_runs: int
    calibration_runs: int
    test_runs: int
    unseen_experiments: int
    calibrate_on: str
    retain: bool
    input_draw: str
    fresh: bool
    certificate: str  # which may need runs of its own, or the exact sets
    single_run: int | None  # Algorithm 1's samples, if they are to come from one run


class Simulator:
    """Runs the experiments, and keeps count of the runs in `notes`."""

    def __init__(self, simulation: Simulation, sampling: Sampling) -> None:
        self._simulation, self._sampling, self._plant = simulation, sampling, simulation.plant
        self._nominal = replace(simulation.experiment, draw=sampling.input_draw)
        streams = np.random.default_rng(sampling.seed).spawn(len(_STAGES))
        self._rng = dict(zip(_STAGES, streams, strict=True))
        self._family, self._measured = sampling.calibrate_on == "family", sampling.measured
        self._nonlinear = not isinstance(self._plant, LinearPlant)
        self._order = self._rows = 0  # until `split` is given the order
        self.notes = Notes()
        if sampling.certificate == "oracle" and self._nonlinear:
            raise InputError("certificate=oracle needs a linear plant, whose exact sets are known.")

    def structure_runs(self, longest: int) -> tuple[Runs, Runs]:
        """Fitting and validation runs on which to choose an order of at most `longest`."""
        count = self._sampling.fit_runs
        runs = self._exciting("structure", 2 * count, longest + self._sampling.horizon)
        self.notes += Notes.use("order and feedthrough", 2 * count)
        return runs[:count], runs[count:]

    def split(self, order: int) -> Split:
        sampling, nonlinear = self._sampling, self._nonlinear
        self._order, self._rows = order, order + sampling.horizon
        fitting, validation, linear_fitting = self._training_sets()
        calibration, test, runs = self._trials()
        recordings = self._recordings(runs)
        monte_carlo, exact = self._references()
        shape = test.query.dimensions
        names = channel_names(shape, None)
        driven = self._nominal.input_sets(self._rows).generators.any()
        corners_only = sampling.input_draw == "corner" and sampling.measured and nonlinear
        return Split(
            source=self._simulation.name,
            layout=Layout(inputs=names[shape.n_y :], outputs=names[: shape.n_y]),
            fitting=fitting,
            validation=validation,
            linear_fitting=linear_fitting,
            calibration=calibration,
            test=test,
            recordings=recordings,
            exchangeable=True,
            test_cases=test.runs,
            validation_cases=sampling.fit_runs,
            remark=f"they had {DRAWS[sampling.input_draw]}" if driven else "",
            levels=np.concatenate(runs["calibration"].inputs) if corners_only else None,
            retained=sampling.retain,
            nonlinear=nonlinear,
            monte_carlo=monte_carlo,
            exact=exact,
            unseen=self._unseen(),
            fresh=self._fresh if sampling.fresh else None,
        )

    def _fresh(self, epoch: int, count: int) -> Examples:
        """Like the fitting examples, from a stream that the seed and the epoch alone determine."""
        own = copy(self)
        own._rng = {"fitting": np.random.default_rng([self._sampling.seed, 1 + epoch])}
        return own._training_set("fitting", count).examples

    def _training_sets(self) -> tuple[TrainingSet, TrainingSet, Examples]:
        """Fitting and validation examples over the family, and those for the linear baseline."""
        count = self._sampling.training_queries or (20_000 if self._measured else 1000)
        sizes = {"fitting": count, "validation": max(count // 5, 20)}
        fitting, validation = (self._training_set(stage, size) for stage, size in sizes.items())
        for stage, size in sizes.items():
            self.notes += Notes.use(
                stage, size * (1 if self._measured else self._sampling.context_runs)
            )
        nominal = self._measured and not self._family
        return fitting, validation, fitting.examples[::2] if nominal else fitting.examples

    def _trials(self) -> tuple[Examples, Examples, dict[str, Runs]]:
        """Calibration and test examples, drawn alike, and the runs of each."""
        sizes = {
            "calibration": self._sampling.calibration_runs,
            "test": self._sampling.test_runs,
        }
        query = None
        if not self._measured and not self._family:
            query = self._query(self._nominal, self._context(self._nominal, "context"), joint=True)
            self.notes += Notes.use("context", self._sampling.context_runs)
        found, recorded = {}, {}
        for stage, count in sizes.items():
            experiments, runs = self._deployed(stage, count, self._rows)
            self.notes += Notes.use(stage, count)
            recorded[stage] = runs
            if self._measured:
                found[stage] = Examples.measured(runs, self._order)
            elif query is None:
                outcomes = runs.outputs[:, None, self._order :]
                found[stage] = Examples(self._queries(experiments, stage), outcomes)
                self.notes += Notes.use(f"{stage} context", count * self._sampling.context_runs)
            else:
                found[stage] = Examples.shared(query, self._retained(stage, query, runs))
        return found["calibration"], found["test"], recorded

    def _recordings(self, trials: dict[str, Runs]) -> Recordings:
        count = self._sampling.fit_runs
        fitting = certifying = self._exciting("recordings", count, self._rows)
        held_out = self._exciting("held_out", count, self._rows)
        self.notes += Notes.use("set-based methods, fitting", count)
        self.notes += Notes.use("set-based methods, validation", count)
        single_run = None
        if samples := self._sampling.single_run:
            exciting = replace(self._nominal, draw="fresh")
            run = exciting.run(self._plant, 1, samples + self._order, self._rng["single_run"])
            single_run = run.windows(self._order + 1)
            self.notes += Notes.use("Algorithm 1", samples, "samples of one run")
        if self._nonlinear or self._sampling.certificate in ("envelope", "dynamics", "custom"):
            varied = replace(self._varied("certifying", count), draw="fresh")
            certifying = self._once(varied, "certifying", self._rows)
            self.notes += Notes.use("certificate and nonlinear terms", count)
        test, calibration = trials["test"], trials["calibration"]
        return Recordings(fitting, held_out, test, certifying, calibration, single_run)

    def _references(self) -> tuple[Zonotope | None, Zonotope | None]:
        """What only the true plant can give: the hull of many runs, and the exact sets."""
        if self._family:
            reason = "It describes one experiment, and the test runs come from many."
            self.notes += Notes(skipped={"monte_carlo": reason, "exact": reason})
            return None, None
        count = self._sampling.test_runs
        runs = self._nominal.run(self._plant, count, self._rows, self._rng["monte_carlo"])
        self.notes += Notes.use("monte_carlo", count)
        if not isinstance(self._plant, LinearPlant):
            self.notes += Notes(skipped={"exact": "Exact sets are known for linear plants only."})
            return self._hull(runs), None
        return self._hull(runs), exact_sets(self._plant, self._nominal, self._rows)[self._order :]

    def _unseen(self) -> Examples | None:
        """New experiments: an ensemble query each, or measured queries experiment by experiment."""
        count = self._sampling.unseen_experiments
        if not count:
            return None
        experiments = self._varied("unseen", count)
        runs = experiments.run(self._plant, UNSEEN_RUNS, self._rows, self._rng["unseen"])
        context = 0 if self._measured else self._sampling.context_runs
        self.notes += Notes.use("unseen experiments", count * (UNSEEN_RUNS + context))
        if self._measured:
            return Examples.measured(runs.windows(self._rows), self._order)
        return Examples(self._queries(experiments, "unseen"), runs.outputs[:, :, self._order :])

    def _training_set(self, stage: str, count: int) -> TrainingSet:
        experiments = self._varied(stage, count)
        if self._measured:
            if not self._family:  # every other run is nominal, like those it will be asked about
                experiments = _alternating(self._nominal, experiments)
            runs = self._once(experiments, stage, self._rows)
            found = TrainingSet(Examples.measured(runs, self._order))
        else:
            examples, ranges = [], []
            # Dynamics read a speed from successive outputs, which separate sets would lose.
            joint = self._sampling.certificate == "dynamics"
            for part in self._portions(experiments):
                runs = self._context(part, stage)
                outcomes = runs.outputs[:, :_OUTCOMES, self._order :].copy()
                examples.append(Examples(self._query(part, runs, joint=joint), outcomes))
                ranges.append(self._hull(runs))
            found = TrainingSet(Examples.concatenate(examples), Zonotope.concatenate(ranges))
        if self._sampling.certificate == "oracle" and isinstance(self._plant, LinearPlant):
            exact = exact_sets(self._plant, experiments, self._rows)[:, self._order :]
            return replace(found, exact=exact)
        return found

    def _deployed(self, stage: str, count: int, rows: int) -> tuple[Experiment, Runs]:
        """Runs of the kind that the predictor is calibrated for, and their experiments."""
        if not self._family:
            return self._nominal, self._nominal.run(self._plant, count, rows, self._rng[stage])
        experiments = self._varied(stage, count)
        return experiments, self._once(experiments, stage, rows)

    def _exciting(self, stage: str, count: int, rows: int) -> Runs:
        """The same runs with inputs drawn anew at each step, which identifying a model takes."""
        if self._family:
            return self._once(replace(self._varied(stage, count), draw="fresh"), stage, rows)
        return replace(self._nominal, draw="fresh").run(self._plant, count, rows, self._rng[stage])

    def _retained(self, stage: str, query: Query, runs: Runs) -> Runs:
        if not self._sampling.retain:
            return runs
        kept = runs[query.admits(runs)]
        if not len(kept):
            raise InputError(f"No {stage} run starts inside the context. Raise data.context_runs.")
        share = f"{len(kept) / len(runs):.1%} kept"
        self.notes += Notes.choice(
            f"{stage} runs", share, "Only runs that start inside the context count."
        )
        return kept

    def _varied(self, stage: str, count: int) -> Experiment:
        return self._nominal.varied(self._simulation.variation, count, self._rng[stage])

    def _once(self, experiments: Experiment, stage: str, rows: int) -> Runs:
        return experiments.run(self._plant, 1, rows, self._rng[stage])[:, 0]

    def _context(self, experiments: Experiment, stage: str) -> Runs:
        return experiments.run(
            self._plant, self._sampling.context_runs, self._rows, self._rng[stage]
        )

    def _query(self, experiments: Experiment, runs: Runs, *, joint: bool = False) -> Query:
        order = self._order
        horizon = self._sampling.horizon
        query = Query.ensemble(runs, experiments.input_set, order, horizon, joint=joint)
        inputs = experiments.input_sets(self._rows)
        return replace(query, inputs=inputs[..., :order], plan=inputs[..., order:])

    def _queries(self, experiments: Experiment, stage: str) -> Query:
        parts = self._portions(experiments)
        return Query.concatenate([self._query(p, self._context(p, stage)) for p in parts])

    def _portions(self, experiments: Experiment) -> list[Experiment]:
        size = max(_ROWS_AT_ONCE // (self._sampling.context_runs * self._rows), 1)
        return [experiments[i : i + size] for i in range(0, experiments.initial_set.shape[0], size)]

    def _hull(self, runs: Runs) -> Zonotope:
        outcomes = runs.outputs[..., self._order :, :]
        return Zonotope.interval(outcomes.min(axis=-3), outcomes.max(axis=-3))


def _alternating(nominal: Experiment, varied: Experiment) -> Experiment:
    """`varied`, with `nominal` at the even places."""

    def mix(first: Zonotope, others: Zonotope) -> Zonotope:
        center, generators = others.center.copy(), others.generators.copy()
        center[::2], generators[::2] = first.center, first.generators
        return Zonotope(center, generators)

    first_input_sets = None
    if nominal.first_input_sets is not None and varied.first_input_sets is not None:
        first_input_sets = mix(nominal.first_input_sets, varied.first_input_sets)
    return Experiment(
        mix(nominal.initial_set, varied.initial_set),
        mix(nominal.input_set, varied.input_set),
        varied.draw,
        first_input_sets,
    )
