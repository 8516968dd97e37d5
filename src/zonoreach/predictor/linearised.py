"""A log's model as a linear state-space system, for the tools of linear control."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.replay import Replay

if TYPE_CHECKING:
    from scipy.signal import StateSpace

_NUDGE = 0.01  # standard deviations. A network's float32 would not show a much smaller one


def state_space(replay: Replay, history: Array, period: float) -> StateSpace:
    """About the rows `history`, (order, channels), with their last inputs held.

    The state is those rows, oldest first, each with its outputs before its inputs.
    """
    from scipy.signal import StateSpace  # slow to import

    units, (order, channels) = replay.units, history.shape
    n_y, size = units.n_y, history.size
    rows = (history - units.mean) / units.spread
    regressor = np.append(rows, rows[-1, n_y:])
    nudges = _NUDGE * np.eye(len(regressor))
    changes = replay.dynamics(regressor + nudges) - replay.dynamics(regressor - nudges)
    spreads = np.append(np.tile(units.spread, order), units.spread[n_y:])
    slopes = changes.T / (2 * _NUDGE) * units.output_spread[:, None] / spreads

    newest = size - channels
    c, d = slopes[:, :size] + np.eye(n_y, size, newest), slopes[:, size:]
    a, b = np.eye(size, k=channels), np.zeros((size, channels - n_y))
    a[newest : newest + n_y] = c
    b[newest:] = np.vstack([d, np.eye(channels - n_y)])
    return StateSpace(a, b, c, d, dt=period)
