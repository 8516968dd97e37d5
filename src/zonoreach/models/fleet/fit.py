"""Fitting a fleet's shrunk regression, and the two ends between which it shrinks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.models.fleet.features import FleetFeatures
from zonoreach.models.fleet.prior import FleetPrior
from zonoreach.models.fleet.shrunk import ShrunkModel
from zonoreach.models.linear import box_reach

_MOST_NUMBERS = 1_500_000  # in the tables of all outputs. More fit better, and take longer
_LEAST_WINDOWS = 100  # however many numbers they hold


@dataclass(frozen=True, eq=False)
class FleetFit:
    """Fitting windows from so many `plants`, each with `order` rows of history."""

    features: FleetFeatures
    windows: Runs
    order: int
    plants: int
    delta: float

    def shrunk(self) -> ShrunkModel:
        """Fit the fleet's prior, towards which each plant's regression is shrunk."""
        return self._sized(FleetPrior.fit(*self._tables(), self.plants))

    def each_alone(self, noise: Array) -> ShrunkModel:
        """Fit each plant by itself under the vague prior, given a typical plant's `noise`."""
        return self._sized(replace(FleetPrior.vague(*self._tables()), noise=noise))

    def pooled(self) -> ShrunkModel:
        """Fit one regression to all plants."""
        vague = FleetPrior.vague(*self._tables())
        return self._sized(replace(vague, axes=np.zeros_like(vague.axes[..., :1])))

    def _sampled_windows(self) -> Runs:
        numbers = self.windows.rows * self.features.count * self.features.units.n_y
        most = max(_MOST_NUMBERS // numbers, _LEAST_WINDOWS)
        return self.windows[evenly(len(self.windows), most)]

    def _tables(self) -> tuple[Array, Array]:
        """Return the features and changes of whole windows, about their history's mean output."""
        features, order = self.features, self.order
        windows = self._sampled_windows()
        history, level = features.rows(windows.outputs[:, :order], windows.inputs[:, :order])
        later = features.units.standard(windows.outputs[:, order:], windows.inputs[:, order:])
        later[..., : features.units.n_y] -= level
        return features.table(np.concatenate([history, later], axis=1))

    def _sized(self, prior: FleetPrior) -> ShrunkModel:
        """Return this prior's model, with boxes that hold about 1 - δ of the fitting windows."""
        windows = self._sampled_windows()
        outcomes = windows.outputs[:, self.order :]
        model = ShrunkModel(self.features, prior, np.ones(outcomes.shape[1:]), correlated=True)
        sets = model.sets(Query.measured(windows, self.order))
        return replace(model, reach=box_reach((outcomes - sets.center) / sets.radius, self.delta))
