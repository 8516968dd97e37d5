"""Play in an actuator: stiction, backlash or a rate limit between the command and the plant.

On a log of large steps the kept model can do without it, or mimic it. But it decides what a small
or a sudden move does, and it makes a loop with integral action hunt.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.models.comparison import clearly_better
from zonoreach.models.onestep.series import Series
from zonoreach.models.ridge import JITTER

_WIDTHS = np.geomspace(0.007, 0.16, 10)  # of an input's range, that are tried. More take longer
# Rows that are followed in one go, and before those to find the position. Fewer are quicker, and
# lose the position more often.
_SCANNED, _LEAD = 500, 200
_PRICE = (
    0.005  # as for `clearly_better`, and low since small moves are few. Less takes misfit for it
)
_BLOCKS = 10  # over which a gain must be steady. More are surer of rare small moves, and slower


@dataclass(frozen=True, eq=False)
class Play:
    """Standardised widths, with the inputs along the last axis. A width of 0 is no play."""

    stiction: Array  # the actuator ignores a move up to this, and follows a larger one in full
    backlash: Array  # it trails its command by this
    rate: Array  # it moves by at most this in a row

    @classmethod
    def fit(cls, series: Series, rows: Indices, basis: Array, more: Array) -> Play:
        """For each input, the play that best explains these rows, if it clearly helps.

        Each one is scored by a linear regression, with the actuator's positions in place of its
        commands. That reads the regressor's forms `basis`, of one channel each, and `more` columns.
        """
        n_y, channels = series.n_y, series.channels
        order, chosen = len(basis) // channels, np.zeros((3, channels - n_y))
        features = np.hstack([more, series.regressors(rows, order) @ basis])
        by_row = np.insert(basis, order * channels, np.zeros((n_y, 1)), axis=0)
        for index, command in enumerate(series.values[:, n_y:].T):
            tried = cls(*np.kron(np.eye(3), _WIDTHS * np.ptp(command)))
            read = rows[:, None] + np.arange(-order, 1)
            windows = np.dstack([command[read], tried.positions(command[:, None])[read]])
            forms = by_row[n_y + index :: channels]
            own = forms.any(axis=0)
            others = np.delete(features, more.shape[1] + np.flatnonzero(own), axis=1)
            errors = _log_errors(others, forms[:, own].T @ windows, series.changes(rows))
            gains = errors[:, :1] - errors[:, 1:]
            best = gains.mean(axis=0).argmax()
            if clearly_better(gains[:, best], _PRICE):
                chosen[:, index] = np.array(astuple(tried))[:, best]
        return cls(*chosen)

    def __bool__(self) -> bool:
        return any(map(np.count_nonzero, (self.stiction, self.backlash, self.rate)))

    def scaled(self, factors: Array | float) -> Play:
        return Play(factors * self.stiction, factors * self.backlash, factors * self.rate)

    def followed(self, position: Array, command: Array) -> Array:
        """Where actuators that stood at `position` come to stand."""
        gap = command - position
        move = gap - np.minimum(np.maximum(gap, -self.backlash), self.backlash)
        move = np.minimum(np.maximum(move, -self._fastest), self._fastest)
        return as_array(position + np.where(np.abs(gap) > self.stiction, move, 0.0))

    def positions(self, commands: Array) -> Array:
        """Along commands (rows, ·). The stretches of a long log are followed side by side."""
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
        """The series with the actuators' positions in place of their commands."""
        if not self:
            return series
        outputs, commands = np.hsplit(series.values, [series.n_y])
        return replace(series, values=np.hstack([outputs, self.positions(commands)]))

    @cached_property
    def _fastest(self) -> Array:
        return np.where(self.rate > 0, self.rate, np.inf)


def _log_errors(shared: Array, own: Array, targets: Array) -> Array:
    """Of some regressions, by block and summed over the targets: (blocks, regressions).

    All read the `shared` columns, and each its `own`, (rows, columns, regressions).
    """

    def fitted(columns: Array, values: Array) -> Array:
        system = columns.mT @ columns + JITTER * len(targets) * np.eye(columns.shape[-1])
        return np.asarray(columns @ np.linalg.solve(system, columns.mT @ values))

    both = np.hstack([targets, own.reshape(len(own), -1)])
    left, rest = np.hsplit(both - fitted(shared, both), [targets.shape[1]])
    rest = np.ascontiguousarray(rest.reshape(own.shape).transpose(2, 0, 1))
    squares = np.square(left - fitted(rest, left))
    by_block = np.add.reduceat(squares, np.arange(_BLOCKS) * len(left) // _BLOCKS, axis=1)
    return np.asarray(np.log(by_block + 1e-14 * len(left)).sum(axis=-1).T / 2)
