"""Learning from labels, as in the paper: Algorithm 1's sets, tightened by a certificate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from zonoreach.data.notes import Notes
from zonoreach.errors import InputError
from zonoreach.models.linear import LinearModel
from zonoreach.models.nonlinear import FittedDynamics
from zonoreach.models.rollout import RolloutModel
from zonoreach.models.samples import Samples
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.reach import Algorithm1, Method
from zonoreach.reach.tightening import MOST_LABELS, Sources, Tightening
from zonoreach.training.learners.calibrating import finish_direct
from zonoreach.training.learners.protocol import Prepared
from zonoreach.training.settings import Settings
from zonoreach.training.settings.base import Part
from zonoreach.training.sources import envelopes_of
from zonoreach.training.task import Task

if TYPE_CHECKING:
    from torch import Tensor

_LEAST_USABLE = 0.9  # of the labels. With fewer, `objective.fallback` learns from outcomes
_FEW_TOKENS = 40  # a sample of up to so many tokens gets the full number of labels
_LEAST_QUERIES = 200  # that are labelled, however many tokens they have


@dataclass(frozen=True, eq=False)
class Teacher:
    """Makes the labels, and the samples from them."""

    task: Task
    settings: Settings
    algorithm1: Algorithm1 | str  # or why there is none

    @cached_property
    def tightening(self) -> Tightening:
        if isinstance(self.algorithm1, str):
            raise InputError(
                f"objective=labels takes its labels from Algorithm 1. {self.algorithm1}"
            )
        task = self.task
        certificate = self.settings.certificate
        sources = Sources(
            envelope=envelopes_of(task, self.settings).certificate,
            dynamics=lambda: FittedDynamics.fit(task.split, task.structure),
            custom=certificate.make("certificate") if isinstance(certificate, Part) else None,
        )
        return Tightening(task.split, self.algorithm1, certificate.kind, sources)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the certificate's closures, since Lightning pickles its data for DDP."""
        return {key: value for key, value in vars(self).items() if key != "tightening"}

    def prepare(self) -> Prepared:
        split = self.task.split
        objective = self.settings.objective
        generators = objective.generators or 2 * split.dimensions.n_y
        most = self._most_labels(generators)
        fitting = self.tightening.labels(split.fitting, most)
        validation = self.tightening.labels(split.validation, most)
        if not fitting.usable.any() or not validation.usable.any():
            raise InputError(
                f"certificate={self.settings.certificate.kind} leaves no label: Algorithm 1's sets "
                "are unbounded, or their centres are certified outside. Raise algorithm1.samples, "
                "or use objective=outcomes."
            )
        if not all(len(labels.sequences(objective.rollout)) for labels in (fitting, validation)):
            raise InputError(
                f"No query has {objective.rollout} usable labels in a row. Lower objective.rollout."
            )
        if objective.fallback and fitting.usable.mean() < _LEAST_USABLE:
            raise InputError("Too few labels are usable.")
        feedthrough = self.task.structure.feedthrough
        model = RolloutModel.fit(
            fitting,
            self.tightening.nominal,
            generators,
            objective.input_tokens,
            feedthrough,
            objective.residual,
        )
        counts = {
            "made": fitting.usable.size,
            "collapsed": int(fitting.collapsed.sum()),
            "unbounded": int(fitting.unbounded.sum()),
            "used": int(fitting.usable.sum()),
        }
        linear = LinearModel.fit(split.linear_fitting, feedthrough, self.settings.delta)
        fitting_samples = model.samples(fitting, objective.rollout)
        validation_samples = model.samples(validation, objective.rollout)
        return Prepared(linear, model, fitting_samples, validation_samples, counts)

    def _most_labels(self, generators: int) -> int:
        """Limit the number of labels by the square of the tokens, which is what attention costs."""
        data = self.settings.data
        tokens = (self.task.structure.order + 1) * (1 + generators)
        if data.kind != "simulated" or data.training_queries is not None:
            return MOST_LABELS
        affordable = MOST_LABELS * (_FEW_TOKENS / tokens) ** 2
        most = max(affordable, _LEAST_QUERIES * self.settings.horizon)
        return min(int(most), MOST_LABELS)

    def notes(self, labels: dict[str, int]) -> Notes:
        """Report how many labels were used, from the counts in `Prepared.labels`."""
        notes = Notes.choice(
            "objective",
            f"labels, tightened with certificate={self.settings.certificate.kind}",
            f"{labels['used']:,} of {labels['made']:,} labels were used.",
        )
        if labels["used"] < labels["made"]:
            notes += Notes.warning(
                f"Of {labels['made']:,} labels, {labels['collapsed']:,} collapsed to a point "
                f"because the nominal centre was certified outside, and {labels['unbounded']:,} "
                "were unbounded. They were left out, and so were the labels that follow them."
            )
        return notes


@dataclass(frozen=True, eq=False)
class LabelLearner:
    task: Task
    settings: Settings
    prepared: Prepared
    labelling: Teacher

    @property
    def trial_epochs(self) -> None:
        return None

    def samples(self) -> tuple[Samples, Samples]:
        return self.prepared.fitting, self.prepared.validation

    def loss(self, answer: Tensor, targets: Tensor) -> Tensor:
        return RolloutModel.loss(answer, targets)

    def finish(self, network: Network | None) -> Fitted:
        if network is None:
            raise InputError(
                "With objective=labels the network is the model, so it needs training."
            )
        model = replace(self.prepared.untrained, network=network)
        return finish_direct(self.task, self.settings, model, self.prepared.linear, Notes())

    def finish_on_all_rows(self, network: Network | None) -> None:
        return None

    def rivals(self, predictor: Predictor | None = None) -> tuple[dict[str, Method], Notes]:
        """Return the method `tightened`, which answers test queries as the labels were made."""
        data = self.settings.data
        context_runs = data.context_runs if data.kind == "simulated" else 0
        method = self.labelling.tightening.method(context_runs)
        if method is None:
            reason = "Its certificate describes one experiment, and the test runs come from many."
            return {}, Notes(skipped={"tightened": reason})
        return {"tightened": method}, Notes()

    teacher = rivals  # a released name
