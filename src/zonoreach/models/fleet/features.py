"""The regression that each plant of a fleet has, with weights of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.data import Runs
from zonoreach.errors import InputError
from zonoreach.models.onestep.series import Units

LEAST_ORDER = 12  # rows of history. Fewer show next to nothing of a plant
USUAL_ORDER = 64  # more show a plant better, and keep a new one waiting for its first tube
_ROWS_A_LAG = 6  # of history. Fewer reach a longer dead time, and leave more weights to find
_MOST_FEATURES = 100  # more allow more signals or lags, at a cost that grows with their cube


@dataclass(frozen=True, eq=False)
class FleetFeatures:
    """A one, the last `lags` outputs and inputs, and the squares of those inputs.

    They explain the next change of each output. Outputs count from their mean over the history, so
    that a plant's own offset need not be learnt.
    """

    units: Units
    lags: int
    feedthrough: bool

    @classmethod
    def fit(cls, windows: Runs, order: int, feedthrough: bool) -> FleetFeatures:
        """Choose as many lags as the history and the number of signals allow."""
        units = Units.fit([windows.windows(1)[:, 0]])
        for lags in range(order // _ROWS_A_LAG, 0, -1):
            features = cls(units, lags, feedthrough)
            if features.count <= _MOST_FEATURES:
                return features
        raise InputError(
            f"A fleet's regression may have {_MOST_FEATURES} features, and these signals need "
            f"{cls(units, 1, feedthrough).count}. Choose fewer inputs or outputs."
        )

    @property
    def count(self) -> int:
        n_y = self.units.n_y
        n_u = len(self.units.mean) - n_y
        return 1 + self.lags * n_y + 2 * (self.lags + self.feedthrough) * n_u

    def rows(self, outputs: Array, inputs: Array) -> tuple[Array, Array]:
        """Return a history as standardised rows (..., order, channels), and the level taken off."""
        n_y = self.units.n_y
        rows = self.units.standard(outputs, inputs)
        level = rows[..., :n_y].sum(axis=-2, keepdims=True) / rows.shape[-2]
        return np.concatenate([rows[..., :n_y] - level, rows[..., n_y:]], axis=-1), level

    def __call__(self, regressors: Array) -> Array:
        """Return the features of regressors: `lags` whole rows, and the next row's inputs."""
        n_y, channels = self.units.n_y, len(self.units.mean)
        places = np.arange(self.lags * channels)
        of_outputs = places[places % channels < n_y]
        of_inputs = places[places % channels >= n_y]
        if self.feedthrough:
            of_inputs = np.append(of_inputs, len(places) + np.arange(channels - n_y))
        one = np.ones((*regressors.shape[:-1], 1))
        inputs = regressors[..., of_inputs]
        return np.concatenate([one, regressors[..., of_outputs], inputs, inputs * inputs], axis=-1)

    def table(self, rows: Array) -> tuple[Array, Array]:
        """Return the features and the outputs' changes, for each row with `lags` rows before it."""
        n_y = self.units.n_y
        count, channels = rows.shape[-2:]
        past = self.lags * channels
        within = np.append(np.arange(past), past + np.arange(n_y, channels))
        starts = channels * np.arange(count - self.lags)
        flat = rows.reshape(*rows.shape[:-2], count * channels)
        changes = rows[..., self.lags :, :n_y] - rows[..., self.lags - 1 : -1, :n_y]
        return self(flat[..., starts[:, None] + within]), as_array(changes)
