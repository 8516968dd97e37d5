"""The steps of a run around the Trainer: from data to samples, and from a network to results."""

from __future__ import annotations

import hashlib
from collections.abc import Set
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
    "The network has learnt from other samples of a log before. If those held rows that calibrate "
    "or test this run, the tubes are too narrow and the test does not show it. So the guarantee is "
    "approximate."
)
_PRETRAINED_ENVELOPE = "the network may have learnt the rows that its bound is estimated from"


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
        self._cache = cache

    @property
    def learner(self) -> Learner:
        return self._learner_and_notes[0]

    @cached_property
    def log_digests(self) -> set[str]:
        """A checksum of the samples if they come from a log, and none for a simulation.

        A simulation draws each stage from its own stream, so only logs can share rows.
        """
        if self.task.split.log is None:
            return set()
        targets = b"".join(samples.targets.tobytes() for samples in self.learner.samples())
        return {hashlib.sha256(targets).hexdigest()}

    def finish(self, network: Network | None, learnt_from: Set[str] = frozenset()) -> Trained:
        """Calibrate the network into a predictor. Without one, the closed-form models answer.

        `learnt_from` are the `log_digests` of all samples that the network's weights have seen.
        """
        pretrained = bool(learnt_from and self.log_digests and learnt_from - self.log_digests)
        learner, learner_notes = self._learner_and_notes
        _, algorithm1_notes = self._algorithm1_and_notes
        envelopes = envelopes_of(self.task, self.settings)
        fitted = learner.finish(network)
        if pretrained:
            fitted = _as_pretrained(fitted)
        tested, envelope_notes = assemble(fitted, envelopes, self.settings.query == "measured")
        notes = self.task.notes + algorithm1_notes + envelope_notes + learner_notes + fitted.notes
        if pretrained:
            notes += Notes.warning(_PRETRAINED)
        refitted = learner.finish_on_all_rows(network)
        if refitted is None:
            return Trained(tested, tested, fitted, notes)
        saved = reassemble(tested, _as_pretrained(refitted) if pretrained else refitted, envelopes)
        return Trained(tested, saved, fitted, notes + refitted.notes)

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


def _as_pretrained(fitted: Fitted) -> Fitted:
    """Weaken the claims of a model whose network may have learnt from held-out rows."""
    return replace(
        fitted,
        evidence=replace(fitted.evidence, pretrained=True),
        envelope_objection=fitted.envelope_objection or _PRETRAINED_ENVELOPE,
    )
