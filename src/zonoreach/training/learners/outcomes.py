"""Learning from outcomes: the network corrects the linear model's box at every step at once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from zonoreach.data.notes import Notes
from zonoreach.models.blend import choose_blend
from zonoreach.models.direct import DirectModel
from zonoreach.models.linear import LinearModel
from zonoreach.models.protocols import Model
from zonoreach.models.samples import Samples
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.reach import Method
from zonoreach.training.learners.calibrating import finish_direct
from zonoreach.training.learners.protocol import Prepared
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task

if TYPE_CHECKING:
    from torch import Tensor

_MOST_BLENDED = 20_000  # fitting examples that size each blend's boxes


def prepare_outcomes(task: Task, settings: Settings) -> Prepared:
    split = task.split
    feedthrough = task.structure.feedthrough
    linear = LinearModel.fit(split.linear_fitting, feedthrough, settings.delta)
    model = DirectModel.fit(split.fitting.examples.query, linear, feedthrough)
    fitting = model.samples(split.fitting.examples)
    validation = model.samples(split.validation.examples)
    return Prepared(linear, model, fitting, validation, labels={})


@dataclass(frozen=True, eq=False)
class OutcomeLearner:
    task: Task
    settings: Settings
    prepared: Prepared

    @property
    def trial_epochs(self) -> int | None:
        return None

    def samples(self) -> tuple[Samples, Samples]:
        return self.prepared.fitting, self.prepared.validation

    def fresh_samples(self, epoch: int, count: int) -> Samples:
        """Return the samples of `count` runs that are simulated for this epoch alone."""
        assert self.task.split.fresh is not None
        samples: Samples = self.prepared.untrained.samples(self.task.split.fresh(epoch, count))
        return samples

    def loss(self, answer: Tensor, targets: Tensor) -> Tensor:
        return DirectModel.loss(answer, targets)

    def finish(self, network: Network | None) -> Fitted:
        model, notes = self.blended(network)
        return finish_direct(self.task, self.settings, model, self.prepared.linear, notes)

    def blended(self, network: Network | None) -> tuple[Model, Notes]:
        """Return the model with as much of the network's correction as validation supports."""
        split = self.task.split
        model = replace(self.prepared.untrained, network=network)
        fitting = split.fitting.examples
        fitting = fitting.thinned(_MOST_BLENDED * fitting.outcomes.shape[1])
        model, chosen, evidence = choose_blend(
            model, fitting, split.validation.examples, self.settings.delta
        )
        notes = Notes.choice("transformer", chosen, evidence)
        if not model.causal:
            notes += Notes.warning(
                "The network's answer at a step reads the plan's later steps, so only plans of "
                "at least the whole horizon get a guarantee."
            )
        return model, notes

    def finish_on_all_rows(self, network: Network | None) -> None:
        return None

    def rivals(self, predictor: Predictor) -> tuple[dict[str, Method], Notes]:
        return {}, Notes()
