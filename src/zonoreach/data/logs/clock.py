"""The sampling period behind a column of times, and the places where samples are missing.

`steps` are the times since the row before, NaN where a run starts.

Messages that are made at a steady rate may be stamped on arrival, in bursts. Their times cannot
show whether one is lost, but the sender's counter can.
"""

import re
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.records import Layout

OFF = 0.45  # share of the period by which a step may be off; a lost sample is off by 1
NEIGHBOURS = 24  # rows on each side that show whether a delay lasts
_COARSE = 1.8  # periods in a tick, beyond which only steps of several ticks show a gap

# Not "record", "point" or "index": a logger that numbers its own rows never misses one.
COUNTER = re.compile(
    r"(header|msg|message)?seq(uence)?(no|nr|num|number|id|count)?|counter"
    r"|(msg|message|packet|frame)(id|no|nr|num|number|cnt|count|counter)"
)
_SPAN = 16  # rows over which the bursts even out
_PAUSE = 4  # periods by which the messages may stay late. More, and the sender has paused


def with_clock(layout: Layout, times: Array, steps: Array) -> Layout:
    """Return `layout` with the period, rounding and jitter that these times show."""
    layout = replace(layout, period=None, tick=None, digits=None, jitter=None, scatter=None)
    if not (forward := steps[steps > 0]).size:
        return layout
    if layout.counter:
        period = float(f"{mean_step(steps):.6g}")
        scatter = float(f"{wander(steps, period):.3g}")
        return replace(layout, period=period, jitter=scatter, scatter=scatter)
    usual = float(np.quantile(forward, 0.5, method="lower"))
    fine = steps
    if 0.4 < (shorter := float(np.quantile(forward, 0.3, method="lower"))) / usual < 0.6:
        usual = shorter  # so many samples are lost that the median step is a double one
    if np.count_nonzero(steps == 0) > 2:
        printed = replace(layout, digits=_digits(times))
        rounded = grain_of(times, steps, printed) > 1.5 * forward.min()
        if np.count_nonzero(steps[rounded] == 0) > 2:
            layout = printed
            fine = steps[~rounded]
    if np.count_nonzero(fine == 0) > max(2, 0.1 * np.count_nonzero(fine > 0)):
        layout = replace(layout, tick=float(forward.min()) if layout.digits else usual)
    grain = grain_of(times, steps, layout)
    period = usual
    if grain.any():
        period = steps[(steps >= 0) & (steps <= (1 + OFF) * np.maximum(usual, grain))].mean()
    layout = replace(layout, period=period)
    if (jumped := jumps(times, steps, layout)).any():
        layout = _with_jitter(layout, steps[(steps >= 0) & (grain <= _COARSE * period)])
    for _ in range(3 if layout.jitter else 1):
        jumped = jumps(times, steps, layout) if layout.jitter else jumped
        if (kept := steps[np.isfinite(steps) & ~jumped]).any():
            scatter = float(f"{np.quantile(np.abs(kept - kept.mean()), 0.99):.3g}")
            layout = replace(layout, period=float(f"{kept.mean():.6g}"), scatter=scatter)
    return layout


def median_step(steps: Array) -> float:
    """Return the median step forward in time, or 0 if there is none."""
    forward = steps[steps > 0]
    return float(np.median(forward)) if forward.size else 0.0


def uneven_ticks(steps: Array, tick: float) -> bool:
    """Return whether a coarse clock has many more rows at some ticks than at others."""
    starts = np.flatnonzero(steps != 0)
    single = np.abs(steps[starts] / tick - 1) <= OFF
    rows = np.diff(starts)[single[:-1] & single[1:]]  # a gap cuts the ticks beside it short
    if len(rows) < NEIGHBOURS:
        return False
    few, many = np.quantile(rows, (0.1, 0.97))
    return bool(many - few > 2 and many > 2.5 * few and np.mean(rows > few + 1) > 0.05)


def likely_period(steps: Array) -> float | None:
    """Suggest a period for uneven rows: that of a timer behind them, or else a long step."""
    steps = steps[steps > 0]
    if not (usual := np.sort(steps)[: 1 + int(0.99 * len(steps))]).size:
        return None
    # Events add rows just after a timer's, which is then the one that ends a long step.
    long = steps > np.quantile(usual, 0.5, weights=usual, method="inverted_cdf") / 2
    spans = np.diff(np.cumsum(steps)[long], prepend=0)
    period = np.quantile(spans, 0.5, method="lower")
    if np.mean(np.abs(spans / period - 1) < 0.005) < 0.4:
        period = max(np.quantile(usual, 0.75), usual.mean())
    return float(f"{period:.3g}")


