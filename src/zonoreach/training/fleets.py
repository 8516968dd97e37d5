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
_UNTOLD = (
    "Each run only follows a controller of its own, which hides whether their plants differ, so "
    "they are taken as a fleet. If they are runs of one plant, set fleet=false."
)


def of_family(one_plant: Task, settings: Settings) -> Task:
    """The same simulated runs, each taken as that of another plant."""
    split, structure = one_plant.split, one_plant.structure
    fitting = split.fitting.examples.windows()
    features = FleetFeatures.fit(fitting, structure.order, structure.feedthrough)
    fit = FleetFit(features, fitting, structure.order, len(fitting), settings.delta)
    found = Notes.choice("fleet", "yes", "The simulation draws another plant for each run.")
    return replace(one_plant, fleet=fit).noting(found)


def of_log(
    dataset: Dataset, needs: Needs, settings: Settings, one_plant: Callable[[], Task]
) -> Task:
    """`one_plant` makes the task that takes all runs as those of one plant."""
    rng = np.random.default_rng(settings.seed)
    try:
        division = by_plants(dataset.log, dataset.source, needs, LEAST_ORDER, USUAL_ORDER, rng)
        order = division.longest_order()
        parts, length = division.parts(order), order + settings.horizon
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
        by_one_law, by_its_own = unexcited(division.fitted.recordings(), feedthrough)
        if by_its_own and not by_one_law and dataset.loop != "open":
            notes += Notes.warning(_UNTOLD)
        else:
            rival, found = _rival(FleetTrial(fit, validation), one_plant)
            if rival is not None:
                return rival.noting(found)
            notes = found + notes
    if dataset.log.layout.plant is None:
        notes += Notes.choice("plants", "one a run", "If a plant has several runs, set data.unit.")
    chosen = settings.model_copy(update={"order": order, "feedthrough": feedthrough})
    structure, _ = direct_structure(fitting, validation, chosen)
    split, on_split = dataset.split(division, order, rng)
    return Task(split, structure, False, notes + on_split, fit)


def _rival(trial: FleetTrial, one_plant: Callable[[], Task]) -> tuple[Task | None, Notes]:
    """The task of one plant, unless the fleet clearly beats it. The quick test comes first."""
    differ, found = trial.against_pooled()
    if not differ:
        return one_plant(), found
    try:
        rival = one_plant()
    except InputError:  # at a long order it needs more windows than a fleet does
        return None, found
    differ, found = trial.against(rival.folds)
    return None if differ else rival, found
