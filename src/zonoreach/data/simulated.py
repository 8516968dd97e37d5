"""A run's data from a simulated plant."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.data import Experiment, LinearPlant, Plant, Runs, Variation
from zonoreach.data.examples import Examples
from zonoreach.data.experiment import DRAWS
from zonoreach.data.logs import Layout
from zonoreach.data.query import channel_names
from zonoreach.data.split import Lesson, Material, Notes, Recordings
from zonoreach.errors import InputError
from zonoreach.models.structure import ORDERS, Structure
from zonoreach.predictor.gaps import InputGaps
from zonoreach.reach import Guarantee, Query, Tube, exact_sets
from zonoreach.sets import Zonotope
from zonoreach.training.settings import Settings, SimulatedData
from zonoreach.training.structure import one_step_windows, settle_structure

# Each stage draws from its own stream, so that changing one leaves the others as they were.
_STAGES = (
    *("structure", "fitting", "validation", "recordings", "held_out", "single_run", "context"),
    *("calibration", "test", "monte_carlo", "certifying", "unseen"),
)
_OUTCOMES = 64  # of an ensemble's runs, those kept as outcomes to learn from
_UNSEEN_RUNS = 200
_ROWS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Simulation:
    """A plant, its nominal experiment, and the range of experiments around it."""

    name: str
    plant: Plant
    experiment: Experiment
    variation: Variation


def simulate(simulation: Simulation, settings: Settings, data: SimulatedData) -> Material:
    settings.rule.require(data.calibration_runs, remedy="Raise data.calibration_runs")
    linear = isinstance(simulation.plant, LinearPlant)
    if settings.certificate.kind == "oracle" and not linear:
        raise InputError("certificate=oracle needs a linear plant, whose exact sets are known.")
    bench = _Bench(simulation, settings, data)
    fitting, validation, linear_fitting = bench.lessons()
    calibration, test, runs = bench.trials()
    names = channel_names(test.query.dimensions, None)
    n_y = test.query.dimensions.n_y
    driven = simulation.experiment.input_set.generators.any()
    levels = data.input_draw == "corner" and settings.query == "measured" and not linear
    return Material(
        source=simulation.name,
        layout=Layout(inputs=names[n_y:], outputs=names[:n_y]),
        structure=bench.structure,
        fitting=fitting,
        validation=validation,
        linear_fitting=linear_fitting,
        calibration=calibration,
        test=test,
        recordings=bench.recordings(runs),
        references=bench.references(),
        unseen=bench.unseen(),
        notes=bench.notes,
        exchangeable=True,
        test_cases=test.runs,
        validation_cases=data.fit_runs,
        retained=data.retain,
        remark=f"they had {DRAWS[data.input_draw]}" if driven else "",
        gaps=InputGaps.fit(np.concatenate(runs["calibration"].inputs)) if levels else None,
        doubt=""
        if linear
        else "the plant is not known to be linear, so an estimated residual bound proves nothing",
    )


class _Bench:
    """Runs the experiments, and keeps count of the runs."""

    def __init__(self, simulation: Simulation, settings: Settings, data: SimulatedData) -> None:
        self._simulation, self._settings, self._data = simulation, settings, data
        self._plant, self._nominal = (
            simulation.plant,
            replace(simulation.experiment, draw=data.input_draw),
        )
        streams = np.random.default_rng(settings.seed).spawn(len(_STAGES))
        self._rng = dict(zip(_STAGES, streams, strict=True))
        self._family = data.calibrate_on == "family"
        self._measured = settings.query == "measured"
        self.notes = Notes()
        self.structure = self._structure()
        self._order = self.structure.order
        self._rows = self._order + settings.horizon

    def lessons(self) -> tuple[Lesson, Lesson, Examples]:
        """Fitting and validation examples over the family, and those for the linear baseline."""
        count = self._data.training_queries or (20_000 if self._measured else 1000)
        sizes = {"fitting": count, "validation": max(count // 5, 20)}
        fitting, validation = (self._lesson(stage, size) for stage, size in sizes.items())
        for stage, size in sizes.items():
            self.notes.used(stage, size * (1 if self._measured else self._data.context_runs))
        nominal = self._measured and not self._family
        return fitting, validation, fitting.examples[::2] if nominal else fitting.examples

    def trials(self) -> tuple[Examples, Examples, dict[str, Runs]]:
        """Calibration and test examples, drawn alike, and the runs of each."""
        sizes = {
            "calibration": self._data.calibration_runs * self._settings.calibration_sets,
            "test": self._data.test_runs,
        }
        query = None
        if not self._measured and not self._family:
            query = self._query(self._nominal, self._context(self._nominal, "context"), joint=True)
            self.notes.used("context", self._data.context_runs)
        found, recorded = {}, {}
        for stage, count in sizes.items():
            experiments, runs = self._deployed(stage, count, self._rows)
            self.notes.used(stage, count)
            recorded[stage] = runs
            if self._measured:
                found[stage] = Examples.measured(runs, self._order)
            elif query is None:
                outcomes = runs.outputs[:, None, self._order :]
                found[stage] = Examples(self._queries(experiments, stage), outcomes)
                self.notes.used(f"{stage} context", count * self._data.context_runs)
            else:
                found[stage] = Examples.shared(query, self._retained(stage, query, runs))
        kept = found["calibration"].runs // self._settings.calibration_sets
        self._settings.rule.require(kept, "runs after retention", "Raise data.calibration_runs")
        return found["calibration"], found["test"], recorded

    def recordings(self, trials: dict[str, Runs]) -> Recordings:
        count, algorithm1 = self._data.fit_runs, self._settings.algorithm1
        fitting, held_out = (
            self._exciting(stage, count, self._rows) for stage in ("recordings", "held_out")
        )
        self.notes.used("set-based methods, fitting", count)
        self.notes.used("set-based methods, validation", count)
        one_step = one_step_windows(fitting, self._order, algorithm1.samples)
        if algorithm1.single_run:
            rows = algorithm1.samples + self._order
            run = replace(self._nominal, draw="fresh").run(
                self._plant, 1, rows, self._rng["single_run"]
            )
            one_step = run.windows(self._order + 1)
            self.notes.used("Algorithm 1", algorithm1.samples, "samples of one run")
        certifying = fitting
        if self._settings.certificate.kind == "envelope":
            certifying = self._once(
                replace(self._varied("certifying", count), draw="fresh"), "certifying", self._rows
            )
            self.notes.used("certificate", count)
        return Recordings(
            fitting,
            held_out,
            trials["test"],
            one_step,
            certifying,
            calibration=trials["calibration"],
        )

    def references(self) -> dict[str, Tube]:
        """The tubes that only the true plant can give."""
        if self._family:
            reason = "It describes one experiment, and the test runs come from many."
            self.notes.skipped |= {"monte_carlo": reason, "exact": reason}
            return {}
        count = self._data.test_runs
        runs = self._nominal.run(self._plant, count, self._rows, self._rng["monte_carlo"])
        self.notes.used("monte_carlo", count)
        note = f"the range of {count:,} runs of the true plant, which misses rare ones"
        tubes = {"monte_carlo": Tube(self._hull(runs), Guarantee.NONE, note)}
        if isinstance(self._plant, LinearPlant):
            sets = exact_sets(self._plant, self._nominal, self._rows)[self._order :]
            note = "from the true model and noise bounds, over the whole experiment"
            tubes["exact"] = Tube(sets, Guarantee.DETERMINISTIC, note)
        else:
            self.notes.skipped["exact"] = "Exact sets are known for linear plants only."
        return tubes

    def unseen(self) -> Examples | None:
        """New experiments: an ensemble query each, or measured queries experiment by experiment."""
        count = self._data.unseen_experiments
        if not count:
            return None
        experiments = self._varied("unseen", count)
        runs = experiments.run(self._plant, _UNSEEN_RUNS, self._rows, self._rng["unseen"])
        context = 0 if self._measured else self._data.context_runs
        self.notes.used("unseen experiments", count * (_UNSEEN_RUNS + context))
        if self._measured:
            return Examples.measured(runs.windows(self._rows), self._order)
        return Examples(self._queries(experiments, "unseen"), runs.outputs[:, :, self._order :])

    def _structure(self) -> Structure:
        settings, count = self._settings, self._data.fit_runs
        states = self._nominal.initial_set.dim
        longest = min(2 * states, ORDERS[-1]) if settings.order == "auto" else settings.order
        runs = self._exciting("structure", 2 * count, longest + settings.horizon)
        self.notes.used("order and feedthrough", 2 * count)
        return settle_structure(runs[:count], runs[count:], settings, self.notes)

    def _lesson(self, stage: str, count: int) -> Lesson:
        experiments = self._varied(stage, count)
        if self._measured:
            if not self._family:  # every other run is nominal, like those it will be asked about
                experiments = _alternating(self._nominal, experiments)
            runs = self._once(experiments, stage, self._rows)
            lesson = Lesson(Examples.measured(runs, self._order))
        else:
            examples, ranges = [], []
            for part in self._portions(experiments):
                runs = self._context(part, stage)
                outcomes = runs.outputs[:, :_OUTCOMES, self._order :].copy()
                examples.append(Examples(self._query(part, runs), outcomes))
                ranges.append(self._hull(runs))
            lesson = Lesson(Examples.concatenate(examples), Zonotope.concatenate(ranges))
        if self._settings.certificate.kind == "oracle" and isinstance(self._plant, LinearPlant):
            exact = exact_sets(self._plant, experiments, self._rows)[:, self._order :]
            return replace(lesson, exact=exact)
        return lesson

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
        if not self._data.retain:
            return runs
        kept = runs[query.admits(runs)]
        if not len(kept):
            raise InputError(f"No {stage} run starts inside the context. Raise data.context_runs.")
        share = f"{len(kept) / len(runs):.1%} kept"
        self.notes.chose(f"{stage} runs", share, "Only runs that start inside the context count.")
        return kept

    def _varied(self, stage: str, count: int) -> Experiment:
        return self._nominal.varied(self._simulation.variation, count, self._rng[stage])

    def _once(self, experiments: Experiment, stage: str, rows: int) -> Runs:
        return experiments.run(self._plant, 1, rows, self._rng[stage])[:, 0]

    def _context(self, experiments: Experiment, stage: str) -> Runs:
        return experiments.run(self._plant, self._data.context_runs, self._rows, self._rng[stage])

    def _query(self, experiments: Experiment, runs: Runs, *, joint: bool = False) -> Query:
        horizon = self._settings.horizon
        return Query.ensemble(runs, experiments.input_set, self._order, horizon, joint=joint)

    def _queries(self, experiments: Experiment, stage: str) -> Query:
        parts = self._portions(experiments)
        return Query.concatenate([self._query(p, self._context(p, stage)) for p in parts])

    def _portions(self, experiments: Experiment) -> list[Experiment]:
        size = max(_ROWS_AT_ONCE // (self._data.context_runs * self._rows), 1)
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

    return Experiment(
        mix(nominal.initial_set, varied.initial_set),
        mix(nominal.input_set, varied.input_set),
        varied.draw,
    )
