"""Play in an actuator: stiction, backlash or a rate limit between the command and the plant.

On a log of large steps the kept model can do without it, or mimic it. But it decides what a small
or a sudden move does, and it makes a loop with integral action hunt.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.models.comparison import clearly_better
from zonoreach.models.onestep.series import Series
from zonoreach.models.ridge import JITTER

_WIDTHS = np.geomspace(0.007, 0.16, 10)  # of an input's range, that are tried. More take longer
# A long log is followed in stretches. Shorter ones are quicker, and lose the position more often.
_SCANNED = 500  # rows of a stretch
_LEAD = 200  # rows before it, which find the position
_PRICE = 0.005  # for `clearly_better`; low, since small moves are few. Less takes misfit for play
_BLOCKS = 10  # over which a gain must be steady. More are surer of rare small moves, and slower


@dataclass(frozen=True, eq=False)
class Play:
    """Standardised widths, with the inputs along the last axis. A width of 0 is no play."""

    stiction: Array  # the actuator ignores a move up to this, and follows a larger one in full
    backlash: Array  # it trails its command by this
    rate: Array  # it moves by at most this in a row

    @classmethod
    def fit(cls, series: Series, rows: Indices, basis: Array, extra: Array) -> Play:
        """Find each input's play by a grid search over kinds and widths. Keep it if it helps.

        Each option is scored by a linear regression, with the actuator's positions in place of its
        commands. That reads the forms `basis`, of one channel each, and the `extra` columns.
        """
        n_y, channels = series.n_y, series.channels
        order = len(basis) // channels
        features = np.hstack([extra, series.regressors(rows, order) @ basis])
        # With zeros for the predicted row's outputs, the forms read whole rows.
        by_row = np.insert(basis, order * channels, np.zeros((n_y, 1)), axis=0)
        window_rows = rows[:, None] + np.arange(-order, 1)
        widths = np.zeros((3, series.n_u))
        for index, command in enumerate(series.values[:, n_y:].T):
            options = np.kron(np.eye(3), _WIDTHS * np.ptp(command))  # each column has one kind
            positions = cls(*options).positions(command[:, None])
            windows = np.dstack([command[window_rows], positions[window_rows]])
            forms = by_row[n_y + index :: channels]
            reads_input = forms.any(axis=0)
            others = np.delete(features, extra.shape[1] + np.flatnonzero(reads_input), axis=1)
            errors = _log_errors(others, forms[:, reads_input].T @ windows, series.changes(rows))
            gains = errors[:, :1] - errors[:, 1:]
            best = gains.mean(axis=0).argmax()
            if clearly_better(gains[:, best], _PRICE):
                widths[:, index] = options[:, best]
        return cls(*widths)

    def __bool__(self) -> bool:
        return any(map(np.count_nonzero, (self.stiction, self.backlash, self.rate)))

    def scaled(self, factors: Array | float) -> Play:
        return Play(factors * self.stiction, factors * self.backlash, factors * self.rate)

    def followed(self, position: Array, command: Array) -> Array:
        """Return the actuators' next position, from their `position` and a `command`."""
        gap = command - position
        move = gap - np.minimum(np.maximum(gap, -self.backlash), self.backlash)
        move = np.minimum(np.maximum(move, -self._fastest), self._fastest)
        return as_array(position + np.where(np.abs(gap) > self.stiction, move, 0.0))

    def positions(self, commands: Array) -> Array:
        """Return the positions under commands (rows, ·). Stretches are followed side by side."""
        padded = np.pad(commands, ((_LEAD, -len(commands) % _SCANNED), (0, 0)), mode="edge")
        starts = np.arange(0, len(commands), _SCANNED)
        stretches = np.empty((len(starts), min(_SCANNED, len(commands)), len(self.stiction)))
        position = padded[starts]
        for row in range(-_LEAD, stretches.shape[1]):
            position = self.followed(position, padded[starts + _LEAD + row])
            if row >= 0:
                stretches[:, row] = position
        return stretches.reshape(-1, len(self.stiction))[: len(commands)]

    def applied(self, series: Series) -> Series:
        """Return the series with the actuators' positions in place of their commands."""
        if not self:
            return series
        outputs, commands = np.hsplit(series.values, [series.n_y])
        return replace(series, values=np.hstack([outputs, self.positions(commands)]))

    @cached_property
    def _fastest(self) -> Array:
        return np.where(self.rate > 0, self.rate, np.inf)


def _log_errors(shared: Array, specific: Array, targets: Array) -> Array:
    """Return the log errors of several regressions, summed over targets: (blocks, regressions).

    All read the `shared` columns, which are regressed out first (Frisch-Waugh-Lovell). Each also
    reads its `specific` ones, (rows, columns, regressions).
    """
    count = len(targets)

    def residuals(columns: Array, values: Array) -> Array:
        system = columns.mT @ columns + JITTER * count * np.eye(columns.shape[-1])
        return np.asarray(values - columns @ np.linalg.solve(system, columns.mT @ values))

    table = np.hstack([targets, specific.reshape(count, -1)])
    targets, columns = np.hsplit(residuals(shared, table), [targets.shape[1]])
    columns = np.ascontiguousarray(columns.reshape(specific.shape).transpose(2, 0, 1))
    squares = np.square(residuals(columns, targets))
    by_block = np.add.reduceat(squares, np.arange(_BLOCKS) * count // _BLOCKS, axis=1)
    return np.asarray(np.log(by_block + 1e-14 * count).sum(axis=-1).T / 2)
