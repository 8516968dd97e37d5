"""The baseline of a simulated nonlinear plant: nonlinear terms alone, calibrated like the rest."""

from dataclasses import replace

from zonoreach.data.notes import Notes
from zonoreach.models.nonlinear import FittedDynamics, TermsModel
from zonoreach.predictor import Predictor
from zonoreach.reach import Method
from zonoreach.training.learners.calibrating import finish_direct
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task

_NAME = "nonlinear_terms"


def terms_alone(
    task: Task, settings: Settings, predictor: Predictor
) -> tuple[dict[str, Method], Notes]:
    """The method by its name, if there is one: `predictor`, with that model in place of its own."""
    split = task.split
    if not split.nonlinear or task.fleet is not None:
        return {}, Notes()
    dynamics = FittedDynamics.fit(split, task.structure)
    if dynamics.narx.linear:
        return {}, Notes(skipped={_NAME: "No such term clearly lowers the held-out error."})
    feedthrough = task.structure.feedthrough
    model = TermsModel.fit(dynamics, split.linear_fitting, feedthrough, settings.delta)
    evidence = finish_direct(task, settings, model, predictor.linear, Notes()).evidence
    return {_NAME: replace(predictor, model=model, evidence=evidence).transformer_tube}, Notes()
