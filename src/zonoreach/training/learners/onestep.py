"""A log's way: closed-form models one step ahead, and a network that learns to correct them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Indices, evenly
from zonoreach.conformal.shaping import SlantFit
from zonoreach.data.notes import Notes
from zonoreach.models.onestep.corrected import Corrected, Tokens
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.long_runs import LongRuns
from zonoreach.models.onestep.selection import (
    HeldOut,
    Validation,
    select,
    without_last_block,
)
from zonoreach.models.onestep.series import Series
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.samples import Samples
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.log_domain import UNIDENTIFIED, LogDomain
from zonoreach.predictor.scoring import Scoring
from zonoreach.reach import Method
from zonoreach.training.learners.calibrating import (
    loop_of,
    on_calibration_part,
    shape_notes,
    shaping_of,
)
from zonoreach.training.learners.protocol import Prepared
from zonoreach.training.settings import Settings
from zonoreach.training.task import Task

if TYPE_CHECKING:
    from torch import Tensor

_MOST_FITTED, _MOST_VALIDATED = 60_000, 4000  # one-step samples: more cost time in every epoch
_CHUNK = 5000
_CURVED = 0.9  # the held-out error with nonlinear terms, over that without
_SHORT_TRIAL, _LONG_TRIAL = 1, 5  # epochs
_READ = 8  # rows that the network reads one by one, however few the linear model needs
_DOUBTFUL = 2.0  # an understatement of the errors that the envelope's margin does not cover
_UNSTABLE = "without its controller, the plant may be less stable than the log shows"
_HIDDEN = {
    "timetable": "a load seems to keep to the inputs' timetable, and hides their effect",
    "suspected": _UNSTABLE,
    "stated": _UNSTABLE,
}
_ADVICE = {
    "timetable": "Log that load as an input, or move the inputs at other times.",
    "suspected": "Set data.loop=open if nothing reacted to the outputs, or else data.loop=closed.",
    "stated": "Log for longer, or with more dither or larger moves of the setpoint.",
}


class OneStepLearner:
    """With blocks, the network learns from all but the last one, whose first half validates it."""

    def __init__(
        self, task: Task, settings: Settings, kept: Callable[[Callable[[], Prepared]], Prepared]
    ) -> None:
        """`kept` gives what was prepared before, or else prepares it."""
        assert task.split.log is not None
        self._task, self._settings, self._log = task, settings, task.split.log
        division, order = self._log.division, task.structure.order
        self._folds = task.folds
        series = self._folds.series
        if division.by_blocks:
            self._validation = Validation(series, division.validating(order), in_last_block=True)
        else:
            own = Series.of_part(self._log.parts["validation"], series.units)
            self._validation = Validation(own, own.starts(order, settings.horizon), False)
        self._prepared = kept(self.prepare)

    def prepare(self) -> Prepared:
        """The network's base has seen no validation row."""
        folds, validation, shape = self._folds, self._validation, self._folds.shape
        series = folds.series
        rows, fit = series.starts(shape.order, 1), -1
        if validation.in_last_block:
            rows, fit = rows[rows < validation.starts[0]], -2
        some = rows[evenly(len(rows), _CHUNK)]
        regressors = series.regressors(some, shape.order)
        residuals = series.changes(some) - folds.base[fit](regressors)
        lags = replace(folds.lags, dense=min(shape.order, _READ), tail=shape.order)
        dynamics = Corrected(folds.base[fit], Tokens.fit(regressors, residuals, lags, shape.order))

        def samples(source: Series, rows: Indices, most: int) -> Samples:
            rows, parts = rows[evenly(len(rows), most)], []
            for own in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
                parts.append(
                    dynamics.samples(source.regressors(own, shape.order), source.changes(own))
                )
            return Samples.concatenate(parts)

        validating = np.union1d(validation.starts, validation.starts + shape.horizon - 1)
        return Prepared(
            unrolled(folds.linear[fit], series.units, shape, np.ones((shape.horizon, shape.n_y))),
            dynamics,
            samples(series, rows, _MOST_FITTED),
            samples(validation.series, validating, _MOST_VALIDATED),
            labels={},
        )

    @property
    def trial_epochs(self) -> int:
        """A plant whose curvature neither products nor a process can find has little of it."""
        curved = self._folds.ratio < _CURVED
        promising = curved and self._validation.suffices(self._settings.horizon)
        return _LONG_TRIAL if promising else _SHORT_TRIAL

    def samples(self) -> tuple[Samples, Samples]:
        return self._prepared.fitting, self._prepared.validation

    def loss(self, answer: Tensor, targets: Tensor) -> Tensor:
        return Corrected.loss(answer, targets)

    def finish(self, network: Network | None) -> Fitted:
        return self._finish(network, self._folds, saved=not self._validation.in_last_block)

    def finish_on_all_rows(self, network: Network | None) -> Fitted | None:
        if not self._validation.in_last_block:
            return None
        series = Series.of_part(self._log.division.whole, self._folds.series.units)
        folds = Folds.of(series, self._task.structure, self._settings.horizon, self._log.turns)
        return self._finish(network, folds, saved=True)

    def rivals(self, predictor: Predictor) -> tuple[dict[str, Method], Notes]:
        return {}, Notes()

    def _finish(self, network: Network | None, folds: Folds, *, saved: bool) -> Fitted:
        """`saved` says that this is the predictor which the user gets."""
        task, settings, by_blocks = self._task, self._settings, self._validation.in_last_block
        trained: Corrected = replace(self._prepared.untrained, network=network)
        chosen = select(trained, folds, self._validation, settings.delta, settings.rule.needed)
        model, linear = chosen.model, chosen.model.linear
        long_runs = self._long_runs(folds, trained, chosen.dynamics.share)
        domain = LogDomain.fit(folds, long_runs.plausible)
        shaping = shaping_of(task.split, settings)

        def slant_of(held_out: HeldOut) -> SlantFit:
            return shaping.fit(held_out.errors, held_out.radii + linear.floor)

        slants = slant_of(chosen.held_out)
        linear_slants = slant_of(chosen.linear_held_out) if shaping.slanted else SlantFit()
        notes = Notes.choice("transformer", *chosen.choice) + shape_notes(shaping, slants.gain)
        if by_blocks and saved:
            notes = Notes.choice("transformer of the saved predictor", *chosen.choice)
        understated = float(domain.widening.max())
        hidden = "timetable" if long_runs.plausible.periods else task.structure.feedback
        doubt = _HIDDEN[hidden] if understated > _DOUBTFUL else ""
        if saved and not domain.identified:
            notes += Notes.warning(f"No plan gets a guarantee, because {UNIDENTIFIED}.")
        elif saved and doubt:
            notes += Notes.warning(
                f"The tubes are widened up to {understated:,.0f} times, because {doubt}. "
                + _ADVICE[hidden]
            )

        errors = chosen.held_out.errors
        if not by_blocks:
            domain = domain.over(task.split.calibration)
            both = slants.slant, linear_slants.slant
            evidence, on_runs = on_calibration_part(task, settings, (model, linear), both, domain)
            replay = long_runs.unbiased().replay_on(self._log.parts["calibration"].recordings())
            notes += on_runs
            return Fitted(model, linear, evidence, replay, (model, linear), notes, doubt, errors)

        scoring = Scoring(settings.rule, linear.floor, shaping.least, True, domain.widening)
        calibration, drift = scoring.of_blocks(chosen.held_out, slants)
        linear_calibration, _ = scoring.of_blocks(chosen.linear_held_out, linear_slants)
        evidence = Evidence(calibration, linear_calibration, domain, False, loop=loop_of(task))
        earlier = without_last_block(chosen, folds)
        models = earlier, earlier.linear
        fitted = Fitted(model, linear, evidence, None, models, notes, doubt, errors)
        if not saved:  # a test asks for no replay
            return fitted
        return replace(fitted, replay=long_runs.unbiased().replay_of_blocks(drift.mean()))

    def _long_runs(self, folds: Folds, trained: Corrected, share: float) -> LongRuns:
        """With this `share` of the network."""
        if not share:
            return LongRuns.of(folds)
        validation = self._validation
        first_unseen = int(validation.later(folds)[0]) if validation.in_last_block else 0
        return LongRuns.of(
            folds, [trained.beside(base, share) for base in folds.base], first_unseen
        )
