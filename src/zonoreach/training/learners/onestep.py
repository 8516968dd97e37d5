"""Learning from a log: closed-form models one step ahead, and a network that corrects them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Indices, evenly
from zonoreach.conformal.shaping import SlantFit
from zonoreach.data.notes import Notes
from zonoreach.models.onestep.corrected import Corrected, Tokens
from zonoreach.models.onestep.folds import ALL_ROWS, WITHOUT_LAST_BLOCK, Folds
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

_MOST_FITTED = 60_000  # one-step samples. More cost time in every epoch
_MOST_VALIDATED = 4000
_CHUNK = 5000  # rows
_NONLINEAR_RATIO = 0.9  # the held-out error with nonlinear terms, over that without
_SHORT_TRIAL = 1  # epochs
_LONG_TRIAL = 10  # fewer give up on a network that starts slowly, and more take longer
_DENSE_LAGS = 8  # rows that the network reads one by one, however few the linear model needs
_LARGE_WIDENING = 2.0  # of the held-out errors. The envelope's margin does not cover more
_UNSTABLE = "without its controller, the plant may be less stable than the log shows"
_WIDENING_CAUSES = {
    "timetable": "a load seems to keep to the inputs' timetable, and hides their effect",
    "suspected": _UNSTABLE,
    "stated": _UNSTABLE,
}
_WIDENING_ADVICE = {
    "timetable": "Log that load as an input, or move the inputs at other times.",
    "suspected": "Set data.loop=open if nothing reacted to the outputs, or else data.loop=closed.",
    "stated": "Log for longer, or with more dither or larger moves of the setpoint.",
}


class OneStepLearner:
    """Fits a log's closed-form models, and has the network learn their one-step residuals.

    With blocks, the network learns from all but the last one, whose first half validates it.
    """

    def __init__(
        self,
        task: Task,
        settings: Settings,
        from_cache: Callable[[Callable[[], Prepared]], Prepared],
    ) -> None:
        """`from_cache` returns what an earlier attempt prepared, or else calls its argument."""
        assert task.split.log is not None
        self._task = task
        self._settings = settings
        self._log = task.split.log
        self._folds = task.folds  # this fits the closed-form models, unless they have been
        division = self._log.division
        order = task.structure.order
        series = self._folds.series
        if division.by_blocks:
            self._validation = Validation(series, division.validating(order), in_last_block=True)
        else:
            held_out = Series.of_part(self._log.parts["validation"], series.units)
            starts = held_out.starts(order, settings.horizon)
            self._validation = Validation(held_out, starts, in_last_block=False)
        self._prepared = from_cache(self.prepare)

    def prepare(self) -> Prepared:
        """Make samples from the residuals of a model that has seen no validation row."""
        folds = self._folds
        validation = self._validation
        series = folds.series
        shape = folds.shape
        rows = series.starts(shape.order, 1)
        fold = ALL_ROWS
        if validation.in_last_block:
            rows = rows[rows < validation.starts[0]]
            fold = WITHOUT_LAST_BLOCK
        base = folds.base[fold]

        scaling_rows = rows[evenly(len(rows), _CHUNK)]
        regressors = series.regressors(scaling_rows, shape.order)
        residuals = series.changes(scaling_rows) - base(regressors)
        lags = replace(folds.lags, dense=min(shape.order, _DENSE_LAGS), tail=shape.order)
        dynamics = Corrected(base, Tokens.fit(regressors, residuals, lags, shape.order))

        def samples(source: Series, rows: Indices, most: int) -> Samples:
            rows = rows[evenly(len(rows), most)]
            parts = [
                dynamics.samples(source.regressors(chunk, shape.order), source.changes(chunk))
                for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK))
            ]
            return Samples.concatenate(parts)

        validation_rows = np.union1d(validation.starts, validation.starts + shape.horizon - 1)
        return Prepared(
            unrolled(folds.linear[fold], series.units, shape, np.ones((shape.horizon, shape.n_y))),
            dynamics,
            samples(series, rows, _MOST_FITTED),
            samples(validation.series, validation_rows, _MOST_VALIDATED),
            labels={},
        )

    @property
    def trial_epochs(self) -> int:
        """A long trial only if nonlinear terms have helped, and validation could show a gain."""
        nonlinear = self._folds.ratio < _NONLINEAR_RATIO
        promising = nonlinear and self._validation.suffices(self._settings.horizon)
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
        """Select the model, and calibrate it. `saved` says that the user gets this predictor."""
        task = self._task
        settings = self._settings
        by_blocks = self._validation.in_last_block
        trained: Corrected = replace(self._prepared.untrained, network=network)
        selected = select(trained, folds, self._validation, settings.delta, settings.rule.needed)
        model = selected.model
        linear = model.linear
        long_runs = self._long_runs(folds, trained, selected.dynamics.share)
        domain = LogDomain.fit(folds, long_runs.plausible)
        shaping = shaping_of(task.split, settings)

        def slant_of(held_out: HeldOut) -> SlantFit:
            return shaping.fit(held_out.errors, held_out.radii + linear.floor)

        slant_fit = slant_of(selected.held_out)
        linear_slant_fit = slant_of(selected.linear_held_out) if shaping.slanted else SlantFit()
        if by_blocks and saved:
            notes = Notes.choice("transformer of the saved predictor", *selected.choice)
        else:
            notes = Notes.choice("transformer", *selected.choice)
            notes += shape_notes(shaping, slant_fit.gain)

        confounder = "timetable" if long_runs.plausible.periods else task.structure.feedback
        cause, warning = _what_the_log_hides(domain, confounder)
        if saved:
            notes += warning

        replay = None
        if by_blocks:
            scoring = Scoring(settings.rule, linear.floor, shaping.least, True, domain.widening)
            calibration, drift = scoring.of_blocks(selected.held_out, slant_fit)
            linear_calibration, _ = scoring.of_blocks(selected.linear_held_out, linear_slant_fit)
            evidence = Evidence(calibration, linear_calibration, domain, False, loop=loop_of(task))
            before_validation = without_last_block(selected, folds)
            if saved:  # a test asks for no replay
                replay = long_runs.unbiased().replay_of_blocks(drift.mean())
        else:
            domain = domain.over(task.split.calibration)
            slants = (slant_fit.slant, linear_slant_fit.slant)
            evidence, calibration_notes = on_calibration_part(
                task, settings, (model, linear), slants, domain
            )
            notes += calibration_notes
            before_validation = model
            replay = long_runs.unbiased().replay_on(self._log.parts["calibration"].recordings())
        earlier_models = (before_validation, before_validation.linear)
        errors = selected.held_out.errors
        return Fitted(model, linear, evidence, replay, earlier_models, notes, cause, errors)

    def _long_runs(self, folds: Folds, trained: Corrected, share: float) -> LongRuns:
        """Fit the models of a replay, which add this `share` of the network's correction."""
        if not share:
            return LongRuns.of(folds)
        validation = self._validation
        first_unseen = int(validation.later(folds)[0]) if validation.in_last_block else 0
        corrected = [trained.beside(base, share) for base in folds.base]
        return LongRuns.of(folds, corrected, first_unseen)


def _what_the_log_hides(domain: LogDomain, confounder: str) -> tuple[str, Notes]:
    """Return why the tubes are much widened, or "", and the warning for the user."""
    widening = float(domain.widening.max())
    cause = _WIDENING_CAUSES[confounder] if widening > _LARGE_WIDENING else ""
    if not domain.identified:
        return cause, Notes.warning(f"No plan gets a guarantee, because {UNIDENTIFIED}.")
    if not cause:
        return cause, Notes()
    advice = _WIDENING_ADVICE[confounder]
    return cause, Notes.warning(
        f"The tubes are widened up to {widening:,.0f} times, because {cause}. {advice}"
    )
