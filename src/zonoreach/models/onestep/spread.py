"""How large the errors are at each step, from the history alone.

Under feedback the later inputs react to the very errors that are to be predicted. Widths that read
them would look sharp on the log, and be too narrow for a plan.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import CLEAR, simplest
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.ridge import solve_ridge
from zonoreach.sets import Zonotope

# The rows over which volatility is measured. More are steadier, and notice a burst later.
_RECENT = 20  # stored predictors rely on this
_SHORT = 3
_LOG_RANGE = (-0.5, 2.0)  # a calm history narrows a set little: the plan may end the calm
_RIDGE = 0.1  # more keeps chance out of the widths, and makes them follow the history less
_LEAST = 1e-9  # standard deviations: it keeps an exact fit from dividing by zero, and widens no set


@dataclass(frozen=True, eq=False)
class Volatility:
    """Mean sizes of a history's recent changes and one-step errors, on a logarithmic scale."""

    forms: Array  # (entries of the last rows, forms)
    offsets: Array
    pooling: Array  # (forms, features)
    floor: Array  # (features,)

    @classmethod
    def fit(cls, history: Array, short: Narx, n_y: int) -> Volatility:
        """Build the features for histories (count, order, channels).

        They are the mean absolute changes over a few rows and over all, and the mean absolute and
        absolute mean one-step error of `short`, a linear model of two lags.
        """
        from scipy.linalg import block_diag

        rows = min(history.shape[1], _RECENT)
        channels = history.shape[2]
        size = rows * channels
        entries = np.eye(size).reshape(rows, channels, size)
        changes = entries[1:] - entries[:-1]
        # Each group has forms (rows, signals, size) and offsets (signals,). Its rows are pooled.
        groups: list[tuple[Array, Array]]
        groups = [(changes[-_SHORT:], np.zeros(channels)), (changes, np.zeros(channels))]
        if rows > _SHORT:
            regressors = np.concatenate([entries[:-2], entries[1:-1], entries[2:, n_y:]], axis=1)
            errors = changes[1:, :n_y] - short.weights[-regressors.shape[1] :].T @ regressors
            groups += [(errors, -short.bias), (errors.mean(axis=0)[None], -short.bias)]
        means = [
            np.tile(np.eye(len(offsets)), (len(forms), 1)) / max(len(forms), 1)
            for forms, offsets in groups
        ]
        volatility = cls(
            forms=np.concatenate([forms.reshape(-1, size) for forms, _ in groups]).T,
            offsets=np.concatenate([np.tile(offsets, len(forms)) for forms, offsets in groups]),
            pooling=block_diag(*means),
            floor=np.zeros(1),
        )
        return replace(volatility, floor=0.2 * volatility._sizes(history).mean(axis=0) + _LEAST)

    def __call__(self, history: Array) -> Array:
        return as_array(np.log(self._sizes(history) + self.floor))

    def bounds(self, history: Zonotope) -> tuple[Array, Array]:
        """Return the least and the largest features over rows that share their generators."""
        recent = history[-_RECENT:]
        middle = np.abs(recent.center.ravel() @ self.forms + self.offsets)
        moves = recent.generators.reshape(len(self.forms), recent.count)
        reach = np.abs(self.forms.T @ moves).sum(axis=1)
        least = np.maximum(middle - reach, 0) @ self.pooling
        largest = (middle + reach) @ self.pooling
        return np.log(least + self.floor), np.log(largest + self.floor)

    def _sizes(self, history: Array) -> Array:
        rows = history[..., -_RECENT:, :].reshape(*history.shape[:-2], len(self.forms))
        return as_array(np.abs(rows @ self.forms + self.offsets) @ self.pooling)


