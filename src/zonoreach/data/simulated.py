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
_KEPT_OUTCOMES = 64  # of an ensemble's runs, those kept as outcomes to learn from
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
        self._simulation = simulation
        self._sampling = sampling
        self._plant = simulation.plant
        self._nominal = replace(simulation.experiment, draw=sampling.input_draw)
        streams = np.random.default_rng(sampling.seed).spawn(len(_STAGES))
        self._rng = dict(zip(_STAGES, streams, strict=True))
        self._family = sampling.calibrate_on == "family"  # of experiments, and not of plants
        self._measured = sampling.measured
        self._nonlinear = not isinstance(self._plant, LinearPlant)
        self._order = self._rows = 0  # until `split` is given the order
        self.notes = Notes()
        if sampling.certificate == "oracle" and self._nonlinear:
            raise InputError("certificate=oracle needs a linear plant, whose exact sets are known.")
        if self._nominal.first_input_sets is not None and sampling.input_draw != "fresh":
            raise InputError(
                f"data.input_draw={sampling.input_draw} holds an input, which a set that differs "
                "from step to step rules out. Use data.input_draw=fresh."
            )

    def structure_runs(self, longest: int) -> tuple[Runs, Runs]:
        """Simulate fitting and validation runs, on which to choose an order up to `longest`."""
        count = self._sampling.fit_runs
        runs = self._exciting_runs("structure", 2 * count, longest + self._sampling.horizon)
        self.notes += Notes.use("order and feedthrough", 2 * count)
        return runs[:count], runs[count:]

    def split(self, order: int) -> Split:
        """Simulate the runs of every stage, for a model of this order."""
        sampling = self._sampling
        self._order = order
        self._rows = order + sampling.horizon
        fitting, validation, linear_fitting = self._training_sets()
        calibration, test, runs = self._calibration_and_test()
        recordings = self._recordings(runs)
        monte_carlo, exact = self._references()
        shape = test.query.dimensions
        names = channel_names(shape, None)
        driven = self._nominal.input_sets(self._rows).generators.any()
        corners_only = sampling.input_draw == "corner" and sampling.measured and self._nonlinear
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
            inputs_by_step=self._nominal.first_input_sets is not None,
            nonlinear=self._nonlinear,
            monte_carlo=monte_carlo,
            exact=exact,
            unseen=self._unseen(),
            fresh=self._fresh if sampling.fresh else None,
        )

    def _fresh(self, epoch: int, count: int) -> Examples:
        """Simulate new fitting examples, from a stream that the seed and the epoch determine."""
        simulator = copy(self)
        simulator._rng = {"fitting": np.random.default_rng([self._sampling.seed, 1 + epoch])}
        return simulator._training_set("fitting", count).examples

    def _training_sets(self) -> tuple[TrainingSet, TrainingSet, Examples]:
        """Simulate the fitting and validation sets, and pick the linear baseline's examples."""
        fitting_count = self._sampling.training_queries or (20_000 if self._measured else 1000)
        validation_count = max(fitting_count // 5, 20)
        fitting = self._training_set("fitting", fitting_count)
        validation = self._training_set("validation", validation_count)
        runs_per_query = 1 if self._measured else self._sampling.context_runs
        self.notes += Notes.use("fitting", fitting_count * runs_per_query)
        self.notes += Notes.use("validation", validation_count * runs_per_query)
        linear_fitting = fitting.examples
        if self._measured and not self._family:
            linear_fitting = fitting.examples[::2]  # the nominal runs
        return fitting, validation, linear_fitting

    def _calibration_and_test(self) -> tuple[Examples, Examples, dict[str, Runs]]:
        """Draw calibration and test examples alike, and return them with the runs of each."""
        sizes = {
            "calibration": self._sampling.calibration_runs,
            "test": self._sampling.test_runs,
        }
        query = None
        if not self._measured and not self._family:
            context = self._context_runs(self._nominal, "context")
            query = self._query(self._nominal, context, joint=True)
            self.notes += Notes.use("context", self._sampling.context_runs)
        examples = {}
        recorded = {}
        for stage, count in sizes.items():
            experiments, runs = self._runs_as_in_use(stage, count, self._rows)
            self.notes += Notes.use(stage, count)
            recorded[stage] = runs
            if self._measured:
                examples[stage] = Examples.measured(runs, self._order)
            elif query is None:
                outcomes = runs.outputs[:, None, self._order :]
                examples[stage] = Examples(self._queries(experiments, stage), outcomes)
                self.notes += Notes.use(f"{stage} context", count * self._sampling.context_runs)
            else:
                examples[stage] = Examples.shared(query, self._retained(stage, query, runs))
        return examples["calibration"], examples["test"], recorded

    def _recordings(self, trials: dict[str, Runs]) -> Recordings:
        count = self._sampling.fit_runs
        fitting = certifying = self._exciting_runs("recordings", count, self._rows)
        held_out = self._exciting_runs("held_out", count, self._rows)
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
            certifying = self._one_run_each(varied, "certifying", self._rows)
            self.notes += Notes.use("certificate and nonlinear terms", count)
        return Recordings(
            fitting, held_out, trials["test"], certifying, trials["calibration"], single_run
        )

    def _references(self) -> tuple[Zonotope | None, Zonotope | None]:
        """Return what only the true plant can give: the hull of many runs, and the exact sets."""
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
        """Run new experiments, with one ensemble query each or one measured query a run."""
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
            runs = self._one_run_each(experiments, stage, self._rows)
            training = TrainingSet(Examples.measured(runs, self._order))
        else:
            examples = []
            ranges = []
            # Dynamics read a speed from successive outputs, which separate sets would lose.
            joint = self._sampling.certificate == "dynamics"
            for part in self._chunks(experiments):
                runs = self._context_runs(part, stage)
                outcomes = runs.outputs[:, :_KEPT_OUTCOMES, self._order :].copy()
                examples.append(Examples(self._query(part, runs, joint=joint), outcomes))
                ranges.append(self._hull(runs))
            training = TrainingSet(Examples.concatenate(examples), Zonotope.concatenate(ranges))
        if self._sampling.certificate == "oracle" and isinstance(self._plant, LinearPlant):
            exact = exact_sets(self._plant, experiments, self._rows)[:, self._order :]
            return replace(training, exact=exact)
        return training

    def _runs_as_in_use(self, stage: str, count: int, rows: int) -> tuple[Experiment, Runs]:
        """Return experiments and runs of the kind that the predictor is calibrated for."""
        if not self._family:
            return self._nominal, self._nominal.run(self._plant, count, rows, self._rng[stage])
        experiments = self._varied(stage, count)
        return experiments, self._one_run_each(experiments, stage, rows)

    def _exciting_runs(self, stage: str, count: int, rows: int) -> Runs:
        """Return such runs with inputs drawn anew at each step, as identifying a model needs."""
        if self._family:
            experiments = replace(self._varied(stage, count), draw="fresh")
            return self._one_run_each(experiments, stage, rows)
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

    def _one_run_each(self, experiments: Experiment, stage: str, rows: int) -> Runs:
        return experiments.run(self._plant, 1, rows, self._rng[stage])[:, 0]

    def _context_runs(self, experiments: Experiment, stage: str) -> Runs:
        return experiments.run(
            self._plant, self._sampling.context_runs, self._rows, self._rng[stage]
        )

    def _query(self, experiments: Experiment, runs: Runs, *, joint: bool = False) -> Query:
        inputs = experiments.input_sets(self._rows)
        return Query.ensemble(runs, inputs, self._order, self._sampling.horizon, joint=joint)

    def _queries(self, experiments: Experiment, stage: str) -> Query:
        parts = self._chunks(experiments)
        return Query.concatenate([self._query(p, self._context_runs(p, stage)) for p in parts])

    def _chunks(self, experiments: Experiment) -> list[Experiment]:
        size = max(_ROWS_AT_ONCE // (self._sampling.context_runs * self._rows), 1)
        return [experiments[i : i + size] for i in range(0, experiments.initial_set.shape[0], size)]

    def _hull(self, runs: Runs) -> Zonotope:
        outcomes = runs.outputs[..., self._order :, :]
        return Zonotope.interval(outcomes.min(axis=-3), outcomes.max(axis=-3))


def _alternating(nominal: Experiment, varied: Experiment) -> Experiment:
    """Return the batch `varied`, with `nominal` at the even places."""

    def mix(first: Zonotope, others: Zonotope) -> Zonotope:
        center = others.center.copy()
        generators = others.generators.copy()
        center[::2] = first.center
        generators[::2] = first.generators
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
