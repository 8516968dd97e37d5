"""What repeats in a log: a daily load, or a timetable that the inputs follow.

Both may keep the same clock, as people do in a room that is heated on a timer. The response to the
timetable then cannot be told from the load, and only the moves beside it show the plant.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.models.onestep.departures import TIME_CONSTANTS, running_means
from zonoreach.models.onestep.series import Series
from zonoreach.models.ridge import Moments, gram_matrix

_LEAST_PERIODS = 5  # in one stretch. Fewer would find more timetables, and some that are chance
# The autocorrelation one period on, which is about the timetable's share of an input's variance.
_WEAKEST = 0.3  # under this it may be chance
_EXACT = 0.995  # over this no move is left beside the timetable, as in a repeated experiment
_REACTION = 4  # rows that a controller reads. More would also predict a timetable of short period
_MOST_ROWS = 200_000  # of that stretch. More find a longer period, and take longer
_ROWS_A_PHASE = 10  # at least. Fewer follow a sharp load better, and take more noise for it
_SHIFTS = 12  # of a timetable. More meet a load's edges better, and blunt the test for a faint one
_CHANCE = 1e-4  # the test's level. More finds a fainter load, and widens more logs without one


def shared_periods(series: Series, rows: Indices, order: int) -> tuple[float, ...]:
    """Return the inputs' periods, in rows, that the errors of a linear model share.

    They do if the timetable explains them beside the inputs themselves (Mundlak's test). Then the
    timetable seems to act otherwise than the moves beside it. It is tried at shifts over a whole
    period, since a heater may start before the people arrive.
    """
    from scipy.special import chdtrc

    shared = []
    for period in _input_periods(series):
        if not _follows_the_clock(series, rows, order, period):
            continue
        regressors = series.regressors(rows, order)
        ages = np.unique(1 + np.arange(_SHIFTS) * round(period) // _SHIFTS)
        inputs = np.hstack([series.values[(rows - age).clip(0), series.n_y :] for age in ages])
        timetable = inputs - without_schedule(inputs, series, rows, period)
        moments = Moments.of(gram_matrix(regressors, timetable, series.changes(rows)))
        size = regressors.shape[1]
        only_regressors = np.eye(size + timetable.shape[1])[:, :size]
        without = moments.of_features(only_regressors).residual_variance(series.n_y)
        gain = np.log(without / moments.residual_variance(series.n_y)).max()
        if chdtrc(inputs.shape[1], len(rows) * gain + inputs.shape[1]) < _CHANCE:
            shared.append(period)
    return tuple(shared)


def without_schedule(table: Array, series: Series, rows: Indices, period: float) -> Array:
    """Subtract from the `table` of these rows its mean at each phase. The overall means stay."""
    count = min(round(period), len(rows) // _ROWS_A_PHASE + 1)  # of phases
    before = series.before[rows]
    phases = np.round(before % period / period * count).astype(int) % count
    # Each stretch has a clock of its own, and one that is too short has none.
    timed = before + series.after[rows] >= _LEAST_PERIODS * period
    labels = np.where(timed, (rows - before) * count + phases, -1)
    groups = np.unique(labels, return_inverse=True)[1]
    sums = np.zeros((groups.max() + 1, table.shape[1]))
    np.add.at(sums, groups, table)
    return np.asarray(table - (sums / np.bincount(groups)[:, None])[groups] + table.mean(axis=0))


def load_periods(series: Series) -> tuple[float, ...]:
    """Return the periods of the inputs, and of what they leave of the outputs, such as a day."""
    outputs, inputs = np.hsplit(_longest_stretch(series), [series.n_y])
    if any(strength >= _EXACT for strength, _ in _repeats(inputs)):
        return ()  # then everything repeats
    means = [running_means(inputs, constant) for constant in TIME_CONSTANTS]
    features = np.column_stack([np.ones(len(inputs)), inputs, *means])
    repeats = _repeats(np.hstack([_residuals(features, outputs), inputs]))
    return _distinct(period for strength, period in repeats if strength > _WEAKEST)


def _follows_the_clock(series: Series, rows: Indices, order: int, period: float) -> bool:
    """Return whether an input's innovations repeat. A controller's answers to a load do not."""
    recent = series.windows(rows, min(order, _REACTION), 1).reshape(len(rows), -1)
    earlier, inputs = np.hsplit(recent, [recent.shape[1] - series.n_u])
    innovations = _residuals(earlier, inputs)
    aperiodic = without_schedule(innovations, series, rows, period)
    return bool((aperiodic.var(axis=0) < (1 - _WEAKEST) * innovations.var(axis=0)).any())


def _residuals(features: Array, targets: Array) -> Array:
    weights = np.linalg.lstsq(features.T @ features, features.T @ targets)[0]
    return np.asarray(targets - features @ weights)


def _input_periods(series: Series) -> tuple[float, ...]:
    repeats = _repeats(_longest_stretch(series)[:, series.n_y :])
    return _distinct(period for strength, period in repeats if _WEAKEST < strength < _EXACT)


def _distinct(periods: Iterable[float]) -> tuple[float, ...]:
    return tuple({round(period): period for period in periods}.values())


def _longest_stretch(series: Series) -> Array:
    first = int(series.after.argmax())
    return series.values[first : first + min(series.after[first], _MOST_ROWS)]


def _repeats(signals: Array) -> list[tuple[float, float]]:
    """Return `_repeat` of each column's autocorrelation."""
    rows = len(signals)
    power = np.square(np.abs(np.fft.rfft(signals - signals.mean(axis=0), 2 * rows, axis=0)))
    covariances = np.fft.irfft(power, axis=0)[:rows].T / np.arange(rows, 0, -1)
    return [_repeat(covariance / (covariance[0] + 1e-300)) for covariance in covariances]


def _repeat(correlation: Array) -> tuple[float, float]:
    """Return how clearly a signal with this autocorrelation repeats, and after how many rows."""
    lags = np.arange(len(correlation) // _LEAST_PERIODS + 1)
    fallen = np.minimum.accumulate(correlation[lags]) < 0  # a slow signal resembles its near past
    if not fallen.any():
        return 0.0, 0.0
    # Multiples of the period peak as high, so the first peak that comes near the highest counts.
    peaks = np.where(fallen, correlation[lags], 0)
    near = int(np.argmax(peaks >= peaks.max() - _WEAKEST / 2))
    period = float(near + peaks[near : near + near // 2 + 1].argmax())
    # Peaks ever further on give the fraction of a row, and show that the first was no chance.
    multiple = 1
    heights = []
    while period and (multiple + 0.25) * period < len(correlation) * 2 / 3:
        start = round((multiple - 0.25) * period)
        peak = start + int(correlation[start : round((multiple + 0.25) * period) + 1].argmax())
        period = peak / multiple
        multiple *= 2
        heights.append(correlation[peak])
    return float(min(heights, default=0.0)), period