@dataclass(frozen=True, eq=False)
class Spread:
    """The standardised size of the errors: typical · exp((features - middle) @ slopes), clipped."""

    typical: Array  # (horizon, n_y)
    volatility: Volatility | None = None  # None: the same after every history
    middle: Array = field(default_factory=lambda: np.zeros(0))  # (features,)
    slopes: Array = field(default_factory=lambda: np.zeros(0))  # (features, horizon * n_y)

    @property
    def varies(self) -> bool:
        return self.volatility is not None

    def __call__(self, history: Array) -> Array:
        if self.volatility is None:
            return self.typical
        return self.at(self.volatility(history))

    def at(self, features: Array) -> Array:
        """Return the sizes (..., horizon, n_y) after histories with these volatility features."""
        if self.volatility is None:
            return np.broadcast_to(self.typical, (*features.shape[:-1], *self.typical.shape))
        return self._sized((features - self.middle) @ self.slopes)

    def largest(self, history: Zonotope) -> Array:
        """Bound the sizes over one history with ranges, whose rows share their generators."""
        if self.volatility is None:
            return self.typical
        least, largest = self.volatility.bounds(history)
        features = np.where(self.slopes > 0, largest[:, None], least[:, None])
        return self._sized(((features - self.middle[:, None]) * self.slopes).sum(axis=0))

    def _sized(self, logs: Array) -> Array:
        factors = np.exp(np.minimum(np.maximum(logs, _LOG_RANGE[0]), _LOG_RANGE[1]))
        return as_array(self.typical * factors.reshape(*logs.shape[:-1], *self.typical.shape))


def fit_spread(
    history: Array, errors: Array, volatility: Volatility | None, delta: float
) -> tuple[Spread, Array]:
    """Fit a spread to held-out `errors`, and size each error by a fit to the other blocks.

    Both are scaled so that about 1 - δ of the errors lie within their size at each step. They
    vary with the `volatility` only if that pays on the held-out blocks.
    """
    options = [_scaled_spread(history, errors, None, delta)]
    if volatility is not None:
        options.append(_scaled_spread(history, errors, volatility, delta))
    log_widths = [np.log(sizes.mean(axis=0)).mean() for _, sizes in options]
    return options[simplest(log_widths, CLEAR)]


def _scaled_spread(
    history: Array, errors: Array, volatility: Volatility | None, delta: float
) -> tuple[Spread, Array]:
    """Do as `fit_spread`, but follow a given `volatility` whether or not that pays."""
    features = np.zeros((len(errors), 0)) if volatility is None else volatility(history)
    blocks = np.arange(len(errors)) * BLOCKS // len(errors)
    sizes = np.empty_like(errors)
    for held_out in blocks == np.unique(blocks)[:, None]:
        fold = _regressed(features[~held_out], errors[~held_out], volatility)
        sizes[held_out] = fold.at(features[held_out])
    scale = np.quantile(np.abs(errors / sizes).max(axis=-1), 1 - delta, axis=0)
    scale = np.maximum(scale, 1e-3)[:, None]
    spread = _regressed(features, errors, volatility)
    return replace(spread, typical=spread.typical * scale), sizes * scale


def _regressed(features: Array, errors: Array, volatility: Volatility | None) -> Spread:
    """Fit the errors' log sizes to the features by ridge regression, and scale to their RMS."""
    spread = Spread(np.ones(errors.shape[1:]))
    if volatility is not None:
        middle, unit = features.mean(axis=0), features.std(axis=0) + 1e-3
        rows = (features - middle) / unit
        logs = np.log(np.abs(errors) / (np.abs(errors).mean(axis=0) + _LEAST) + 0.5)
        cross = rows.T @ logs.reshape(len(rows), -1)
        slopes = solve_ridge(rows.T @ rows, cross, np.full((1, 1), _RIDGE * len(rows)))[0]
        spread = Spread(spread.typical, volatility, middle, slopes / unit[:, None])
    typical = np.sqrt(np.square(errors / spread.at(features)).mean(axis=0))
    return replace(spread, typical=typical + _LEAST)
