"""Whether an output's errors have changed: a window-limited generalised likelihood ratio test.

It is Willsky and Jones's. Each test is a matched filter for a fault that began some rows ago: a
step in the sensor, a shift of the errors' mean, or a rise of their variance. A log's errors are
neither white nor normal, so each filter is scaled by what it gives on held-out ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammaln, ndtri, stdtr, stdtrit

from zonoreach.arrays import Array

WINDOW = 128  # rows. More find a smaller drift, and keep an alarm on for longer after its fault
# How many rows ago each kind of fault may have begun. More tests each need a higher threshold.
_STEPS = (1, 2, 4, 8, 16)
_SHIFTS = (4, 8, 16, 32, 64, WINDOW)
_BURSTS = (8, 32, WINDOW)
_NORMAL = 1e6  # degrees of freedom at which Student's t is the normal distribution
_FREEDOMS = np.array([1.0, 2, 3, 4, 6, 10, 20])
_HEAVIER = 3.0  # in log likelihood: what heavy tails must gain. Less makes more alarms late
_MOST_ROWS = 20_000  # held-out errors that set the thresholds. More are surer, and slower


@dataclass(frozen=True, eq=False)
class Detector:
    """The tests of one output, whose errors are given in standard deviations."""

    freedom: float  # of the Student's t that healthy errors follow
    scale: float
    filters: Array  # (WINDOW, tests), oldest row first. The last ones read squares
    means: Array  # (tests,): the mean of each statistic
    thresholds: Array  # (tests,): how far it may pass that

    @classmethod
    def fit(cls, healthy: Array, sensor_step: Array, false_alarms: float) -> Detector:
        """Set the thresholds from `healthy` errors, for this rate of false alarms a row.

        `sensor_step` holds the errors that follow a unit step of the sensor, (WINDOW,).
        """
        healthy = healthy[-_MOST_ROWS:]
        freedom, scale = _fit_student(healthy)
        shapes = [sensor_step[:rows] for rows in _STEPS] + [np.ones(n) for n in _SHIFTS + _BURSTS]
        filters = np.column_stack([np.pad(shape, (WINDOW - len(shape), 0)) for shape in shapes])

        scores = _normal_scores(healthy, freedom, scale)
        windows = sliding_window_view(np.resize(scores, len(scores) + WINDOW - 1), WINDOW)
        statistics = _statistics(windows, filters)
        means = statistics.mean(axis=0)
        means[: -len(_BURSTS)] = 0
        deviations = np.sqrt(np.square(statistics - means).mean(axis=0))

        # Each kind of fault gets a third of the rate. The tests for a step all but coincide, and
        # the others share theirs out.
        counts = [len(_STEPS), len(_SHIFTS), len(_BURSTS)]
        rate = false_alarms / 3 / np.repeat([1, *counts[1:]], counts)

        # A log holds few separate long windows, so their deviation takes Student's quantile.
        lengths = np.square(np.abs(filters).sum(axis=0)) / np.square(filters).sum(axis=0)
        student_thresholds = -stdtrit(np.maximum(len(healthy) / lengths, 1), rate / 2) * deviations

        # Errors also come in bursts. Gumbel's law extends the peaks that the log has shown.
        peaks = np.maximum.reduceat(statistics - means, range(0, len(statistics), WINDOW))
        gumbel_quantile = (-np.log(rate * WINDOW) - np.euler_gamma) * np.sqrt(6) / np.pi
        gumbel_thresholds = peaks.mean(axis=0) + gumbel_quantile * peaks.std(axis=0)
        thresholds = np.maximum(student_thresholds, gumbel_thresholds) + 1e-12
        return cls(freedom, scale, filters, means, thresholds)

    def excess(self, errors: Array) -> float:
        """Return the largest statistic over its threshold, from the last WINDOW errors."""
        scores = _normal_scores(errors, self.freedom, self.scale)
        return float(((_statistics(scores, self.filters) - self.means) / self.thresholds).max())


def _statistics(scores: Array, filters: Array) -> Array:
    """Apply the filters. A cube root makes a sum of squares about normal (Wilson-Hilferty)."""
    of_means, of_squares = np.split(filters, [-len(_BURSTS)], axis=1)
    parts = np.abs(scores @ of_means), np.cbrt(np.square(scores) @ of_squares)
    return np.concatenate(parts, axis=-1)


def _normal_scores(errors: Array, freedom: float, scale: float) -> Array:
    """Return the standard normal values that are as rare as these errors."""
    tails = np.maximum(stdtr(freedom, -np.abs(errors) / scale), 1e-300)
    return np.asarray(-np.sign(errors) * ndtri(tails))


def _fit_student(errors: Array) -> tuple[float, float]:
    """Fit the scale of Student's t by expectation-maximisation, and choose its freedom."""
    freedoms = np.append(_FREEDOMS, _NORMAL)
    squares = np.square(errors)[:, None] + 1e-12
    variances = np.ones(len(freedoms))
    for _ in range(20):
        variances = (squares * (freedoms + 1) / (freedoms + squares / variances)).mean(axis=0)
    log_gammas = gammaln((freedoms + 1) / 2) - gammaln(freedoms / 2)
    log_peaks = log_gammas - np.log(freedoms * variances) / 2
    log_decays = (freedoms + 1) / 2 * np.log1p(squares / variances / freedoms)
    likelihoods = (log_peaks - log_decays).sum(axis=0) - _HEAVIER * (freedoms < _NORMAL)
    best = likelihoods.argmax()
    return float(freedoms[best]), float(np.sqrt(variances[best]))
