"""The one-step models of a log, and the rows on which the network learns to correct them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data.parts import Part
from zonoreach.data.query import Dimensions
from zonoreach.models.onestep.folds import Fits
from zonoreach.models.onestep.form import Form
from zonoreach.models.onestep.model import StepCoder, Tokens
from zonoreach.models.onestep.series import Series
from zonoreach.models.onestep.spread import Spread
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.samples import Samples

_MOST_TAUGHT, _MOST_WATCHED = 60_000, 4000  # one-step samples
_CHUNK = 5000


@dataclass(frozen=True, eq=False)
class LogModels:
    """With blocks, the network learns from all but the last one, whose first half validates it."""

    known: Fits  # fitted to no test row
    validation: Series
    watched: Indices  # the windows of `validation` that validate the network
    everything: Series | None = None  # with blocks: every row, for the predictor that is saved

    @classmethod
    def fit(cls, series: Series, form: Form, horizon: int, turns: Array) -> LogModels:
        known = Fits.of(series, form, horizon, turns)
        newest = known.blocks.starts[-1]
        return cls(known, series, newest[: (len(newest) + 1) // 2])

    def by_blocks(self, log: Part) -> tuple[LogModels, dict[str, Part]]:
        """These models for a log that goes on with the test rows, and the rows of each stage."""
        order, horizon, rows = self.shape.order, self.shape.horizon, len(self.validation.values)
        parts = {
            "fitting": log.between(0, int(self.watched[0])),
            "validation": log.between(self.watched[0] - order, self.watched[-1] + horizon),
            "calibration": log.between(0, rows),
            "test": log.between(rows - order, log.rows),
        }
        return replace(self, everything=Series.of(log.recordings(), self.validation.units)), parts

    def validated_on(self, part: Part) -> LogModels:
        """These models for a log whose validation rows are a part of their own."""
        series = Series.of(part.recordings(), self.validation.units)
        watched = series.starts(self.shape.order, self.shape.horizon)
        return replace(self, validation=series, watched=watched)

    @property
    def shape(self) -> Dimensions:
        blocks, series = self.known.blocks, self.validation
        return Dimensions(blocks.order, blocks.horizon, series.n_y, series.channels - series.n_y)

    @cached_property
    def whole(self) -> Fits:
        """The same form of model, fitted to every row."""
        assert self.everything is not None
        return Fits.of(self.everything, self.known.form, self.shape.horizon, self.known.turns)

    def lessons(self) -> tuple[StepCoder, Samples, Samples]:
        """The network's coder, around a base that has seen no validation row, and its samples."""
        known, shape, series = self.known, self.shape, self.known.blocks.series
        taught, fit = series.starts(shape.order, 1), -1
        if self.everything is not None:
            taught, fit = taught[taught < self.watched[0]], -2
        some = taught[evenly(len(taught), _CHUNK)]
        regressors = series.regressors(some, shape.order)
        residuals = series.changes(some) - known.base[fit](regressors)
        lags = replace(known.lags, dense=min(known.lags.dense, 8), tail=shape.order)
        spread = Spread(np.ones((shape.horizon, shape.n_y)))
        coder = StepCoder(
            series.units,
            unrolled(known.linear[fit], series.units, shape, spread.typical),
            known.form.feedthrough,
            known.base[fit],
            Tokens.fit(regressors, residuals, lags, shape.order),
            spread,
        )

        def samples(source: Series, rows: Indices, most: int) -> Samples:
            rows = rows[evenly(len(rows), most)]
            parts = [
                coder.samples(source.regressors(own, shape.order), source.changes(own))
                for own in np.split(rows, range(_CHUNK, len(rows), _CHUNK))
            ]
            return Samples(
                *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
            )

        watched = np.union1d(self.watched, self.watched + shape.horizon - 1)
        return (
            coder,
            samples(series, taught, _MOST_TAUGHT),
            samples(self.validation, watched, _MOST_WATCHED),
        )
