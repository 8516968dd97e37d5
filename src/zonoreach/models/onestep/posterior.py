"""Draw a log's plausible models, by Bayesian regression of the kept model's one-step residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.onestep.departures import Departures
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.plausible import MOST_FITTED, Plausible
from zonoreach.models.onestep.schedule import load_periods, shared_periods
from zonoreach.models.onestep.series import Series
from zonoreach.models.onestep.table import Table
from zonoreach.models.protocols import Dynamics
from zonoreach.models.ridge import JITTER

FILTERING = 8  # rows read one by one. Fewer cannot filter a sensor, which biases a fit in a loop
_MODELS = 48  # more make a band steadier, and a replay slower
_PROBED = 12  # of them are tested for stability. More find a rarer fault, and take longer
_BLOCKS = 10  # of the log. More show the spread better, and miss slower errors
# The prior deviation of a steady gain that the model lacks, over that of its own. More allows for
# a larger hidden mode, and widens the long plans of every plant without one.
_HIDDEN_GAIN = 0.3
_CERTAIN = 1e6  # a ridge for each row, which no data overcome
_NUDGE, _FAR = 0.1, 1.0  # standard deviations: a slope is taken over the first, so far past an end


def plausible_models(folds: Folds, dynamics: Dynamics) -> Plausible:
    """Around `dynamics`, from the rows of `folds`."""
    series, order = folds.series, folds.shape.order
    rows = series.starts(order, 1)
    rows = rows[evenly(len(rows), MOST_FITTED)]
    departures = Departures.of(series, order, _recent_values(folds), folds.lags)

    def drawn(periods: tuple[float, ...]) -> Plausible:
        table = Table.of(folds, dynamics, departures, rows, periods)
        return _posterior(folds, dynamics, departures, rows, table)

    plausible = drawn(shared_periods(series, rows, order))
    # A model predicts a daily load by a swing of its own, which a kick would stir as if the loop
    # were unstable. So the models that test stability are fitted without that load.
    if loads := tuple(set(load_periods(series)) - set(plausible.periods)):
        return replace(plausible, probes=drawn(plausible.periods + loads).probes)
    return plausible


def _posterior(
    folds: Folds, dynamics: Dynamics, departures: Departures, rows: Indices, table: Table
) -> Plausible:
    series, order = folds.series, folds.shape.order
    features, residuals = table.features, table.residuals

    ridges = _ridges(folds, departures, series.changes(rows), residuals) + JITTER * len(rows)
    prior_mean = np.zeros((len(ridges), series.n_y))
    if table.without_terms:  # the kept prediction gets the weight -1 for sure, which cancels it
        prior_mean[departures.prediction] = -np.eye(series.n_y)
        ridges[departures.prediction] = _CERTAIN * len(rows)
    root = np.linalg.cholesky(features.T @ features + np.diag(ridges)).T
    whitener = np.triu(np.linalg.inv(root))
    white = features @ whitener
    mean = root @ prior_mean + white.T @ (residuals - features @ prior_mean)

    rng, ends = np.random.default_rng(0), departures.columns["ends"]
    draws = _draws(white, residuals - white @ mean, rng)
    slopes = _slopes_at_ends(dynamics, departures, series, rows, order)
    slopes += _bends_at_ends(departures, whitener @ mean)
    draws[:, ends] = root[ends, ends] @ (rng.normal(size=(_MODELS, len(slopes), 1)) * slopes)

    probed = mean + draws[:_PROBED]
    probed[:, departures.columns["slow"]] = 0
    parts = whitener, mean, draws, whitener @ probed, np.zeros(0), table.periods
    plausible = Plausible(dynamics, departures, table.play, *parts)
    stateless, state = np.hsplit(features[rng.integers(len(rows), size=_MODELS)], [ends.stop])
    return replace(plausible, surprises=state - stateless @ plausible.expected_state)


def _ridges(folds: Folds, departures: Departures, changes: Array, residuals: Array) -> Array:
    """The prior of each feature, as the residuals' variance over that of its weight."""
    n_y, columns = departures.n_y, departures.columns
    noise = np.square(residuals).mean(axis=0) + 1e-18

    def ridge(variance: Array | float) -> float:
        return float(np.exp(np.log(noise / (variance + 1e-18)).mean()))

    # An input may well push an output as far as that usually moves in a step.
    ridges = np.full(columns["slow"].stop, ridge(np.square(changes).mean(axis=0)))
    ridges[columns["weights"]] = 0
    ridges[departures.prediction] = ridge(1.0)
    # What acts on a steady state is measured against the push of the model's own steady levels.
    steady = ridge(np.square(_HIDDEN_GAIN * _steady_weights(folds)).max(axis=0))
    ridges[columns["slow"]] = steady
    order, channels = folds.shape.order, folds.series.channels
    of_outputs = (departures.places % channels < n_y) & (departures.places < order * channels)
    ridges[columns["curve"].start : columns["ends"].stop][of_outputs] = steady
    return ridges


