"""Which way of training a run takes."""

from collections.abc import Callable
from pathlib import Path

from zonoreach.data.notes import Notes
from zonoreach.errors import InputError
from zonoreach.reach import Algorithm1
from zonoreach.training.learners.cache import cached
from zonoreach.training.learners.fleet import FleetLearner, prepare_fleet
from zonoreach.training.learners.labels import LabelLearner, Teacher
from zonoreach.training.learners.onestep import OneStepLearner
from zonoreach.training.learners.outcomes import OutcomeLearner, prepare_outcomes
from zonoreach.training.learners.protocol import Learner, Prepared
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task


def choose_learner(
    task: Task, settings: Settings, algorithm1: Algorithm1 | str, cache: Path | None
) -> tuple[Learner, Notes]:
    """Choose the learner, and make its samples or read them from the folder `cache`.

    `algorithm1` is the fitted Algorithm 1, or the reason why there is none.
    """

    def from_cache(prepare: Callable[[], Prepared]) -> Prepared:
        return prepare() if cache is None else cached(cache, prepare)

    if (fleet := task.fleet) is not None:
        prepared = from_cache(lambda: prepare_fleet(task, settings, fleet))
        return FleetLearner(task, settings, prepared, fleet), Notes()
    if task.one_step:
        return OneStepLearner(task, settings, from_cache), Notes()
    if settings.objective.kind != "labels":
        prepared = from_cache(lambda: prepare_outcomes(task, settings))
        return OutcomeLearner(task, settings, prepared), Notes()
    teacher = Teacher(task, settings, algorithm1)

    def labels_or_fallback() -> Prepared:
        try:
            return teacher.prepare()
        except InputError:
            if not settings.objective.fallback:
                raise
            return prepare_outcomes(task, settings)

    prepared = from_cache(labels_or_fallback)
    if prepared.labels:
        return LabelLearner(task, settings, prepared, teacher), teacher.notes(prepared.labels)
    notes = Notes.choice("objective", "outcomes", "Algorithm 1 gives too few usable labels here.")
    return OutcomeLearner(task, settings, prepared), notes
