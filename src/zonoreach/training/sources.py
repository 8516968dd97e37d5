"""From a run's settings to its data, with the structure of the model that they are to train."""

from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from zonoreach.data.division import Division, Needs, divide
from zonoreach.data.families import Family
from zonoreach.data.logged import Dataset, thinned_windows
from zonoreach.data.logs import Log, ReadOptions, read_log
from zonoreach.data.logs.names import quoted
from zonoreach.data.notes import Notes
from zonoreach.data.parts import Part
from zonoreach.data.signals import with_disturbances
from zonoreach.data.simulated import Sampling, Simulation, Simulator
from zonoreach.errors import InputError
from zonoreach.models.fleet.features import USUAL_ORDER
from zonoreach.models.onestep.change import latest_change
from zonoreach.models.structure import ORDERS, Structure
from zonoreach.predictor.envelopes import EnvelopeFitter, EnvelopeOptions
from zonoreach.training import fleets
from zonoreach.training.settings import LogData, Settings, SimulatedData
from zonoreach.training.settings.base import as_list
from zonoreach.training.settings.reading import Reading
from zonoreach.training.structure import direct_structure, one_step_structure
from zonoreach.training.task import Task, standardised

Source = Simulation | Log | None  # a plant, a log in memory, or None for the one in data.path
_MOST_WINDOWS = 10_000  # of a stage, on which a log's direct model chooses its structure


def gather(settings: Settings, given: Source) -> Task:
    """Read or simulate a run's data, split them, and choose the structure of the model."""
    data = settings.data
    if isinstance(data, LogData):
        paths = [data.path] if isinstance(data.path, str) else data.path
        source = Path(paths[0]).name
        if len(paths) > 1:
            source += f" and {len(paths) - 1} more"
        log = given if isinstance(given, Log) else read(data)
        return from_log(log, source, settings, data)
    if not isinstance(given, Simulation):
        raise InputError("data=simulated needs a plant.")
    return from_plant(given, settings, data)


def from_plant(simulation: Simulation, settings: Settings, data: SimulatedData) -> Task:
    """Simulate the runs of every stage."""
    settings.rule.require(data.calibration_runs, remedy="Raise data.calibration_runs")
    counts = data.model_dump(exclude={"kind"})
    counts["calibration_runs"] *= settings.calibration_sets
    sampling = Sampling(
        seed=settings.seed,
        horizon=settings.horizon,
        measured=settings.query == "measured",
        certificate=settings.certificate.kind,
        single_run=settings.algorithm1.samples if settings.algorithm1.single_run else None,
        **counts,
    )
    simulator = Simulator(simulation, sampling)
    states = simulation.experiment.initial_set.dim
    family = isinstance(simulation.plant, Family)
    if settings.order == "auto" and (family or settings.fleet is True):
        settings = settings.model_copy(update={"order": USUAL_ORDER})
    longest = min(2 * states, ORDERS[-1]) if settings.order == "auto" else settings.order
    fitting, validation = simulator.structure_runs(longest)
    settings.require_fit(fitting.outputs.shape[-1])
    structure, notes = direct_structure(fitting, validation, settings)
    split = simulator.split(structure.order)
    kept = split.calibration.runs // settings.calibration_sets
    settings.rule.require(kept, "runs after retention", "Raise data.calibration_runs")
    task = Task(split, structure, one_step=False, notes=notes + simulator.notes)
    if settings.fleet is True or (family and settings.may_be_fleet):
        return fleets.of_family(task, settings)
    return task


def from_log(log: Log, source: str, settings: Settings, data: LogData) -> Task:
    """Split a log, as that of one plant or of a fleet. `source` names it in messages."""
    settings.require_fit(len(log.layout.outputs))
    if data.disturbances is not None:
        layout = with_disturbances(log.layout, data.disturbances, "data.disturbances")
        log = replace(log, layout=layout)
    labels = settings.objective.kind == "labels"
    needs = Needs(
        order=None if settings.order == "auto" else settings.order,
        horizon=settings.horizon,
        delta=settings.delta,
        calibration=settings.rule.needed * settings.calibration_sets,
        split=data.split,
        blocks=data.wants_blocks and not labels,
        shares=data.shares,
    )
    dataset, log_notes = Dataset.of(log, source, data.angles, data.loop, data.assume_linear)
    one_plant = partial(_of_one_plant, dataset, needs, settings, data)
    may_be_fleet = settings.fleet is True or (log.by_run and settings.may_be_fleet)
    task = fleets.of_log(dataset, needs, settings, one_plant) if may_be_fleet else one_plant()
    task.notes = log_notes + task.notes
    return task


