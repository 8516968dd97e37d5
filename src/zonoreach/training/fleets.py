"""The task of a fleet, if the user asks for one or validation finds one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zonoreach.data.division import Needs, by_plants
from zonoreach.data.logged import Dataset, thinned_windows
from zonoreach.data.notes import Notes
from zonoreach.errors import InputError
from zonoreach.models.feedback import unexcited
from zonoreach.models.fleet.features import LEAST_ORDER, USUAL_ORDER, FleetFeatures
from zonoreach.models.fleet.fit import FleetFit
from zonoreach.models.fleet.trial import FleetTrial
from zonoreach.training.settings import Settings
from zonoreach.training.structure import direct_structure, fleet_feedthrough
from zonoreach.training.task import Task

_MOST_WINDOWS = 2000  # of a stage, that choose and fit a fleet's regression. More only take longer
_CONTROLLERS_HIDE_PLANTS = (
    "Each run only follows a controller of its own, which hides whether their plants differ, so "
    "they are taken as a fleet. If they are runs of one plant, set fleet=false."
)


def of_family(one_plant: Task, settings: Settings) -> Task:
    """Return the task of the same simulated runs, with each taken as that of another plant."""
    structure = one_plant.structure
    fitting = one_plant.split.fitting.examples.windows()
    features = FleetFeatures.fit(fitting, structure.order, structure.feedthrough)
    fit = FleetFit(features, fitting, structure.order, len(fitting), settings.delta)
    choice = Notes.choice("fleet", "yes", "The simulation draws another plant for each run.")
    return replace(one_plant, fleet=fit, notes=choice + one_plant.notes)


def of_log(
    dataset: Dataset, needs: Needs, settings: Settings, one_plant: Callable[[], Task]
) -> Task:
    """Return a log's task as a fleet, or `one_plant()` if its runs do not make one."""
    rng = np.random.default_rng(settings.seed)
    try:
        division = by_plants(dataset.log, dataset.source, needs, LEAST_ORDER, USUAL_ORDER, rng)
        order = division.longest_order()
        parts = division.parts(order)
        length = order + settings.horizon
        fitting = thinned_windows(parts["fitting"], "fitting", length, _MOST_WINDOWS)
        validation = thinned_windows(parts["validation"], "validation", length, _MOST_WINDOWS)
        feedthrough, notes = fleet_feedthrough(division, dataset, settings)
        features = FleetFeatures.fit(fitting, order, feedthrough)
    except InputError:  # these runs are too few, too short or too wide for a fleet
        if settings.fleet is True:
            raise
        return one_plant()

    fit = FleetFit(features, fitting, order, division.fitted.runs(length), settings.delta)
    if settings.fleet == "auto":
        by_one_law, by_law_per_run = unexcited(division.fitted.recordings(), feedthrough)
        if by_law_per_run and not by_one_law and dataset.loop != "open":
            notes += Notes.warning(_CONTROLLERS_HIDE_PLANTS)
        else:
            single, trial_notes = _one_plant_unless_beaten(FleetTrial(fit, validation), one_plant)
            if single is not None:
                single.notes = trial_notes + single.notes
                return single
            notes = trial_notes + notes
    if dataset.log.layout.plant is None:
        notes += Notes.choice("plants", "one a run", "If a plant has several runs, set data.unit.")
    fleet_settings = settings.model_copy(update={"order": order, "feedthrough": feedthrough})
    structure, _ = direct_structure(fitting, validation, fleet_settings)
    split, split_notes = dataset.split(division, order, rng)
    return Task(split, structure, one_step=False, notes=notes + split_notes, fleet=fit)


def _one_plant_unless_beaten(
    trial: FleetTrial, one_plant: Callable[[], Task]
) -> tuple[Task | None, Notes]:
    """Return the task of one plant, or None if the fleet's model clearly beats it.

    The fleet first meets one pooled regression, which is quick, and then that task's own models.
    """
    fleet_wins, notes = trial.against_pooled()
    if not fleet_wins:
        return one_plant(), notes
    try:
        task = one_plant()
    except InputError:  # at a long order it needs more windows than a fleet does
        return None, notes
    fleet_wins, notes = trial.against(task.folds)
    return (None if fleet_wins else task), notes