def _digits(times: Array) -> int | None:
    """Return the significant digits that the times were printed with, if they are few."""
    sample = times[np.isfinite(times)][:: 1 + len(times) // 997].tolist()
    return next((n for n in range(1, 9) if all(float(f"{t:.{n}g}") == t for t in sample)), None)


def grain_of(times: Array, steps: Array, layout: Layout) -> Array:
    """Return the least step that the clock can show at each row."""
    grain = np.full(len(times), layout.tick or 0.0)
    if layout.digits is None:
        return grain
    size = np.fmax(np.fmax(np.abs(times), np.abs(times - steps)), 1e-300)
    place = np.floor(np.log10(size) + 1e-9) + 1 - layout.digits
    return np.asarray(np.maximum(grain, 10**place))


def _with_jitter(layout: Layout, steps: Array) -> Layout:
    """Set the jitter if the stamps scatter around an even grid, with errors that do not add up."""
    if len(steps) < 2 * NEIGHBOURS or not steps.any():
        return layout
    usual = np.median(steps[steps > 0])
    steps = steps[steps < 6 * usual]
    spans = np.convolve(steps, np.ones(16), "valid")
    middle = np.quantile(spans, 0.5, method="lower")
    errors = np.abs(spans - middle)
    period = float(spans[errors <= 1.01 * usual].mean() / 16)
    scatter = float(np.minimum(np.abs(steps - period), period).mean())
    even = np.median(errors) < 2.3 * scatter
    least = np.quantile(steps[steps > 0], 0.2, method="lower")
    single, double = (np.abs(steps / least - count) < 0.2 for count in (1, 2))
    doubled = single.mean() > 0.4 and double.mean() > 0.02 and np.mean(steps < 0.8 * least) < 0.02
    ratios = steps / (layout.period or usual)
    if doubled or ratios[np.abs(ratios - 1) > OFF].min(initial=2) > 1.6:
        # These are lost samples, unless they keep a strict rhythm in the last decimal place.
        beats = np.diff(np.flatnonzero(double))
        place = np.log10(least)
        decimal = place < -0.5 and abs(place - round(place)) < 1e-3
        even = decimal and len(beats) > 4 and np.ptp(np.quantile(beats, (0.1, 0.9))) <= 2
    if even and 0.06 * period < scatter and period < 1.55 * usual:
        return replace(layout, period=period, jitter=3 * scatter)
    return layout


def jumps(times: Array, steps: Array, layout: Layout) -> Mask:
    """Mark the rows that do not follow the row before by one sample. NaN steps are no jumps."""
    if layout.period is None:
        return steps < 0
    grain = grain_of(times, steps, layout)
    excess = steps / layout.period - 1
    coarse = grain > (_COARSE if layout.jitter else 1.05) * layout.period
    off = np.where(coarse, steps > (1 + OFF) * grain, np.abs(excess) > OFF)
    if layout.jitter:
        certain = (steps < 0) | np.where(coarse, off, excess > NEIGHBOURS)
        cuts = certain | coarse | np.isnan(steps)
        return certain | _lasting_shifts(excess, cuts, layout.jitter / layout.period)
    if off.any():  # a late stamp is no gap if the steps next to it make up for it
        near = np.convolve(off, np.ones(3))[1:-1] > 0
        group = np.cumsum(~near)
        total = np.bincount(group, np.where(steps < 0, np.inf, np.nan_to_num(excess)) * near)
        off &= coarse | (np.abs(total[group]) > 0.3)
    return np.asarray(off | (steps < 0))


def _lasting_shifts(excess: Array, cuts: Mask, jitter: float) -> Mask:
    """Mark the steps after which the stamps stay later, or earlier, than those before them.

    This is change-point detection on the cumulative delay, between the means of the `NEIGHBOURS`
    rows on either side.
    """
    delay = np.cumsum(np.where(cuts, 0, excess))
    sums = np.append(0, np.cumsum(delay))
    gaps = np.zeros(len(delay), dtype=bool)
    rows = np.flatnonzero(~cuts[1:]) + 1
    for reach in (*[NEIGHBOURS] * 8, 0):  # clearest first, since a gap also shifts its neighbours
        edges = np.concatenate([[0], np.flatnonzero(cuts | gaps), [len(delay)]])
        piece = np.searchsorted(edges, rows, "right")
        first = np.maximum(edges[piece - 1], rows - NEIGHBOURS)
        end = np.minimum(edges[piece], rows + NEIGHBOURS)
        mean_before = (sums[rows] - sums[first]) / (rows - first)
        mean_after = (sums[end] - sums[rows]) / (end - rows)
        shift = mean_after - mean_before
        least = OFF + 0.7 * jitter / np.sqrt(np.minimum(end - rows, rows - first))
        # A stamp can be late, but hardly early. So a few late ones at the start show nothing,
        # and the earliest on each side are the truest.
        moved = (shift > least) | ((shift < -least) & (rows - first > 5))
        at, first, end, shift = (part[moved] for part in (rows, first, end, shift))
        before = latest = delay[at - 1]
        after = delay[at]
        for lag in range(1, NEIGHBOURS if at.size else 0):
            earlier = delay[np.maximum(at - 1 - lag, first)]
            before = np.minimum(before, earlier)
            latest = np.maximum(latest, earlier)
            after = np.minimum(after, delay[np.minimum(at + lag, end - 1)])
        if not (shifted := (after - before) * np.sign(shift) > OFF).any():
            break
        score = np.full(len(delay) + 2 * reach, -np.inf)
        edge = np.where(shift > 0, after - delay[at - 1], before - delay[at])
        edge = np.where(after > latest, NEIGHBOURS + after - latest, edge)  # a clean break
        at = at[shifted]
        edge = edge[shifted]
        score[at + reach] = edge
        gaps[at[edge >= sliding_window_view(score, 2 * reach + 1).max(axis=1)[at]]] = True
        rows = rows[~gaps[rows]]
    return gaps


def are_bursts(times: Array, counts: Array) -> bool:
    """Return whether rows with consecutive `counts` come unevenly, but at a steady mean rate."""
    follows = ~skips(counts, np.nan)[1:]
    steps = np.diff(times)
    if len(steps) != len(follows):
        return False
    steps = steps[follows & (steps >= 0)]
    if len(steps) < max(3 * _SPAN, 0.9 * len(follows)) or not (period := mean_step(steps)):
        return False
    spans = np.convolve(steps, np.ones(_SPAN), "valid") / _SPAN
    uneven = np.abs(steps / period - 1) > 0.45
    steady = np.abs(spans / period - 1) < 0.35
    return bool(uneven.mean() > 0.02 and steady.mean() > 0.85)


def mean_step(steps: Array) -> float:
    """Return the mean step without pauses, which is the period of messages in bursts."""
    steps = steps[steps >= 0]
    if len(steps) < _SPAN:
        return float(steps.mean()) if len(steps) else 0.0
    usual = np.median(np.convolve(steps, np.ones(_SPAN), "valid")) / _SPAN
    return float(steps[~pauses(steps, usual)].mean()) if usual else 0.0


def wander(steps: Array, period: float) -> float:
    """Return how far the times stray from an even grid within a few bursts."""
    excess = steps[(steps >= 0) & ~pauses(steps, period)] - period
    strays = np.abs(np.convolve(excess, np.ones(3 * _SPAN), "valid"))
    return float(np.clip(np.quantile(strays, 0.99), period, 2 * _PAUSE * period))


def skips(counts: Array, before: float) -> Mask:
    """Mark the rows that do not follow the count `before` them. A full counter restarts at 0."""
    previous = np.append(before, counts[:-1])
    wraps = (counts == 0) & np.isin(previous, (2**8 - 1, 2**16 - 1, 2**32 - 1))
    return np.asarray((counts != previous + 1) & ~wraps)


def pauses(steps: Array, period: float) -> Mask:
    """Mark the steps that go back, or that are too long for the next burst to make up for."""
    excess = np.nan_to_num(steps / period - 1)
    paused = steps < 0
    for row in np.flatnonzero(excess > _PAUSE):
        paused[row] = np.cumsum(excess[row : row + 2 * _SPAN]).min() > _PAUSE
    return np.asarray(paused)
