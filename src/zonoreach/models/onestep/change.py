"""Where a log's plant has changed: from some row on, the same inputs give other outputs.

Regressions on the rows before and after each place suggest the likeliest one. It counts only if
each side's model then predicts the other side badly, on rows at levels that both have seen. More
noise, another controller or another level of a nonlinear plant does not do that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data.logs import Segment
from zonoreach.data.parts import Part
from zonoreach.models.onestep.dynamics import Narx, rolled_errors
from zonoreach.models.onestep.form import longest_history
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.series import Blocks, Series, Units
from zonoreach.models.ridge import Moments, gram_matrix

_ORDER, _STEPS = 20, 20  # of the models compared. More show slower changes, and need more rows
# More of each of these place and judge a change more surely, and take longer.
_PLACES = 50  # that are tried
_MOST_ROWS = 20_000  # that suggest a place
_WINDOWS = 200  # of each block, that are compared
# Less of each of these finds later or smaller changes, and more often cuts a sound log short.
_LEAST_ROWS = 200  # on each side
_ROWS_A_FEATURE = 8  # at least, on each side
_LEAST_WINDOWS = 150  # on each side, at levels that both have seen
_CHANCE = 4.0  # times the number of weights: a likelihood ratio statistic that needs no closer look
_WORSE = 1.6  # the other side's model must have errors so many times as large
_WORSE_TOGETHER = 1.25  # and so must one model of both sides, on one of them
# A jump is so many times the step that an output exceeds once in 200 rows.
_JUMP = 3.0  # less cuts at true responses too, and more leaves restarts in the fit


@dataclass(frozen=True)
class Change:
    row: int  # the first after it, counted through all segments from 0
    output: int  # where it shows most
    factor: float  # on that output's errors, if the earlier rows' model predicts the later rows


def latest_change(part: Part) -> Change | None:
    """Find the last change with enough rows on both sides to show, by binary segmentation."""
    part = _cut_at_jumps(part)
    # Two changes hide each other, since no one model fits the side that holds the second.
    for first in (0, part.rows // 2):
        if change := _clearest_change(part.between(first, part.rows)):
            row = first + change.row
            later = latest_change(part.between(row, part.rows))
            return replace(later, row=row + later.row) if later else replace(change, row=row)
    return None


def _cut_at_jumps(part: Part) -> Part:
    """Split the segments at jumps. A change often comes with a restart, which would spoil a fit."""
    moves = [np.abs(np.diff(segment.outputs, axis=0)) for segment in part.segments]
    if not sum(map(len, moves)):
        return part
    large_move = np.quantile(np.vstack(moves), 0.995, axis=0)
    pieces = []
    for segment, move in zip(part.segments, moves, strict=True):
        jumps = ((move > _JUMP * large_move) & (large_move > 0)).any(axis=1)
        cuts = 1 + np.flatnonzero(jumps)
        pairs = zip(np.split(segment.inputs, cuts), np.split(segment.outputs, cuts), strict=True)
        pieces += [Segment(inputs, outputs, segment.run) for inputs, outputs in pairs]
    return Part(tuple(pieces))


@dataclass(frozen=True, eq=False)
class _Side:
    """The rows on one side of a change, with a model for each fold and then one for all rows."""

    blocks: Blocks
    fits: tuple[Narx, ...]

    @classmethod
    def of(cls, series: Series, order: int, lags: Lags) -> _Side:
        search = Search(Blocks.cut(series, order, _STEPS))
        return cls(search.blocks, search.averaged(search.trials([lags])).unstacked())

    def error_ratios(self, rivals: list[Narx]) -> Array:
        """Return each rival's mean error over this side's held-out one, (rivals, steps, n_y)."""
        order, n_y = self.blocks.order, self.blocks.series.n_y
        errors = []
        for fold in range(len(self.blocks)):
            windows = self.blocks.windows(fold, _WINDOWS)
            models = (self.fits[fold], *rivals)
            errors.append([rolled_errors(model, windows, order, n_y) for model in models])
        sizes = np.abs(np.concatenate(errors, axis=1)).mean(axis=1) + 1e-6
        return np.asarray(sizes[1:] / sizes[0])


def _clearest_change(part: Part) -> Change | None:
    units = Units.fit(part.recordings())
    series = Series.of_part(part, units)
    if len(series.starts(1, _STEPS)) < 2 * _LEAST_ROWS:
        return None
    order = longest_history(series, _STEPS, _ORDER)
    dense = int(np.clip(24 // series.channels, 1, min(8, order)))
    lags = Lags(dense, order, (1,) * series.n_u, (False,) * series.n_y)
    row = _likeliest_place(series, order, lags)
    if row is None:
        return None

    window = order + _STEPS
    earlier, later = part.between(0, row), part.between(row, part.rows)
    before = _at_levels_of(later, earlier, window)
    after = _at_levels_of(earlier, later, window)
    if min(len(side.run_numbers(window)) for side in (before, after)) < _LEAST_WINDOWS:
        return None
    old, new, both = (
        _Side.of(Series.of_part(side, units), order, lags)
        for side in (before, after, Part(before.segments + after.segments))
    )
    forwards, together_new = new.error_ratios([old.fits[-1], both.fits[-1]])
    backwards, together_old = old.error_ratios([new.fits[-1], both.fits[-1]])
    changed = np.minimum(forwards, backwards) >= _WORSE
    changed &= np.maximum(together_old, together_new) >= _WORSE_TOGETHER
    if not changed.any():
        return None
    factors = np.where(changed, forwards, 0).max(axis=0)
    row = _exact_place(series, order, row, old.fits[-1], new.fits[-1])
    return Change(row, int(factors.argmax()), float(factors.max()))


def _at_levels_of(other: Part, part: Part, least: int) -> Part:
    """Return the stretches of `part`, of `least` rows or more, at levels that `other` has seen."""

    def levels(segment: Segment) -> Array:
        return segment.inputs if segment.inputs.shape[1] else segment.outputs

    low, high = np.quantile(np.vstack([*map(levels, other.segments)]), [0.05, 0.95], axis=0)
    room = 0.15 * (high - low) + 1e-9
    kept = []
    for segment in part.segments:
        inside = ((low - room <= levels(segment)) & (levels(segment) <= high + room)).all(axis=1)
        edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            if end - first >= least:
                rows = slice(first, end)
                kept.append(Segment(segment.inputs[rows], segment.outputs[rows], segment.run))
    return Part(tuple(kept))


def _likeliest_place(series: Series, order: int, lags: Lags) -> int | None:
    """Return the row where two regressions gain most over one, by Quandt's likelihood ratio.

    Return None if chance explains that gain.
    """
    rows = series.starts(order, 1)
    basis = lags.basis(order)[0]
    least = max(_LEAST_ROWS, _ROWS_A_FEATURE * basis.shape[1])
    if len(rows) < 2 * least:
        return None
    places = rows[least + evenly(len(rows) - 2 * least + 1, _PLACES)]
    rows = rows[evenly(len(rows), _MOST_ROWS)]

    def squares(gram: Array) -> Array:
        moments = Moments.of(gram)
        return moments.count * moments.residual_variance(series.n_y)

    grams = (
        gram_matrix(series.regressors(stretch, order) @ basis, series.changes(stretch))
        for stretch in np.split(rows, np.searchsorted(rows, places))
    )
    *up_to_places, whole = accumulate(grams)
    split_squares = np.array([squares(gram) + squares(whole - gram) for gram in up_to_places])
    gains = len(rows) * np.log(squares(whole) / split_squares).max(axis=1)
    return int(places[gains.argmax()]) if gains.max() > _CHANCE * basis.shape[1] else None


def _exact_place(series: Series, order: int, near: int, old: Narx, new: Narx) -> int:
    """Return the row from which the new model does better; of about as likely ones, the last."""
    reach = max(len(series.values) // _PLACES, 2 * _LEAST_ROWS)
    rows = series.starts(order, 1)
    rows = rows[np.abs(rows - near) <= reach]
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    regressors, changes = series.regressors(rows, order), series.changes(rows)
    old_squares, new_squares = (np.square(changes - model(regressors)) for model in (old, new))
    noise = np.minimum(old_squares, new_squares).mean(axis=0) + 1e-14
    cost = np.cumsum(((old_squares - new_squares) / noise).sum(axis=1))
    last = np.flatnonzero(cost <= cost.min() + 4)[-1]
    return int(rows[min(last + 1, len(rows) - 1)])
