"""Draw a log's plausible models, by Bayesian regression of the kept model's one-step residuals.

Two things are settled before the regression: play in the actuators, and loads that keep to the
inputs' timetable. `_Table` holds the features and the residuals once both are allowed for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, evenly
from zonoreach.models.comparison import CLEAR, SLIGHT, clearly_better
from zonoreach.models.onestep.departures import Departures
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.plausible import MOST_FITTED, Plausible
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.schedule import load_periods, shared_periods, without_schedule
from zonoreach.models.onestep.series import Series
from zonoreach.models.protocols import Dynamics
from zonoreach.models.ridge import JITTER, Moments

FILTERING = 8  # rows read one by one. Fewer cannot filter a sensor, which biases a fit in a loop
_MODELS = 48  # more make a band steadier, and a replay slower
_PROBED = 12  # of them are tested for stability. More find a rarer fault, and take longer
_BLOCKS = 10  # of the log. More show the spread better, and miss slower errors
# The prior deviation of a steady gain that the model lacks, over that of its own. More allows for
# a larger hidden mode, and widens the long plans of every plant without one.
_UNMODELLED_GAIN = 0.3
_CERTAIN = 1e6  # a ridge for each row, which no data overcome
_NUDGE = 0.1  # standard deviations over which a slope is taken
_FAR = 1.0  # standard deviations to each side of an end of the log, where it is taken again
# On the widths of play, which the first search finds only roughly. More are finer, and slower.
_PLAY_FACTORS = np.geomspace(0.8, 1.9, 11)
_PLAY_ROWS = 8000  # in that search, shared among the inputs. More find slighter play, slowly
_PLAY_LAGS = 4  # rows that it reads one by one. More suit a fast plant, and take longer


def draw_plausible(folds: Folds, dynamics: Dynamics) -> Plausible:
    """Draw the plausible models around the kept model `dynamics`, from the rows of `folds`."""
    series, order = folds.series, folds.shape.order
    rows = series.sample_rows(order, MOST_FITTED)
    departures = Departures.of(series, order, _recent_values(folds), folds.lags)

    def drawn(periods: tuple[float, ...]) -> Plausible:
        table = _table(folds, dynamics, departures, rows, periods)
        return _posterior(folds, dynamics, departures, rows, table)

    plausible = drawn(shared_periods(series, rows, order))
    # A model predicts a daily load by a swing of its own, which a kick would stir as if the loop
    # were unstable. So the models that test stability are fitted without that load.
    if loads := tuple(set(load_periods(series)) - set(plausible.periods)):
        return replace(plausible, probes=drawn(plausible.periods + loads).probes)
    return plausible


@dataclass(frozen=True, eq=False)
class _Table:
    features: Array  # (rows, features), at the actuators' positions under `play`
    residuals: Array  # (rows, n_y)
    play: Play
    periods: tuple[float, ...]  # what repeats with these is taken out
    without_terms: bool = False  # the plausible models drop the kept model's prediction

    def log_error(self, count: int, prediction: slice) -> float:
        """Regress the changes on the first `count` features, and return the log RMS error."""
        changes = self.features[:, prediction] + self.residuals
        columns = np.hstack([self.features[:, :count], changes])
        variances = Moments.of(columns.T @ columns).residual_variance(changes.shape[1])
        return float(np.log(variances).mean() / 2)


def _table(
    folds: Folds,
    dynamics: Dynamics,
    departures: Departures,
    rows: Indices,
    periods: tuple[float, ...],
) -> _Table:
    """Find the actuators' play, and build the regression's table without what repeats.

    Nonlinear terms can mimic play or a timetable on the log, and then fail on a plan. So a linear
    model is tried with them first. If that fits as well as the kept model, its terms are dropped.
    """
    series, order = folds.series, folds.shape.order
    prediction = departures.prediction
    commanded = departures.table(dynamics, series, rows, order)
    sample = evenly(len(rows), _PLAY_ROWS // max(departures.n_u, 1))
    lags = Lags(min(_PLAY_LAGS, order), order, folds.lags.delays, folds.lags.free)

    def with_play(play: Play) -> _Table:
        features, residuals = commanded
        if play:
            features, residuals = departures.table(dynamics, play.applied(series), rows, order)
        for period in periods:
            features = without_schedule(features, series, rows, period)
            residuals = without_schedule(residuals, series, rows, period)
        return _Table(features, residuals, play, periods)

    def with_best_play(count: int) -> _Table:
        """Choose the play that adds most to the first `count` features, if any clearly does."""
        extra = commanded[0][sample][:, np.r_[0, prediction.start : count]]
        play = Play.fit(series, rows[sample], lags.basis(order)[0], extra)
        without = with_play(play.scaled(0.0))
        if not play:
            return without
        tables = (with_play(play.scaled(factor)) for factor in _PLAY_FACTORS)
        errors = np.array([table.log_error(count, prediction) for table in tables])
        if not clearly_better(without.log_error(count, prediction) - errors.min(), SLIGHT):
            return without
        # Few moves bracket a width, so of those that fit alike the widest is taken.
        widest = _PLAY_FACTORS[errors <= errors.min() + 1 / len(rows)].max()
        return with_play(play.scaled(widest))

    linear = with_best_play(prediction.start)
    if not (linear.play or periods):
        return linear
    kept_variance = np.square(folds.held_out_errors(folds.base, rows, 1)).mean(axis=0) + 1e-14
    gain = linear.log_error(prediction.start, prediction) - np.log(kept_variance).mean() / 2
    if clearly_better(gain, CLEAR):
        return with_best_play(prediction.stop)
    return replace(linear, without_terms=True)


def _posterior(
    folds: Folds, dynamics: Dynamics, departures: Departures, rows: Indices, table: _Table
) -> Plausible:
    """Fit residuals = features @ w under a normal prior, and draw w for each model.

    With the posterior precision RᵀR = XᵀX + diag(ridges), `mean` and `draws` are values of R w.
    """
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

    rng = np.random.default_rng(0)
    draws = _draws(white, residuals - white @ mean, rng)
    # The log is silent past its range, so those slopes are drawn from how it bends at its ends.
    ends = departures.columns["ends"]
    slopes = _slopes_at_ends(dynamics, departures, series, rows, order)
    slopes += _bends_at_ends(departures, whitener @ mean)
    draws[:, ends] = root[ends, ends] @ (rng.normal(size=(_MODELS, len(slopes), 1)) * slopes)

    probes = mean + draws[:_PROBED]
    probes[:, departures.columns["slow"]] = 0
    plausible = Plausible(
        dynamics,
        departures,
        table.play,
        whitener,
        mean,
        draws,
        probes=whitener @ probes,
        state_offsets=np.zeros(0),
        periods=table.periods,
    )
    stateless, state = np.hsplit(features[rng.integers(len(rows), size=_MODELS)], [ends.stop])
    return replace(plausible, state_offsets=state - stateless @ plausible.expected_state)


def _ridges(folds: Folds, departures: Departures, changes: Array, residuals: Array) -> Array:
    """Return each feature's ridge: the residuals' variance over its weight's prior variance."""
    n_y, columns = departures.n_y, departures.columns
    noise = np.square(residuals).mean(axis=0) + 1e-18

    def ridge(variance: Array | float) -> float:
        return float(np.exp(np.log(noise / (variance + 1e-18)).mean()))

    # An input may well push an output as far as that usually moves in a step.
    ridges = np.full(columns["slow"].stop, ridge(np.square(changes).mean(axis=0)))
    ridges[columns["weights"]] = 0
    ridges[departures.prediction] = ridge(1.0)
    # What acts on a steady state is measured against the push of the model's own steady levels.
    steady = ridge(np.square(_UNMODELLED_GAIN * _steady_weights(folds)).max(axis=0))
    ridges[columns["slow"]] = steady
    of_outputs = folds.series.entry_channels(folds.shape.order)[departures.places] < n_y
    ridges[columns["curve"].start : columns["ends"].stop][of_outputs] = steady
    return ridges


