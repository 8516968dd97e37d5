"""Learning a fleet: the network corrects the shrunk regression's boxes, from outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from zonoreach.data.examples import Examples
from zonoreach.data.notes import Notes
from zonoreach.models.feedback import unexcited
from zonoreach.models.fleet.fit import FleetFit
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.linear import LinearModel
from zonoreach.models.protocols import Model
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.predictor.fleet_domain import FleetDomain
from zonoreach.predictor.log_domain import UNIDENTIFIED
from zonoreach.reach import Method
from zonoreach.training.learners.calibrating import finish_direct, loop_of
from zonoreach.training.learners.outcomes import OutcomeLearner
from zonoreach.training.learners.protocol import Prepared
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task

_MOST_QUERIES = 1500  # of a stage, which set scales and ranges. More are steadier, and slower
_NO_NETWORK = "Under feedback a network that reads the plan would learn the controllers."


def prepare_fleet(task: Task, settings: Settings, fit: FleetFit) -> Prepared:
    split = task.split
    linear = LinearModel.fit(split.linear_fitting, task.structure.feedthrough, settings.delta)
    model = FleetModel.fit(split.fitting.examples.thinned(_MOST_QUERIES).query, fit.shrunk())
    fitting = model.samples(split.fitting.examples)
    validation = model.samples(split.validation.examples)
    return Prepared(linear, model, fitting, validation, labels={})


@dataclass(frozen=True, eq=False)
class FleetLearner(OutcomeLearner):
    fit: FleetFit

    @property
    def trial_epochs(self) -> int | None:
        return 1 if self._under_feedback else None

    def finish(self, network: Network | None) -> Fitted:
        model, notes = self.blended(None if self._under_feedback else network)
        if self._under_feedback:
            notes = Notes.choice("transformer", "the shrunk answer", _NO_NETWORK)
        if not self._domain.identified:
            notes += Notes.warning(f"No plan gets a guarantee, because {UNIDENTIFIED}.")
        return self._calibrated(model, notes)

    def rivals(self, predictor: Predictor) -> tuple[dict[str, Method], Notes]:
        """Calibrate the two regressions without a network: each plant's alone, and shrunk."""
        shrunk = self.prepared.untrained.shrunk
        models = {"each_alone": self.fit.each_alone(shrunk.prior.noise), "shrunk": shrunk}
        methods: dict[str, Method] = {}
        for name, model in models.items():
            evidence = self._calibrated(model, Notes()).evidence
            methods[name] = replace(predictor, model=model, evidence=evidence).transformer_tube
        return methods, Notes()

    @cached_property
    def _under_feedback(self) -> bool:
        return loop_of(self.task) == "closed"

    def _calibrated(self, model: Model, notes: Notes) -> Fitted:
        linear = self.prepared.linear
        fitted = finish_direct(self.task, self.settings, model, linear, notes, self._domain)
        return replace(fitted, evidence=replace(fitted.evidence, fleet=True))

    @cached_property
    def _domain(self) -> FleetDomain:
        """The domain of all but the test's plants. The calibration plants alone are too few."""
        split = self.task.split
        prepared = self.prepared
        stages = (split.fitting.examples, split.validation.examples, split.calibration)
        seen = Examples.concatenate([stage.thinned(_MOST_QUERIES) for stage in stages])
        unlearnt = prepared.linear.unlearnt(split.dimensions)
        domain = FleetDomain.of(
            seen.query, unlearnt, prepared.untrained.shrunk, split.inputs_by_step
        )
        if split.log is None or not self._under_feedback:
            return domain
        _, follows = unexcited(split.log.before_test.recordings(), self.task.structure.feedthrough)
        return domain.under_feedback(seen, self.settings.delta, excited=not follows)
