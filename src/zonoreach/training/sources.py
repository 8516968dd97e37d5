"""From a run's settings to its data, with the structure of the model that they are to train."""

from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from zonoreach.data.division import Division, Needs, divide
from zonoreach.data.families import Family
from zonoreach.data.logged import Dataset, thinned_windows
from zonoreach.data.logs import Log, ReadOptions, read_log
from zonoreach.data.notes import Notes
from zonoreach.data.signals import with_disturbances
from zonoreach.data.simulated import Sampling, Simulation, Simulator
from zonoreach.errors import InputError
from zonoreach.models.fleet.features import USUAL_ORDER
from zonoreach.models.structure import ORDERS, Structure
from zonoreach.predictor.envelopes import EnvelopeFitter, EnvelopeOptions
from zonoreach.training import fleets
from zonoreach.training.changes import since_last_change
from zonoreach.training.settings import LogData, Settings, SimulatedData
from zonoreach.training.settings.reading import Reading
from zonoreach.training.structure import direct_structure, one_step_structure
from zonoreach.training.task import Task, standardised

Source = Simulation | Log | None  # a plant, a log in memory, or None for the one in data.path


def gather(settings: Settings, given: Source) -> Task:
    data = settings.data
    if isinstance(data, LogData):
        paths = [data.path] if isinstance(data.path, str) else data.path
        source = Path(paths[0]).name + (f" and {len(paths) - 1} more" if paths[1:] else "")
        return from_log(given if isinstance(given, Log) else read(data), source, settings, data)
    if not isinstance(given, Simulation):
        raise InputError("data=simulated needs a plant.")
    return from_plant(given, settings, data)


def from_plant(simulation: Simulation, settings: Settings, data: SimulatedData) -> Task:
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
    simulator, states = Simulator(simulation, sampling), simulation.experiment.initial_set.dim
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
    task = Task(split, structure, False, notes + simulator.notes)
    if settings.fleet is True or (family and settings.may_be_fleet):
        return fleets.of_family(task, settings)
    return task


def from_log(log: Log, source: str, settings: Settings, data: LogData) -> Task:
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
    dataset, on_log = Dataset.of(log, source, data.angles, data.loop, data.assume_linear)
    one_plant = partial(_of_one_plant, dataset, needs, settings, data)
    may_be_fleet = settings.fleet is True or (log.by_run and settings.may_be_fleet)
    task = fleets.of_log(dataset, needs, settings, one_plant) if may_be_fleet else one_plant()
    return task.noting(on_log)


def _of_one_plant(dataset: Dataset, needs: Needs, settings: Settings, data: LogData) -> Task:
    labels, rng = settings.objective.kind == "labels", np.random.default_rng(settings.seed)
    division, on_division = divide(dataset.log, dataset.source, needs, rng)
    if division.by_blocks and data.since_change:
        dataset, division, on_change = since_last_change(dataset, division, rng)
        on_division += on_change
    # Only an open loop allows each step to be regressed on the plan.
    direct = not division.by_blocks and (labels or (data.loop == "open" and not data.angles))
    if direct:
        structure, on_structure = _direct_structure(division, settings, data)
    else:
        series = standardised(division)
        structure, on_structure = one_step_structure(series, division, dataset, settings)
    split, on_split = dataset.split(division, structure.order, rng)
    return Task(split, structure, not direct, on_division + on_structure + on_split)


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
    parts, length = division.parts(longest), longest + settings.horizon
    fitting, validation = (
        thinned_windows(parts[stage], stage, length, 10_000) for stage in ("fitting", "validation")
    )
    structure, on_structure = direct_structure(fitting, validation, settings)
    return structure, notes + on_structure


def read(data: Reading) -> Log:
    how = {field.name for field in fields(ReadOptions)} & Reading.model_fields.keys() - {"missing"}
    options = ReadOptions(**{name: getattr(data, name) for name in how})
    inputs, outputs = (
        [] if keys is None else keys if isinstance(keys, list) else [keys]
        for keys in (data.inputs, data.outputs)
    )
    return read_log(
        data.path,
        inputs,
        outputs,
        run=data.run,
        unit=data.unit,
        time=data.time,
        period=data.period,
        fill=data.fill,
        missing=data.missing,
        gap=data.gap,
        options=options,
    )
