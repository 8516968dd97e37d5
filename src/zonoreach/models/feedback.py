"""Whether the inputs of a log react to its outputs, as under a controller or an operator."""

from collections.abc import Sequence

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data import Runs
from zonoreach.data.parts import Part
from zonoreach.models.onestep.series import Series, Units

_LAGS = 4
_MOST_ROWS = 20_000
_SIGNIFICANT = 20.0  # over twice its degrees of freedom, a likelihood ratio that is no chance
_LEAST_SHARE = 0.01  # of an input's unexplained variance; a weaker reaction changes no run much


def loop_shown(stated: str, rows: Part, feedthrough: bool) -> str:
    """What the user has said as data.loop; or else closed, if the inputs react to the outputs."""
    return "closed" if stated == "auto" and reacts(rows.recordings(), feedthrough) else stated


def reacts(stretches: Sequence[Runs], feedthrough: bool) -> bool:
    """Granger's test: do the outputs tell more of some input than the earlier inputs do?

    Inputs that repeat a long pattern can pass for a reaction. That costs a proof, and no safety.
    """
    series = Series.of(stretches, Units.fit(stretches))
    lags, n_y = min(_LAGS, int(np.median(series.before))), series.n_y
    for channel in range(n_y, series.channels):
        hazard = _hazard(series, channel)
        rows = series.starts(max(lags, 1), 1)
        rows = rows[~np.isnan(hazard[rows])]
        rows = rows[evenly(len(rows), _MOST_ROWS)]
        windows, count = series.windows(rows, max(lags, 1), 1), len(rows)
        if count <= 2 * (lags + 2) * series.channels:
            continue
        value, due = windows[:, -1, channel], hazard[rows]
        inputs = windows[:, :-1, n_y:].reshape(count, -1)
        earlier = np.column_stack([np.ones(count), inputs, due, due * windows[:, -2, channel]])
        # With feedthrough, the outputs of an input's own row are its effect.
        outputs = windows[:, : -1 if feedthrough else None, :n_y].reshape(count, -1)
        both = np.hstack([earlier, outputs])
        gain = np.log(_unexplained(value, earlier) / _unexplained(value, both))
        statistic = (count - both.shape[1]) * gain
        if statistic > _SIGNIFICANT + 2 * outputs.shape[1] and gain > _LEAST_SHARE:
            return True
    return False


def _hazard(series: Series, channel: int) -> Array:
    """For each row, how often the input changes once it has been held as long as it has now.

    An input that steps by a timetable is due when the outputs have settled, which is no reaction.
    The hazard is NaN up to the first change in each stretch.
    """
    values, rows = series.values[:, channel], np.arange(len(series.values))
    changed = np.append(False, np.diff(values) != 0) & (series.before > 0)
    latest = np.maximum.accumulate(np.where(changed, rows, -1))
    age = rows - np.append(-1, latest[:-1])
    known = age <= series.before
    counts = np.bincount(age[known], minlength=age.max() + 1)
    shares = np.bincount(age[known], changed[known], len(counts)) / np.maximum(counts, 1)
    return np.asarray(np.where(known, shares[age], np.nan))


def _unexplained(values: Array, known: Array) -> float:
    left = values - known @ np.linalg.lstsq(known, values)[0]
    return float(np.square(left).mean() + 1e-14)
