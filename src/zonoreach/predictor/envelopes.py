"""Which envelope a run gets, and the guarantee that its data leave it.

A log's is built around the kept model. A simulated plant's is linear, and so is one whose bound or
lag is given, since those speak of linear models.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array
from zonoreach.data.notes import Notes
from zonoreach.data.parts import Part
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs
from zonoreach.data.split import Split
from zonoreach.errors import InputError, SolverError
from zonoreach.models.onestep.folds import least_squares
from zonoreach.models.protocols import Model
from zonoreach.models.structure import Structure
from zonoreach.predictor.baselines import NONLINEAR
from zonoreach.reach.bounding import Bounding, NoEnvelope
from zonoreach.reach.bounds import ROWS_PER_PARAMETER, BoundStatus
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.model_envelope import ModelEnvelope
from zonoreach.reach.refutation import worst_windows
from zonoreach.sets.frame import Frame

_SAMPLE = 8000  # windows that shape the ellipsoids; any choice of them is valid
# Least squares is not the model with the least bound, so it may pass a true one a little.
_EXCESS = 1.1  # times the bound
_RARELY = 0.01  # the share of its errors that may pass even that
_FLEET = "the errors of a fleet's other plants are no bound on those of a new one"


@dataclass(frozen=True)
class EnvelopeOptions:
    bound: ArrayLike | None
    margin: float
    lag: int | None
    slanted: bool


@dataclass(frozen=True, eq=False)
class EnvelopeFitter:
    """Fits the envelopes of one run's data."""

    split: Split
    structure: Structure
    options: EnvelopeOptions
    fleet: bool = False

    def for_test(
        self, model: Model, objection: str = "", held_out: Array | None = None
    ) -> tuple[Bounding, Notes]:
        """Fit the envelope that is tested.

        An estimated bound covers all of a log but its test rows. Any row can refute a bound, and an
        `objection` to the model's errors refutes an estimated one. `held_out` are the errors of its
        folds, as `ModelEnvelope.fit` takes them.
        """
        split, options = self.split, self.options
        if self.fleet and options.bound is None:
            return NoEnvelope(_FLEET), Notes(skipped={"envelope": f"{_FLEET.capitalize()}."})
        untried = split.every_window(split.window_rows)
        try:
            if split.log is not None and options.bound is None:
                envelope = self._estimated(model, split.log.before_test, held_out)
                if objection:
                    envelope = envelope.refuted(objection)
                if options.lag is None:  # its fit has covered every other window
                    untried = split.log.reaching_past(split.window_rows)
            else:
                envelope = self._linear()
            envelope = envelope.tried(untried, model)
        except (InputError, SolverError) as error:
            return NoEnvelope(str(error)), Notes(skipped={"envelope": str(error)})

        notes = Notes()
        if split.log is None and options.lag is None and options.bound is None:
            notes += Notes.choice(
                "envelope lag", envelope.lag, "The narrowest without the test data."
            )
        if envelope.status.objection:
            notes += Notes.warning(f"envelope has no guarantee: {envelope.status.objection}.")
        return envelope, notes

    def for_all_rows(
        self, tested: Bounding, model: Model, objection: str = "", held_out: Array | None = None
    ) -> Bounding:
        """Estimate the bound again, to cover the test rows too. If they refuted it, that stands."""
        if self.split.log is None or tested.status.given or tested.absence:
            return tested
        envelope = self._estimated(model, self.split.log.division.whole, held_out)
        objection = tested.status.objection or objection
        return envelope.refuted(objection) if objection else envelope

    def certificate(self) -> Envelope:
        """Fit the envelope of certificate=envelope, to runs like those of the training queries."""
        options = replace(self.options, slanted=False)
        return self._fit(self.split.recordings.certifying, options)

    def _fit(self, windows: Runs, options: EnvelopeOptions, **more: Any) -> Envelope:
        order, feedthrough = self.structure.order, self.structure.feedthrough
        names = self.split.names
        return Envelope.fit(
            windows, order, feedthrough=feedthrough, names=names, **vars(options), **more
        )

    def _linear(self) -> Envelope:
        split = self.split
        query = split.calibration.query
        typical = None
        if not query.is_measured:  # the shared query is context, not calibration data
            typical = split.fitting.examples.query[:50] if query.shape else query
        envelope = self._fit(split.recordings.fitting, self.options, typical=typical)
        if query.joint is None:  # only a joint query needs all the windows
            envelope = envelope.thinned()
        if split.nonlinear and self.options.bound is None:
            return envelope.refuted(NONLINEAR)
        if split.log is None or split.log.loop == "open" or envelope.status.objection:
            return envelope
        return self._under_feedback(envelope, split.log.division.whole)

    def _under_feedback(self, envelope: Envelope, rows: Part) -> Envelope:
        """Test a given bound against the errors of a one-step model.

        Under feedback, a regression may meet a false bound by reading the disturbances off later
        inputs. A one-step model cannot.
        """
        windows = rows.windows(self.split.window_rows).spread(_SAMPLE)
        errors = self._rolled_errors(rows, envelope.lag)(windows)
        needed = np.quantile(np.abs(errors) / envelope.bound, 1 - _RARELY, axis=0).max()
        if needed <= _EXCESS:
            return envelope
        return envelope.refuted(
            f"the errors of a one-step model contradict the given residual bound: they need at "
            f"least {needed:.3g} times as much, which feedback can hide from other fits. If the "
            "log is open loop, set data.loop=open"
        )

    def _estimated(self, model: Model, rows: Part, held_out: Array | None) -> Bounding:
        """Estimate a bound around the kept model, or for linear models if a lag is given."""
        options, shape = self.options, self.split.dimensions
        stream = rows.windows(self.split.window_rows)
        if options.lag is None:
            return ModelEnvelope.fit(
                model, stream, self.structure.order, options.margin, options.slanted, held_out
            )

        errors_of = self._rolled_errors(rows, options.lag)
        size = shape.regressor_size(options.lag, shape.horizon - 1, self.structure.feedthrough)
        needed = ROWS_PER_PARAMETER * (size + 1)
        if len(stream) < needed:
            raise InputError(
                f"Estimating a residual bound needs at least {needed} windows here, but there are "
                f"{len(stream)}. Give more data, a shorter lag or horizon, or envelope.bound."
            )
        sample = stream.spread(_SAMPLE)
        errors_by_step = errors_of(sample).swapaxes(0, 1)
        frames = [Frame.fit(errors) if options.slanted else None for errors in errors_by_step]
        axes = np.eye(shape.n_y)
        normals = np.stack([axes if frame is None else frame.normals for frame in frames])

        def along_normals(windows: Runs) -> Array:
            return np.asarray((normals @ errors_of(windows)[..., None])[..., 0])

        pool = Runs.concatenate([sample, worst_windows(along_normals, stream, above=0)])
        bound = options.margin * np.abs(along_normals(pool)).max(axis=0)
        envelope = self._fit(pool, replace(options, bound=bound), frames=frames)
        return replace(envelope, status=BoundStatus(given=False)).thinned()

    def _rolled_errors(self, rows: Part, lag: int) -> Callable[[Runs], Array]:
        """Fit a one-step model by least squares, and return the errors of its rollouts."""
        order = self.structure.order
        model = least_squares(rows, self.structure, self.split.dimensions.horizon, lag)

        def errors(windows: Runs) -> Array:
            return windows.outputs[:, order:] - model.moments(Query.measured(windows, order))[0]

        return errors
