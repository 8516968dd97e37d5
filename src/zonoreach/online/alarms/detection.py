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
_STEPS, _SHIFTS, _BURSTS = (1, 2, 4, 8, 16), (4, 8, 16, 32, 64, WINDOW), (8, 32, WINDOW)
_NORMAL = 1e6  # degrees of freedom at which Student's t is the normal distribution
_FREEDOMS = np.array([1.0, 2, 3, 4, 6, 10, 20])
_HEAVIER = 3.0  # in log likelihood: what heavy tails must gain. Less makes more alarms late
_MOST_ROWS = 20_000  # held-out errors that set the thresholds. More are surer, and slower


@dataclass(frozen=True, eq=False)
class Detector:
    """For one output, whose errors are in standard deviations."""

    freedom: float  # of the Student's t that healthy errors follow
    scale: float
    filters: Array  # (WINDOW, tests), oldest row first. The last ones read squares
    usual: Array  # (tests,): the mean of each statistic
    thresholds: Array  # (tests,): how far it may pass that

    @classmethod
    def fit(cls, healthy: Array, sensor_step: Array, false_alarms: float) -> Detector:
        """`sensor_step` holds the errors that follow a step of the sensor, (WINDOW,)."""
        healthy = healthy[-_MOST_ROWS:]
        freedom, scale = _student(healthy)
        shapes = [sensor_step[:rows] for rows in _STEPS] + [np.ones(n) for n in _SHIFTS + _BURSTS]
        filters = np.column_stack([np.pad(shape, (WINDOW - len(shape), 0)) for shape in shapes])

        scores = _normal_scores(healthy, freedom, scale)
        windows = sliding_window_view(np.resize(scores, len(scores) + WINDOW - 1), WINDOW)
        logged = _statistics(windows, filters)
        usual = logged.mean(axis=0)
        usual[: -len(_BURSTS)] = 0
        deviations = np.sqrt(np.square(logged - usual).mean(axis=0))

        # Each kind of fault gets a third of the rate. The tests for a step all but coincide, and
        # the others share theirs out.
        counts = [len(_STEPS), len(_SHIFTS), len(_BURSTS)]
        rate = false_alarms / 3 / np.repeat([1, *counts[1:]], counts)

        # A log holds few separate long windows, so their deviation takes Student's quantile.
        lengths = np.square(np.abs(filters).sum(axis=0)) / np.square(filters).sum(axis=0)
        if_normal = -stdtrit(np.maximum(len(healthy) / lengths, 1), rate / 2) * deviations

        # Errors also come in bursts. Gumbel's law extends the peaks that the log has shown.
        peaks = np.maximum.reduceat(logged - usual, range(0, len(logged), WINDOW))
        rarity = (-np.log(rate * WINDOW) - np.euler_gamma) * np.sqrt(6) / np.pi
        if_bursts = peaks.mean(axis=0) + rarity * peaks.std(axis=0)
        return cls(freedom, scale, filters, usual, np.maximum(if_normal, if_bursts) + 1e-12)

    def excess(self, errors: Array) -> float:
        """The largest statistic over its threshold, from the last WINDOW errors."""
        scores = _normal_scores(errors, self.freedom, self.scale)
        return float(((_statistics(scores, self.filters) - self.usual) / self.thresholds).max())


def _statistics(scores: Array, filters: Array) -> Array:
    """The cube root makes a sum of squares about normal (Wilson and Hilferty)."""
    of_means, of_squares = np.split(filters, [-len(_BURSTS)], axis=1)
    parts = np.abs(scores @ of_means), np.cbrt(np.square(scores) @ of_squares)
    return np.concatenate(parts, axis=-1)


def _normal_scores(errors: Array, freedom: float, scale: float) -> Array:
    """The standard normal values that are as rare as these errors."""
    tails = np.maximum(stdtr(freedom, -np.abs(errors) / scale), 1e-300)
    return np.asarray(-np.sign(errors) * ndtri(tails))


def _student(errors: Array) -> tuple[float, float]:
    """The degrees of freedom and the scale of Student's t, by expectation-maximisation."""
    freedoms, squares = np.append(_FREEDOMS, _NORMAL), np.square(errors)[:, None] + 1e-12
    variances = np.ones(len(freedoms))
    for _ in range(20):
        variances = (squares * (freedoms + 1) / (freedoms + squares / variances)).mean(axis=0)
    heights = gammaln((freedoms + 1) / 2) - gammaln(freedoms / 2) - np.log(freedoms * variances) / 2
    falls = (freedoms + 1) / 2 * np.log1p(squares / variances / freedoms)
    likelihoods = (heights - falls).sum(axis=0) - _HEAVIER * (freedoms < _NORMAL)
    best = likelihoods.argmax()
    return float(freedoms[best]), float(np.sqrt(variances[best]))