def _draws(white: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """About zero, (models, features, n_y), from whitened features and what their fit leaves.

    Their covariance is the mean of two estimates. The posterior's is steady, but takes the
    residuals as independent. The cluster-robust one over blocks of the log (CR2, by Bell and
    McCaffrey) allows for errors that last, but has few directions.
    """
    size, n_y = white.shape[1], residuals.shape[1]
    freedom = max(len(white) - np.square(white).sum(), 1)
    variances, axes = np.linalg.eigh(residuals.T @ residuals / freedom)
    independent = rng.normal(size=(_MODELS, size, n_y)) @ (axes * np.sqrt(variances.clip(0))).T

    pulls = []  # of each block on the fit, scaled up by what the fit has taken from its residuals
    for block in np.array_split(np.arange(len(white)), _BLOCKS):
        leverages, axes = np.linalg.eigh(white[block].T @ white[block])
        left = np.sqrt(np.maximum(1 - leverages, JITTER**0.5))
        pulls.append(axes / left @ (axes.T @ (white[block].T @ residuals[block])))
    weights = rng.normal(size=(_MODELS, _BLOCKS))
    draws = (independent + np.tensordot(weights, pulls, 1)) / np.sqrt(2)
    return np.asarray(draws - draws.mean(axis=0))


def _slopes_at_ends(
    dynamics: Dynamics, departures: Departures, series: Series, rows: Indices, order: int
) -> Array:
    """How far each slope may be off past each end of the log, (ends, n_y).

    Nonlinear terms are clipped there, or fade, while the plant may go on as it was going. So it is
    the slope at that end, less the slope that is left far outside. A linear model has none.
    """
    slopes = np.zeros((departures.ends, series.n_y))
    if dynamics.linear:
        return slopes
    regressors = series.regressors(rows, order)
    channels = np.append(np.tile(range(series.channels), order), range(series.n_y, series.channels))
    for end, entry in enumerate(departures.places[len(departures.places) - departures.ends :]):
        side = 1 if end % 2 else -1  # each value has its lower end, and then its upper one
        level = side * regressors[:, entry]
        at_end = regressors[level >= np.quantile(level, 0.99)]
        at_end, outward = at_end[evenly(len(at_end), _MODELS)], side * (channels == channels[entry])
        inside, outside = (
            dynamics(place) - dynamics(place - _NUDGE * outward)
            for place in (at_end, at_end + _FAR * outward)
        )
        slopes[end] = np.sqrt(np.square(inside - outside).mean(axis=0)) / _NUDGE
    return slopes


def _bends_at_ends(departures: Departures, weights: Array) -> Array:
    """The same for a bend that the kept model lacks, and may go on: that at the last knot."""
    curve, ends = departures.columns["curve"], departures.columns["ends"]
    inner, outer = np.split(departures.places, [curve.stop - curve.start])
    bends = np.zeros((ends.stop - ends.start, departures.n_y))
    for index, entry in enumerate(outer[::2]):
        if (own := inner == entry).any():
            at_knots = np.diff(weights[curve][own], axis=0, prepend=0)
            bends[2 * index : 2 * index + 2] = np.abs(at_knots[[0, -1]])
    return bends


def _steady_weights(folds: Folds) -> Array:
    """How the linear model pushes for a steady level of each channel, (channels, n_y)."""
    weights, n_y, channels = folds.linear[-1].weights, folds.shape.n_y, folds.series.channels
    by_row = np.insert(weights, folds.shape.order * channels, np.zeros((n_y, 1)), axis=0)
    return np.asarray(by_row.reshape(-1, channels, n_y).sum(axis=0))


def _recent_values(folds: Folds) -> Array:
    """An orthonormal basis of the values that a plausible model reads.

    It is richer than the kept model: a log that cannot tell two models apart must not pick one.
    """
    series, order = folds.series, folds.shape.order
    dense = min(FILTERING, max(folds.search.rows // (8 * series.channels), 1))
    # An output's level is left out only if it could not pull the output back within the whole log.
    drifted = 3 * np.sqrt(folds.search.noise(folds.lags) * len(series.values))
    sure = drifted < series.values[:, : series.n_y].std(axis=0)
    free = tuple(map(bool, np.array(folds.lags.free) & (sure | (folds.turns > 0))))
    bases = [Lags(dense, order, d, free).basis(order)[0] for d in folds.structure.delay_options]
    axes, values, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
    return np.asarray(axes[:, values > 1e-9])
