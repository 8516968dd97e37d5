"""The steps of a run around the Trainer: from data to samples, and from a network to results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from zonoreach.data.notes import Notes
from zonoreach.evaluation.report.responses import Description
from zonoreach.evaluation.results import Results, evaluate_run
from zonoreach.evaluation.tally import Tally
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted, assemble, reassemble
from zonoreach.predictor.baselines import Algorithm1Options, fit_algorithm1
from zonoreach.reach import Algorithm1, Method
from zonoreach.training.baselines import fit_baselines, fit_terms_baseline
from zonoreach.training.learners.choice import choose_learner
from zonoreach.training.learners.protocol import Learner
from zonoreach.training.settings import Settings
from zonoreach.training.sources import envelopes_of
from zonoreach.training.task import Task

_PRETRAINED = (
    "The run in init_from learnt from a log too. If that held rows which calibrate or test this "
    "run, the tubes are too narrow and the test does not show it. So the guarantee is approximate."
)


@dataclass(frozen=True, eq=False)
class Trained:
    """The calibrated predictors of a run."""

    tested: Predictor  # it owes nothing to the test data
    saved: Predictor  # the same, or where a log's blocks take turns, refitted on every row
    fitted: Fitted  # behind `tested`
    notes: Notes  # of the whole run so far


class Study:
    """Makes a task's samples, calibrates a trained network, and tests the result.

    The samples are kept in the folder `cache`, which must serve one choice of settings only.
    """

    def __init__(self, task: Task, settings: Settings, cache: str | Path | None = None) -> None:
        self.task = task
        self.settings = settings
        self.pretrained = False  # the network may have learnt from rows that are held out here
        self._cache = cache

    @property
    def learner(self) -> Learner:
        return self._learner_and_notes[0]

    def finish(self, network: Network | None) -> Trained:
        """Calibrate the network into a predictor. Without one, the closed-form models answer."""
        learner, learner_notes = self._learner_and_notes
        _, algorithm1_notes = self._algorithm1_and_notes
        envelopes = envelopes_of(self.task, self.settings)
        fitted = self._mark_pretrained(learner.finish(network))
        tested, envelope_notes = assemble(fitted, envelopes, self.settings.query == "measured")
        notes = self.task.notes + algorithm1_notes + envelope_notes + learner_notes + fitted.notes
        if self.pretrained:
            notes += Notes.warning(_PRETRAINED)
        refitted = learner.finish_on_all_rows(network)
        if refitted is None:
            return Trained(tested, tested, fitted, notes)
        saved = reassemble(tested, self._mark_pretrained(refitted), envelopes)
        return Trained(tested, saved, fitted, notes + refitted.notes)

    def _mark_pretrained(self, fitted: Fitted) -> Fitted:
        return replace(fitted, evidence=replace(fitted.evidence, pretrained=self.pretrained))

    def evaluate(self, trained: Trained, tallied: dict[str, Tally] | None = None) -> Results:
        """Measure every method on the test data, but for those in `tallied`."""
        algorithm1, _ = self._algorithm1_and_notes
        rivals: dict[str, Method] = {} if algorithm1 is None else {"matrix_zonotope": algorithm1}
        learner_rivals, learner_notes = self.learner.rivals(trained.tested)
        terms, terms_notes = fit_terms_baseline(self.task, self.settings, trained.tested)
        baselines = fit_baselines(self.task.split, self.settings, trained.tested)
        results = evaluate_run(
            trained.tested,
            trained.fitted,
            self.task.split,
            self.task.structure,
            rivals | learner_rivals | terms | baselines,
            trained.notes + learner_notes + terms_notes,
            tallied or {},
        )
        if trained.saved.replay is None:
            return results
        pictures = replace(results.pictures, description=Description.of(trained.saved))
        return replace(results, pictures=pictures)

    @cached_property
    def _algorithm1_and_notes(self) -> tuple[Algorithm1 | None, Notes]:
        if self.task.fleet is not None:
            return None, Notes(skipped={"matrix_zonotope": "It assumes one plant."})
        keys = self.settings.algorithm1.model_dump(exclude={"single_run"})
        options = Algorithm1Options(**keys, teaches=self.settings.objective.kind == "labels")
        return fit_algorithm1(self.task.split, options)

    @cached_property
    def _learner_and_notes(self) -> tuple[Learner, Notes]:
        algorithm1, notes = self._algorithm1_and_notes
        cache = None if self._cache is None else Path(self._cache)
        teacher = algorithm1 or notes.skipped["matrix_zonotope"]
        return choose_learner(self.task, self.settings, teacher, cache)
