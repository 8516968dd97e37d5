"""Messages that are made at a steady rate, and stamped when they arrive, several at a time.

Their times cannot show whether one is lost, but the sender's counter can.
"""

import re

import numpy as np

from zonoreach.arrays import Array, Mask

# Not "record", "point" or "index": a logger that numbers its own rows never misses one.
COUNTER = re.compile(
    r"(header|msg|message)?seq(uence)?(no|nr|num|number|id|count)?|counter"
    r"|(msg|message|packet|frame)(id|no|nr|num|number|cnt|count|counter)"
)
_SPAN = 16  # rows over which the bursts even out
_PAUSE = 4  # periods by which the messages may stay late. More, and the sender has paused


def are_bursts(times: Array, counts: Array) -> bool:
    """Whether rows that `counts` shows to be consecutive come unevenly, but at a steady rate."""
    follows, steps = ~skips(counts, np.nan)[1:], np.diff(times)
    steps = steps[follows & (steps >= 0)] if len(steps) == len(follows) else steps[:0]
    if len(steps) < max(3 * _SPAN, 0.9 * len(follows)) or not (period := mean_step(steps)):
        return False
    spans = np.convolve(steps, np.ones(_SPAN), "valid") / _SPAN
    uneven, steady = np.abs(steps / period - 1) > 0.45, np.abs(spans / period - 1) < 0.35
    return bool(uneven.mean() > 0.02 and steady.mean() > 0.85)


def mean_step(steps: Array) -> float:
    """The period, which pauses must not lengthen."""
    steps = steps[steps >= 0]
    if len(steps) < _SPAN:
        return float(steps.mean()) if len(steps) else 0.0
    usual = np.median(np.convolve(steps, np.ones(_SPAN), "valid")) / _SPAN
    return float(steps[~pauses(steps, usual)].mean()) if usual else 0.0


def wander(steps: Array, period: float) -> float:
    """How far the times stray from an even grid within some bursts."""
    excess = steps[(steps >= 0) & ~pauses(steps, period)] - period
    strays = np.abs(np.convolve(excess, np.ones(3 * _SPAN), "valid"))
    return float(np.clip(np.quantile(strays, 0.99), period, 2 * _PAUSE * period))


def skips(counts: Array, before: float) -> Mask:
    """Which rows do not follow the count `before` them. A full counter starts again at 0."""
    previous = np.append(before, counts[:-1])
    wraps = (counts == 0) & np.isin(previous, (2**8 - 1, 2**16 - 1, 2**32 - 1))
    return np.asarray((counts != previous + 1) & ~wraps)


def pauses(steps: Array, period: float) -> Mask:
    """The steps that go back, or that are so long that the next burst does not make up for them."""
    excess = np.nan_to_num(steps / period - 1)
    paused = steps < 0
    for row in np.flatnonzero(excess > _PAUSE):
        paused[row] = np.cumsum(excess[row : row + 2 * _SPAN]).min() > _PAUSE
    return np.asarray(paused)
