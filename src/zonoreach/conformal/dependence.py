"""What scores are worth where they are not independent, or not alike over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Indices

_LEVELS = (0.5, 0.9)  # quantiles whose crossings show slow change, and rare bursts
_SIGNIFICANCE = 0.005  # this share of healthy sets of runs loses its proof; less would miss more
_STRETCHES = 5


def independent_cases(scores: Array) -> int:
    """Return the effective sample size of the scores of consecutive windows, (count, steps).

    One upset spoils the windows that predict across it and about as many that start from it. Slow
    changes tie even more of them together, which their autocorrelation shows.
    """
    count, steps = scores.shape
    worst = np.where(np.isnan(scores), np.inf, scores).max(axis=1)
    spans = [2.0 * steps]
    for level in _LEVELS:
        spans.append(correlation_time(worst > np.quantile(worst, level, method="lower")))
    return max(int(count / max(spans)), 1)


def correlation_time(series: np.ndarray) -> float:
    """Return the integrated autocorrelation time: how many values count as one independent."""
    centred = series - series.mean()
    if not centred.any():
        return 1.0
    spectrum = np.fft.rfft(centred, 2 * len(centred))
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(centred)]
    # Every variance of a sum of neighbours is a lower bound, up to chance. Sums over up to a fifth
    # of the series show slow changes that the first lags hide.
    sums = np.cumsum(covariance / covariance[0])[: max(len(centred) // _STRETCHES, 1)]
    return float(2 * sums.max() - 1)


@dataclass(frozen=True, eq=False)
class Trend:
    """Errors whose size follows the order in which the runs were recorded."""

    runs: Indices  # in that order
    sizes: Array  # of each one's errors

    @classmethod
    def find(cls, runs: Indices, sizes: Array) -> Trend | None:
        """Return the trend, if Spearman's rank test shows one. It assumes only exchangeability."""
        from scipy.stats import spearmanr

        if np.ptp(sizes) > 0 and spearmanr(runs, sizes).pvalue < _SIGNIFICANCE:
            return cls(runs, np.maximum(sizes, 1e-6 * np.median(sizes) + 1e-300))
        return None

    @property
    def growth(self) -> float:
        """The size of the newest run's errors over that of the oldest."""
        return float(np.exp(self._slope * np.ptp(self.runs)))

    def factors(self, runs: Indices) -> Array:
        """Return factors, of at least 1, that make these runs' errors as large as the newest's.

        A steady change shows best in the slope, and a late one in the newest fifth.
        """
        steady = np.exp(self._slope * (self.runs[-1] - runs))
        places = [part.mean() for part in np.array_split(self.runs, _STRETCHES)]
        levels = [part.mean() for part in np.array_split(self.sizes, _STRETCHES)]
        late = levels[-1] / np.interp(runs, places, levels)
        return np.asarray(np.maximum(np.maximum(steady, late), 1.0))

    @property
    def _slope(self) -> float:
        return float(np.polyfit(self.runs, np.log(self.sizes), 1)[0])
