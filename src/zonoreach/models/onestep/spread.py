"""How large the errors are at each step, from the history alone.

Under feedback the later inputs react to the very errors that are to be predicted. Widths that read
them would look sharp on the log, and be too narrow for a plan.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.models.onestep.dynamics import Stepper
from zonoreach.models.onestep.series import BLOCKS

_RECENT, _SHORT = 20, 3  # the rows over which unrest is measured
_LOG_RANGE = (-0.5, 2.0)  # a calm history narrows a set little: the plan may end the calm
_RIDGE = 0.1
_STRENGTHS = (1.0, 1.5)
_WORTH = 0.98  # the share of the constant widths that varying ones must get under
_LEAST = 1e-9  # standard deviations


@dataclass(frozen=True, eq=False)
class Unrest:
    """Mean sizes of a history's recent changes and surprises, on a logarithmic scale."""

    forms: Array  # (entries of the last rows, forms)
    offsets: Array
    pooling: Array  # (forms, features)
    floor: Array  # (features,)

    @classmethod
    def fit(cls, history: Array, short: Stepper, n_y: int) -> Unrest:
        """`short` is a linear model of two lags, whose errors within a history are surprises."""
        rows, channels = min(history.shape[1], _RECENT), history.shape[2]
        size = rows * channels
        unit = np.eye(size).reshape(rows, channels, size)
        changes = unit[1:] - unit[:-1]
        groups: list[tuple[Array, Array]]
        groups = [(changes[-_SHORT:], np.zeros(channels)), (changes, np.zeros(channels))]
        if rows > _SHORT:
            read = np.concatenate([unit[:-2], unit[1:-1], unit[2:, n_y:]], axis=1)
            surprises = changes[1:, :n_y] - short.weights[-read.shape[1] :].T @ read
            groups += [(part, -short.bias) for part in (surprises, surprises.mean(axis=0)[None])]
        from scipy.linalg import block_diag

        found = cls(
            np.concatenate([part.reshape(-1, size) for part, _ in groups]).T,
            np.concatenate([np.tile(offset, len(part)) for part, offset in groups]),
            block_diag(*(np.tile(np.eye(len(o)), (len(p), 1)) / max(len(p), 1) for p, o in groups)),
            np.zeros(1),
        )
        return replace(found, floor=0.2 * found._sizes(history).mean(axis=0) + _LEAST)

    def __call__(self, history: Array) -> Array:
        return as_array(np.log(self._sizes(history) + self.floor))

    def _sizes(self, history: Array) -> Array:
        rows = history[..., -_RECENT:, :].reshape(*history.shape[:-2], len(self.forms))
        return as_array(np.abs(rows @ self.forms + self.offsets) @ self.pooling)


@dataclass(frozen=True, eq=False)
class Spread:
    """The standardised size of the errors, (..., horizon, n_y)."""

    typical: Array  # (horizon, n_y)
    unrest: Unrest | None = None  # None: the same after every history
    middle: Array = field(default_factory=lambda: np.zeros(0))  # (features,)
    slopes: Array = field(default_factory=lambda: np.zeros(0))  # (features, horizon * n_y)

    def __call__(self, history: Array) -> Array:
        if self.unrest is None:
            return self.typical
        logs = (self.unrest(history) - self.middle) @ self.slopes
        factors = np.exp(np.minimum(np.maximum(logs, _LOG_RANGE[0]), _LOG_RANGE[1]))
        return as_array(self.typical * factors.reshape(*history.shape[:-2], *self.typical.shape))


def fit_spread(
    history: Array, errors: Array, unrest: Unrest | None, delta: float
) -> tuple[Spread, Array]:
    """The spread of held-out `errors`, and each error's size by a fit to the other blocks.

    Both are scaled so that about 1 - δ of the errors lie within their size at each step. They
    vary with the `unrest` only if that pays on the held-out blocks.
    """
    blocks = np.arange(len(errors)) * BLOCKS // len(errors)
    options = []
    for strength in (0.0, *(_STRENGTHS if unrest else ())):
        chosen, sizes = unrest if strength else None, np.empty_like(errors)
        for own in blocks == np.unique(blocks)[:, None]:
            sizes[own] = _fit(history[~own], errors[~own], chosen, strength)(history[own])
        scale = np.quantile(np.abs(errors / sizes).max(axis=-1), 1 - delta, axis=0)
        scale = np.maximum(scale, 1e-3)[:, None]
        width = np.exp(np.log((sizes * scale).mean(axis=0)).mean())
        options.append((width / (_WORTH if strength else 1), strength, chosen, sizes, scale))
    _, strength, chosen, sizes, scale = min(options, key=lambda option: option[0])
    spread = _fit(history, errors, chosen, strength)
    return replace(spread, typical=spread.typical * scale), sizes * scale


def _fit(history: Array, errors: Array, unrest: Unrest | None, strength: float) -> Spread:
    spread = Spread(np.ones(errors.shape[1:]))
    if unrest is not None:
        features = unrest(history)
        middle, unit = features.mean(axis=0), features.std(axis=0) + 1e-3
        rows = (features - middle) / unit
        logs = np.log(np.abs(errors) / (np.abs(errors).mean(axis=0) + _LEAST) + 0.5)
        system = rows.T @ rows + _RIDGE * len(rows) * np.eye(len(unit))
        slopes = np.linalg.solve(system, rows.T @ logs.reshape(len(rows), -1))
        spread = Spread(spread.typical, unrest, middle, strength * slopes / unit[:, None])
    typical = np.sqrt(np.square(errors / spread(history)).mean(axis=0)) + _LEAST
    return replace(spread, typical=typical)
