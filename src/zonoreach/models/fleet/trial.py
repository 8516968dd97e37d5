"""Whether runs come from many plants, as far as validation plants show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data import Runs
from zonoreach.data.notes import Notes
from zonoreach.data.query import Query
from zonoreach.models.comparison import clearly_better
from zonoreach.models.fleet.fit import FleetFit
from zonoreach.models.fleet.shrunk import ShrunkModel
from zonoreach.models.onestep.dynamics import rolled_errors
from zonoreach.models.onestep.folds import Folds

# A fleet's predictor needs a long history, and answers neither long plans nor controllers.
_PRICE = 0.15  # so it must gain this much. Less takes one plant with a bend for a fleet
_NEGLIGIBLE = 1e-3  # of an output's spread. With less, rounding would decide for an exact plant
_TRIED = 200  # windows of each stage. More decide more surely, and slow every run on many runs


class FleetTrial:
    """Compares the errors of a model that adapts to each history with those of one for all."""

    def __init__(self, fit: FleetFit, validation: Runs) -> None:
        self._fit = replace(fit, windows=fit.windows[evenly(len(fit.windows), _TRIED)])
        self._windows = validation[evenly(len(validation), _TRIED)]
        self._adapted = self._errors(self._fit.shrunk())

    def against_pooled(self) -> tuple[bool, Notes]:
        """Compare with the same regression for all plants, which is quick to fit."""
        return self._against(self._errors(self._fit.pooled()))

    def against(self, folds: Folds) -> tuple[bool, Notes]:
        """Compare with a log's model of one plant, whose nonlinear terms may explain the gain."""
        units, order = folds.series.units, folds.shape.order
        rows = units.standard(self._windows.outputs, self._windows.inputs)
        missing = max(order - self._fit.order, 0)
        rows = np.pad(rows, ((0, 0), (missing, 0), (0, 0)), mode="edge")
        rows = rows[:, -order - folds.shape.horizon :]
        errors = rolled_errors(folds.base[-1], rows, order, units.n_y)
        return self._against(errors * units.output_spread)

    def _errors(self, model: ShrunkModel) -> Array:
        query = Query.measured(self._windows, self._fit.order)
        return self._windows.outputs[:, self._fit.order :] - model.sets(query).center

    def _against(self, errors: Array) -> tuple[bool, Notes]:
        """Return whether adapting clearly beats these `errors` on some output, and a note on it."""
        gains = self._log_size(errors) - self._log_size(self._adapted)
        differ = bool(clearly_better(gains, _PRICE).any())
        evidence = (
            "On validation runs, a model that adapts to each history has "
            f"{np.exp(-gains.mean(axis=0).max()):.2f} times the errors of one model for all. "
            f"A fleet needs clearly under {np.exp(-_PRICE):.2f}."
        )
        return differ, Notes.choice("fleet", "yes" if differ else "no", evidence)

    def _log_size(self, errors: Array) -> Array:
        """Return the logarithm of each window's RMS error, (windows, n_y)."""
        standard = errors / self._fit.features.units.output_spread
        return np.asarray(np.log(np.square(standard).mean(axis=1) + _NEGLIGIBLE**2) / 2)
