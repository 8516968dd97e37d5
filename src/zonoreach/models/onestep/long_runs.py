"""The model that a replay runs, its variants and its residuals.

It is chosen on runs of 20 steps or more, however short the trained horizon. The best model for a
few steps can be a poor one for many.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data import Runs
from zonoreach.data.parts import BLOCKS
from zonoreach.models.onestep.corrected import Corrected
from zonoreach.models.onestep.dynamics import Narx, rolled_errors
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.leftover import Leftover
from zonoreach.models.onestep.loudness import Loudness
from zonoreach.models.onestep.replay import MOST_ROWS, Replay, residuals_of, stretch_lengths
from zonoreach.models.onestep.selection import Validation, network_share
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics

_STEPS, _WINDOWS = 20, 200  # on which models are compared. More are surer, and slower
_SHARES = (1.0, 0.7, 0.5)  # of the jackknife's departures; the last are the folds themselves


@dataclass(frozen=True, eq=False)
class LongRuns:
    folds: Folds
    network: Corrected | None = None  # with its share, if it is kept
    first_unseen: int = 0  # from this row on, errors owe nothing to the network's training

    @classmethod
    def of(cls, folds: Folds) -> LongRuns:
        """From those of the trained horizon, which have to do if the log has few long runs."""
        series, order, horizon = folds.series, folds.shape.order, folds.shape.horizon
        needed = max(len(series.starts(order, horizon)) // 2, _WINDOWS)
        steps = max(horizon, _STEPS) if len(series.starts(order, _STEPS)) >= needed else horizon
        if steps == horizon and not folds.contested:
            return cls(folds)
        structure = folds.structure
        if structure.feedback == "suspected":  # no factor makes up for a wrong model in a loop
            structure = replace(structure, feedback="stated")
        return cls(Folds.of(series, structure, steps, folds.turns))

    def with_network(self, trained: Corrected, validation: Validation, needed: int) -> LongRuns:
        """If it clearly helps over long runs."""
        folds, validation = self.folds, validation.lasting(self.folds.shape.horizon)
        share = network_share(trained, folds, validation, needed)[0]
        if not share:
            return self
        first_unseen = int(validation.later(folds)[0]) if validation.in_last_block else 0
        return LongRuns(folds, replace(trained, share=share), first_unseen)

    def replay_of_blocks(self, drift: float) -> Replay:
        """Each row's residual is by the fold that has not seen it, and `drift` times as large."""
        folds = self.folds
        rows = folds.series.starts(folds.shape.order, 1)
        rows = rows[rows >= self.first_unseen][-MOST_ROWS:]
        errors = folds.held_out_errors([self._whole(base) for base in folds.base], rows, 1)
        return self._replay(drift * errors[:, 0], folds.series, rows)

    def replay_on(self, stretches: Sequence[Runs]) -> Replay:
        """With the residuals of rows that no model was fitted to."""
        folds, order = self.folds, self.folds.shape.order
        series = Series.of(stretches, folds.series.units)
        rows = series.starts(order, 1)[-MOST_ROWS:]
        residuals = residuals_of(self._whole(folds.base[-1]), series, rows, order)
        return self._replay(residuals, series, rows)

    def _replay(self, residuals: Array, series: Series, rows: Indices) -> Replay:
        folds, order = self.folds, self.folds.shape.order
        return Replay(
            units=series.units,
            order=order,
            feedthrough=folds.structure.feedthrough,
            dynamics=self._whole(folds.base[-1]),
            variants=self._whole(_variants(folds)),
            residuals=residuals,
            lengths=stretch_lengths(series, rows, order),
            leftover=Leftover.fit(residuals, series, rows, order),
            loudness=Loudness.fit(residuals, series.values[rows - 1]),
        )

    def _whole(self, base: Narx) -> Dynamics:
        return base if self.network is None else self.network.beside(base, self.network.share)


def _variants(folds: Folds) -> Narx:
    """The jackknife's, drawn in until they differ on the log by no more than its errors.

    Those errors already hold the model's own. Nonlinear terms can make variants run away.
    """
    series, order, steps = folds.series, folds.shape.order, min(folds.shape.horizon, _STEPS)
    starts = series.starts(order, steps)
    starts = starts[evenly(len(starts), _WINDOWS)]
    windows = series.windows(starts, order, steps)
    allowed = np.square(folds.held_out_errors(folds.base, starts, steps)).mean(axis=(0, 1))
    whole = rolled_errors(folds.base[-1], windows, order, series.n_y)

    def close(variants: Sequence[Narx]) -> bool:
        squares = np.zeros(series.n_y)
        for model in variants:
            apart = rolled_errors(model, windows, order, series.n_y) - whole
            squares += np.square(apart).mean(axis=(0, 1))
            if (squares > len(variants) * allowed).any():
                return False
        return True

    for share in _SHARES[:-1]:
        stack = jackknife(folds.stack, share)
        if close(stack.unstacked()[1:]):
            return stack
    return jackknife(folds.stack, _SHARES[-1])


def jackknife(stack: Narx, share: float = 1.0) -> Narx:
    """From the folds and the fit to all rows, to variants that differ as repeated logs would.

    Folds share most of their rows, so by the jackknife their differences from the whole fit count
    √(folds - 1) times. Each is taken both ways, which keeps the variants centred.
    """
    whole = np.eye(BLOCKS + 1)[-1]
    departures = share * np.sqrt(BLOCKS - 1) * (np.eye(BLOCKS + 1)[:-1] - whole)
    return stack.mixed(np.vstack([whole, whole + departures, whole - departures]))