def _of_one_plant(dataset: Dataset, needs: Needs, settings: Settings, data: LogData) -> Task:
    rng = np.random.default_rng(settings.seed)
    division, notes = divide(dataset.log, dataset.source, needs, rng)
    if division.by_blocks and data.since_change:
        dataset, division, change_notes = _since_last_change(dataset, division, rng)
        notes += change_notes
    # Only an open loop allows each step to be regressed on the plan.
    labels = settings.objective.kind == "labels"
    direct = not division.by_blocks and (labels or (data.loop == "open" and not data.angles))
    if direct:
        structure, structure_notes = _direct_structure(division, settings, data)
    else:
        series = standardised(division)
        structure, structure_notes = one_step_structure(series, division, dataset, settings)
    split, split_notes = dataset.split(division, structure.order, rng)
    return Task(split, structure, one_step=not direct, notes=notes + structure_notes + split_notes)


def _since_last_change(
    dataset: Dataset, division: Division, rng: np.random.Generator
) -> tuple[Dataset, Division, Notes]:
    """Drop the rows before the plant's last change, if it has changed, and divide the rest."""
    whole = division.whole
    if (change := latest_change(whole)) is None:
        return dataset, division, Notes()

    def later(log: Log) -> Log:
        return replace(log, segments=Part(log.segments).between(change.row, whole.rows).segments)

    dataset = replace(dataset, recorded=later(dataset.recorded), log=later(dataset.log))
    finding = (
        f"The plant has changed at about usable row {change.row + 1:,} of {whole.rows:,}: from "
        f"there on, a model of the earlier rows has {change.factor:.2g} times the error on "
        f"{quoted(dataset.log.layout.outputs[change.output])}."
    )
    way_out = "Set data.since_change=false to use every row."
    try:
        division, _ = divide(dataset.log, "the rest", replace(division.needs, split="blocks"), rng)
    except InputError as error:
        raise InputError(f"{finding} Too few rows follow to train on: {error} {way_out}") from None
    used = f"Only the {whole.rows - change.row:,} rows since are used."
    return dataset, division, Notes.warning(f"{finding} {used} {way_out}")


def envelopes_of(task: Task, settings: Settings) -> EnvelopeFitter:
    options = EnvelopeOptions(**settings.envelope.model_dump(), slanted=settings.slanted)
    return EnvelopeFitter(task.split, task.structure, options, task.fleet is not None)


def _direct_structure(
    division: Division, settings: Settings, data: LogData
) -> tuple[Structure, Notes]:
    notes = Notes.choice("model", "one regression a step", "The log is taken as open loop.")
    if data.loop != "open":
        notes += Notes.warning(
            "objective=labels takes the log as recorded in open loop. Under a controller or an "
            "operator its tubes are too narrow for a plan. If there was none, set data.loop=open."
        )
    longest = division.longest_order(ORDERS)
    parts = division.parts(longest)
    length = longest + settings.horizon
    fitting = thinned_windows(parts["fitting"], "fitting", length, _MOST_WINDOWS)
    validation = thinned_windows(parts["validation"], "validation", length, _MOST_WINDOWS)
    structure, structure_notes = direct_structure(fitting, validation, settings)
    return structure, notes + structure_notes


def read(data: Reading) -> Log:
    """Read the log that the settings describe."""
    option_names = {field.name for field in fields(ReadOptions)} & Reading.model_fields.keys()
    options = ReadOptions(**{name: getattr(data, name) for name in option_names - {"missing"}})
    return read_log(
        data.path,
        as_list(data.inputs),
        as_list(data.outputs),
        run=data.run,
        unit=data.unit,
        time=data.time,
        period=data.period,
        fill=data.fill,
        missing=data.missing,
        gap=data.gap,
        options=options,
    )
