"""From rows as they were written to one row a sample: alike for logs, histories and plans."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import NEIGHBOURS, OFF, jumps, pauses, with_clock
from zonoreach.data.logs.names import quoted
from zonoreach.data.logs.records import Layout, check_size
from zonoreach.data.logs.roles import refuse_interleaved
from zonoreach.data.logs.signals import Signals
from zonoreach.data.logs.table import FAILED, Block, Table
from zonoreach.errors import InputError


def in_order(table: Table, signals: Signals, layout: Layout, *, gather: bool = True) -> Block:
    """Read all rows, oldest first. With `gather`, the rows of each run come together."""
    if not layout.one_series:
        refuse_interleaved(table, signals.selection)
    block = table.read(signals.selection)
    if table.scattered:
        block = merged(table, block)
        block = block if gather else block[np.argsort(block.times, kind="stable")]
    steps = _grouped_by_run(block).steps()
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        table.warnings.append(f"{table.source} has its newest row first, so it is turned round.")
        block = block[::-1]
    return signals.completed(_grouped_by_run(block) if gather else block)


def _grouped_by_run(block: Block) -> Block:
    """Group the rows by run. A row without a label stays, as a gap in the run before it."""
    if not np.ptp(block.runs):
        return block
    labelled = np.maximum.accumulate(np.where(block.runs >= 0, np.arange(len(block.runs)), 0))
    _, first, run = np.unique(block.runs[labelled], return_index=True, return_inverse=True)
    return block[np.argsort(first[run], kind="stable")]


def merged(table: Table, block: Block) -> Block:
    """Merge the rows of each run and time into one. Two values for a cell are a failed reading."""
    block = block[np.lexsort((block.times, block.runs))]
    steps = block.steps()
    slack = 1e-6 * np.nan_to_num(steps).mean() + 2 * np.spacing(np.abs(block.times))
    starts = np.flatnonzero(~(steps <= slack))
    high, low = (extreme.reduceat(block.values, starts) for extreme in (np.fmax, np.fmin))
    if (clash := (high > low).any(axis=1)).sum() > max(1, 0.1 * len(starts)):
        raise InputError(
            f"{table.where(block.lines[starts[clash][0]])}: a signal has several values at this "
            f"time, and at {clash.sum() - 1:,} others. Give the rows of one machine, or train with "
            "data.run set to the column that tells them apart."
        )
    return replace(block[starts], values=np.where(high > low, FAILED, high))


def complete(block: Block, *, timed: bool) -> Mask:
    """Mark the rows that have every chosen cell."""
    known = (block.runs >= 0) & ~(np.isnan(block.times) & timed)
    return np.asarray(np.isfinite(block.values).all(axis=1) & known)


def with_lifetimes(layout: Layout, block: Block, gap: float | None) -> Layout:
    """Return `layout` with how long a value of each signal is held, from its usual steps."""

    def rhythm(rows: Block) -> tuple[float, float, bool]:
        """Return the mean and the longest step that is no gap, and whether the steps are even."""
        steps = rows.steps()
        if not (forward := steps[steps > 0]).size:
            return 0, np.inf, False
        jumped = jumps(rows.times, steps, with_clock(layout, rows.times, steps))[steps > 0]
        uneven = layout.fill or np.quantile(forward, 0.05) < (1 - OFF) * np.median(forward)
        if jumped.all() or (uneven and jumped.mean() > 0.05):
            longest = 4 * float(np.quantile(forward, 0.9))
            return forward[forward < longest].mean(), longest, False
        return forward[~jumped].mean(), float(forward[~jumped].max()), True

    lifetimes = []
    for index, name in enumerate((*layout.inputs, *layout.outputs)):
        mean, longest, even = rhythm(block[~np.isnan(block.values[:, index])])
        if layout.fill:  # an output that ticks evenly and then falls silent has failed
            longest = 10 * longest if even and name in layout.outputs and not gap else np.inf
        elif layout.period and mean > 1.1 * layout.period:
            raise InputError(
                f"Column {quoted(name)} has a value every {mean:.3g}, so data.period="
                f"{layout.period:g} would repeat them. Set data.period={mean:.3g} or more, or "
                "data.fill=hold if a value stands until the next."
            )
        lifetimes.append(longest if layout.fill or not gap else gap)
    lifetimes.append(gap or rhythm(block)[1])
    *by_signal, silence = (None if np.isinf(time) else time for time in lifetimes)
    return replace(layout, lifetimes=tuple(by_signal), silence=silence)


class Sampler:
    """Turns rows in time order into samples, and marks those that follow a gap.

    A whole file and a stream of single rows give the same samples, since none depends on a later
    row. `from_end` makes the last sample as recent as it can be, as a history needs.
    """

    def __init__(self, layout: Layout, signals: Signals, *, from_end: bool = False) -> None:
        self._layout = layout
        self._from_end = from_end
        self._timed = signals.time is not None
        self._period = layout.period if layout.resampled and self._timed else None
        known = dict(zip((*layout.inputs, *layout.outputs), layout.lifetimes, strict=False))
        self._lifetimes = np.array([known.get(name) or np.inf for name in signals.names])
        self._counted = signals.counter is not None
        self._recent: Block | None = None
        self._restart(fresh=False)

    def _restart(self, *, fresh: bool) -> None:
        self._values = np.full(len(self._lifetimes), np.nan)  # the latest of each signal
        self._written = self._values.copy()
        self._time = np.nan
        self._origin = np.nan
        self._count = 0
        self._fresh = fresh

    def __call__(self, block: Block) -> Block:
        block = replace(block, interrupted=self._breaks(block))
        if not (self._period or self._layout.fill):
            return block
        edges = np.union1d(np.flatnonzero(block.interrupted), (0, len(block.lines)))
        return Block.join([self._stretch(block[start:end]) for start, end in pairwise(edges)])

    def _breaks(self, block: Block) -> Mask:
        rows = block if self._recent is None else Block.join([self._recent, block])
        steps = rows.steps()
        old = len(rows.lines) - len(block.lines)
        if self._period:
            longest = max((self._layout.silence or np.inf) * (1 + 1e-6), (1 + OFF) * self._period)
            breaks = (steps < 0) | (steps > longest)
        elif self._counted and self._layout.period:
            breaks = rows.interrupted | pauses(steps, self._layout.period)
        else:
            breaks = jumps(rows.times, steps, self._layout) if self._timed else rows.interrupted
        if self._timed:  # under jitter, a lost sample may show only some rows later
            breaks[old] |= breaks[max(old - NEIGHBOURS, 1) : old].any()
        unplaced = np.isnan(rows.times) & self._timed & bool(self._period or self._layout.fill)
        breaks[1:] |= (rows.runs[1:] != rows.runs[:-1]) | unplaced[1:] | unplaced[:-1]
        since = old + np.flatnonzero(breaks[old:]).max(initial=-old)
        self._recent = rows[max(since, len(steps) - 2 * NEIGHBOURS) :]
        return breaks[old:]

    def _stretch(self, block: Block) -> Block:
        """Sample rows without a gap by zero-order hold. Index 0 stands for earlier calls' rows."""
        if block.interrupted[0]:
            self._restart(fresh=True)
        values = np.vstack([self._values, block.values])
        times = np.append(self._time, block.times)
        latest = np.maximum.accumulate(np.arange(len(times))[:, None] * ~np.isnan(values))
        values = np.take_along_axis(values, latest, axis=0)
        written = np.where(latest == 0, self._written, times[latest])
        self._values, self._written, self._time = values[-1], written[-1], times[-1]
        grid = block.times
        at = np.arange(1, len(times))
        slack = 1e-6 * (self._layout.period or 0) + 4 * np.spacing(np.abs(times[-1]))
        if self._period and not np.isnan(times[-1]):
            grid = self._grid(block, ~np.isnan(values[1:]).any(axis=1), self._period, slack)
            at = np.searchsorted(block.times, grid + slack, "right")
        expired = grid[:, None] - written[at] >= self._lifetimes - slack
        if not self._period:
            expired &= written[at] != grid[:, None]
        expired |= (grid - times[at] >= (self._layout.silence or np.inf) - slack)[:, None]
        first = (np.arange(len(at)) == 0) & self._fresh
        self._fresh &= not len(at)
        rows = block[np.maximum(at - 1, 0)]
        return Block(rows.lines, np.where(expired, np.nan, values[at]), grid, rows.runs, first)

    def _grid(self, block: Block, known: Mask, period: float, slack: float) -> Array:
        """Return the times to sample, in step with the slowest signal so that it is never stale."""
        if np.isnan(self._origin):
            limited = np.nan_to_num(self._lifetimes, posinf=0)[::-1]
            if limited.any():
                known = known & ~np.isnan(block.values[:, -1 - limited.argmax()])
            if self._from_end:
                self._origin = block.times[known][-1] if known.any() else block.times[-1]
                self._count = -int((self._origin - block.times[0] + slack) / period)
            elif known.any():
                self._origin = block.times[known][0]
            else:
                return np.empty(0)
        first = self._count
        self._count = int((block.times[-1] - self._origin + slack) / period) + 1
        check_size(f"At data.period={period:g} the log", rows=self._count - first)
        return self._origin + period * np.arange(first, self._count)


def sampled(block: Block, signals: Signals, layout: Layout, *, from_end: bool = False) -> Block:
    """Sample a whole file. A clock that training has not seen is judged by itself."""
    # A predictor that does not say whether times were to be ignored takes only their order.
    if signals.foreign and (layout.time or layout.timeless is not None):
        layout = with_clock(replace(layout, lifetimes=(), silence=None), block.times, block.steps())
    return Sampler(layout, signals, from_end=from_end)(block)


def all_rows(blocks: Sequence[Block]) -> Block:
    """Join the rows of several files, with different run numbers for each file."""
    shifts = np.cumsum([0, *(block.runs.max() + 2 for block in blocks)])
    shifted = [replace(b, runs=b.runs + shift) for b, shift in zip(blocks, shifts, strict=False)]
    return Block.join(shifted) if len(shifted) > 1 else shifted[0]