def _draws(white: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Draw centred weights, (models, features, n_y), from whitened features and their residuals.

    Their covariance is the mean of two estimates. The posterior's is steady, but takes the
    residuals as independent. The cluster-robust one over blocks of the log (CR2, by Bell and
    McCaffrey) allows for errors that last, but has few directions.
    """
    size, n_y = white.shape[1], residuals.shape[1]
    freedom = max(len(white) - np.square(white).sum(), 1)
    variances, axes = np.linalg.eigh(residuals.T @ residuals / freedom)
    independent = rng.normal(size=(_MODELS, size, n_y)) @ (axes * np.sqrt(variances.clip(0))).T

    influences = []  # of each block on the fit, scaled up by what the fit takes from its residuals
    for block in np.array_split(np.arange(len(white)), _BLOCKS):
        leverages, axes = np.linalg.eigh(white[block].T @ white[block])
        shrinkage = np.sqrt(np.maximum(1 - leverages, JITTER**0.5))
        influences.append(axes / shrinkage @ (axes.T @ (white[block].T @ residuals[block])))
    weights = rng.normal(size=(_MODELS, _BLOCKS))
    draws = (independent + np.tensordot(weights, influences, 1)) / np.sqrt(2)
    return np.asarray(draws - draws.mean(axis=0))


def _slopes_at_ends(
    dynamics: Dynamics, departures: Departures, series: Series, rows: Indices, order: int
) -> Array:
    """Return how far each slope may be off past each end of the log, (ends, n_y).

    Nonlinear terms are clipped there, or fade, while the plant may go on as it was going. So it is
    the slope that the model loses far outside, plus as much as its slope changed on the way to that
    end, for the curve may go on bending. A linear model has none.
    """
    slopes = np.zeros((departures.ends, series.n_y))
    if dynamics.linear:
        return slopes
    regressors = series.regressors(rows, order)
    channels = series.entry_channels(order)
    for end, entry in enumerate(departures.places[len(departures.places) - departures.ends :]):
        side = 1 if end % 2 else -1  # each value has its lower end, and then its upper one
        level = side * regressors[:, entry]
        at_end = regressors[level >= np.quantile(level, 0.99)]
        at_end = at_end[evenly(len(at_end), _MODELS)]
        outward = side * (channels == channels[entry])
        further_in, inside, outside = (
            (dynamics(point) - dynamics(point - _NUDGE * outward)) / _NUDGE
            for point in (at_end - _FAR * outward, at_end, at_end + _FAR * outward)
        )
        lost = np.abs(inside - outside) + np.abs(inside - further_in)
        slopes[end] = np.sqrt(np.square(lost).mean(axis=0))
    return slopes


def _bends_at_ends(departures: Departures, weights: Array) -> Array:
    """Return each change of slope at the outermost knots, which may go on past the log."""
    curve, ends = departures.columns["curve"], departures.columns["ends"]
    inner, outer = np.split(departures.places, [curve.stop - curve.start])
    bends = np.zeros((ends.stop - ends.start, departures.n_y))
    for index, entry in enumerate(outer[::2]):
        pieces = inner == entry
        if pieces.any():
            at_knots = np.diff(weights[curve][pieces], axis=0, prepend=0)
            bends[2 * index : 2 * index + 2] = np.abs(at_knots[[0, -1]])
    return bends


def _steady_weights(folds: Folds) -> Array:
    """Return the linear model's weights summed over the ages of each channel, (channels, n_y)."""
    weights = folds.linear[-1].weights
    n_y, channels = folds.series.n_y, folds.series.channels
    by_row = np.insert(weights, folds.shape.order * channels, np.zeros((n_y, 1)), axis=0)
    return np.asarray(by_row.reshape(-1, channels, n_y).sum(axis=0))


def _recent_values(folds: Folds) -> Array:
    """Return an orthonormal basis of the values that a plausible model reads.

    It is richer than the kept model: a log that cannot tell two models apart must not pick one.
    """
    series, order = folds.series, folds.shape.order
    dense = min(FILTERING, max(folds.search.rows // (8 * series.channels), 1))
    # An output's level is left out only if it could not pull the output back within the whole log.
    random_walk = 3 * np.sqrt(folds.search.noise(folds.lags) * len(series.values))
    surely_free = random_walk < series.values[:, : series.n_y].std(axis=0)
    free = tuple(map(bool, np.array(folds.lags.free) & (surely_free | (folds.turns > 0))))
    bases = [Lags(dense, order, d, free).basis(order)[0] for d in folds.structure.delay_options]
    axes, values, _ = np.linalg.svd(np.hstack(bases), full_matrices=False)
    return np.asarray(axes[:, values > 1e-9])
