"""Whether the inputs of a log react to its outputs, as under a controller or an operator."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.data import Runs
from zonoreach.data.parts import Part
from zonoreach.models.onestep.series import Series, Units

_LAGS = 4
_MOST_ROWS = 20_000
_MOST_STRETCHES = 100  # that are tested singly. More find a fainter reaction, and take longer
_SIGNIFICANT = 20.0  # over twice its degrees of freedom, a likelihood ratio that is no chance
_LEAST_SHARE = 0.01  # of an input's unexplained variance; a weaker reaction changes no run much
_FOLLOWS = np.log(100)  # the outputs explain all but 1% of that. More would trust mere rounding


def loop_shown(stated: str, rows: Part, feedthrough: bool) -> str:
    """Return data.loop as `stated`, but "closed" for "auto" if the inputs react to the outputs."""
    return "closed" if stated == "auto" and reacts(rows.recordings(), feedthrough) else stated


def reacts(stretches: Sequence[Runs], feedthrough: bool) -> bool:
    """Return whether the outputs tell more of some input than earlier inputs do (Granger's test).

    It is made for all stretches together, and for each with a controller of its own: opposite
    reactions, as of heating and cooling, would cancel. Inputs that repeat a long pattern can pass
    for a reaction. That costs a proof, and no safety.
    """
    for pooled, by_stretch in _tests(stretches, feedthrough):
        for tests in filter(None, (pooled, by_stretch)):
            gains, rows, freedom = np.array(tests).T
            if gains @ rows > _SIGNIFICANT + 2 * freedom.sum() and gains.mean() > _LEAST_SHARE:
                return True
    return False


def unexcited(stretches: Sequence[Runs], feedthrough: bool) -> tuple[bool, bool]:
    """Return whether some input only follows the outputs: by one law, and by one a stretch."""

    def follows(tests: list[_Test]) -> bool:
        return bool(tests) and bool(np.quantile([test.gain for test in tests], 0.25) > _FOLLOWS)

    each_input = list(_tests(stretches, feedthrough))
    by_one_law = any(follows(pooled) for pooled, _ in each_input)
    return by_one_law, by_one_law or any(follows(by_stretch) for _, by_stretch in each_input)


class _Test(NamedTuple):
    gain: float  # what the outputs take off the logarithm of an input's unexplained variance
    rows: int  # less the weights that were fitted
    freedom: int  # the weights on the outputs


def _tests(
    stretches: Sequence[Runs], feedthrough: bool
) -> Iterator[tuple[list[_Test], list[_Test]]]:
    """Yield for each input the test of all rows, and those of single stretches.

    A test with too few rows is left out.
    """
    series = Series.of(stretches, Units.fit(stretches))
    lags = max(min(_LAGS, int(np.median(series.before))), 1)
    starts = series.starts(lags, 1)
    for channel in range(series.n_y, series.channels):
        hazard = _hazard(series, channel)
        rows = starts[~np.isnan(hazard[starts])]
        by_stretch = np.split(rows, 1 + np.flatnonzero(np.diff(rows - series.before[rows])))
        picked = evenly(len(by_stretch), _MOST_STRETCHES if len(by_stretch) > 1 else 0)
        test = partial(_test, series, channel, lags, hazard, feedthrough)
        pooled = test(rows)
        singles = [test(by_stretch[index]) for index in picked]
        yield [pooled] if pooled else [], [single for single in singles if single]


def _test(
    series: Series, channel: int, lags: int, hazard: Array, feedthrough: bool, rows: Indices
) -> _Test | None:
    """Test one input on these rows. Return None if they are too few."""
    n_y = series.n_y
    rows = rows[evenly(len(rows), _MOST_ROWS)]
    count = len(rows)
    if count <= 2 * (lags + 2) * series.channels:
        return None
    windows = series.windows(rows, lags, 1)
    value = windows[:, -1, channel]
    due = hazard[rows]
    inputs = windows[:, :-1, n_y:].reshape(count, -1)
    earlier = np.column_stack([np.ones(count), inputs, due, due * windows[:, -2, channel]])
    # With feedthrough, the outputs of an input's own row are its effect.
    outputs = windows[:, : -1 if feedthrough else None, :n_y].reshape(count, -1)
    with_outputs = np.hstack([earlier, outputs])
    gain = np.log(_residual_variance(value, earlier) / _residual_variance(value, with_outputs))
    return _Test(float(gain), count - with_outputs.shape[1], outputs.shape[1])


def _hazard(series: Series, channel: int) -> Array:
    """Return for each row how often the input changes, once held for as long as it now has been.

    An input that steps by a timetable is due when the outputs have settled, which is no reaction.
    The hazard is NaN up to the first change in each stretch.
    """
    values = series.values[:, channel]
    rows = np.arange(len(values))
    changed = np.append(False, np.diff(values) != 0) & (series.before > 0)
    latest = np.maximum.accumulate(np.where(changed, rows, -1))
    age = rows - np.append(-1, latest[:-1])
    dated = age <= series.before  # the last change lies within the stretch
    counts = np.bincount(age[dated], minlength=age.max() + 1)
    shares = np.bincount(age[dated], changed[dated], len(counts)) / np.maximum(counts, 1)
    return np.asarray(np.where(dated, shares[age], np.nan))


def _residual_variance(values: Array, features: Array) -> float:
    residuals = values - features @ np.linalg.lstsq(features, values)[0]
    return float(np.square(residuals).mean() + 1e-14)
