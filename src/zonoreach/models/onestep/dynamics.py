"""The one-step model, and its rollout over a plan. Everything here is standardised."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices, as_array


@dataclass(frozen=True, eq=False)
class Terms:
    """Products of three factors. A factor is a linear form of the regressor, clipped to a range.

    Clipping keeps a product from running away outside the log, and makes hinges and the constant.
    """

    forms: Array  # (regressor size, factors)
    phases: Array  # (waves,): the last factors are the sines of their forms plus these
    lower: Array  # (factors,)
    upper: Array
    products: Indices  # (3, terms)
    weights: Array  # (terms, n_y)

    def values(self, regressors: Array) -> Array:
        factors = regressors @ self.forms
        if waves := len(self.phases):
            sines = np.sin(factors[..., -waves:] + self.phases)
            factors = np.concatenate([factors[..., :-waves], sines], axis=-1)
        factors = np.minimum(np.maximum(factors, self.lower), self.upper)
        first, second, third = self.products
        return as_array(factors[..., first] * factors[..., second] * factors[..., third])

    def weighted(self, weights: Array) -> Terms:
        """With these weights, and without the terms and factors that they leave unused."""
        used = weights.any(axis=1)
        waves = np.arange(len(self.lower) - len(self.phases), len(self.lower))
        kept = np.union1d(self.products[:, used], waves)
        products = np.searchsorted(kept, self.products[:, used])
        ends = self.lower[kept], self.upper[kept]
        return Terms(self.forms[:, kept], self.phases, *ends, products, weights[used])


@dataclass(frozen=True, eq=False)
class Stepper:
    """The outputs' next change, from the last rows and the inputs of the next row."""

    bias: Array  # (n_y,)
    weights: Array  # (order * channels + n_u, n_y)
    terms: tuple[Terms, ...] = ()

    def __call__(self, regressors: Array) -> Array:
        change = regressors @ self.weights + self.bias
        for terms in self.terms:
            change = change + terms.values(regressors) @ terms.weights
        return as_array(change)

    def blended(self, other: Stepper, share: float) -> Stepper:
        """The mean of two models, with `share` for the other one."""
        parts = [(model, s) for model, s in ((self, 1 - share), (other, share)) if s]
        return Stepper(
            np.sum([s * model.bias for model, s in parts], axis=0),
            np.sum([s * model.weights for model, s in parts], axis=0),
            tuple(replace(t, weights=s * t.weights) for model, s in parts for t in model.terms),
        )


def roll_out(step: Callable[[Array], Array], history: Array, plan: Array) -> Array:
    """The outputs (..., horizon, n_y) after rows (..., order, channels), under the plan."""
    order, channels = history.shape[-2:]
    n_y = channels - plan.shape[-1]
    past = history.reshape(*history.shape[:-2], order * channels)
    outputs, path = history[..., -1, :n_y], []
    for index in range(plan.shape[-2]):
        inputs = plan[..., index, :]
        outputs = outputs + step(np.concatenate([past, inputs], axis=-1))
        past = np.concatenate([past[..., channels:], outputs, inputs], axis=-1)
        path.append(outputs)
    return np.stack(path, axis=-2)


@np.errstate(over="ignore", invalid="ignore")  # an unstable model loses by its errors
def rolled_errors(step: Callable[[Array], Array], windows: Array, order: int, n_y: int) -> Array:
    """The outputs of windows (count, order + horizon, channels), less the rolled-out ones."""
    path = roll_out(step, windows[:, :order], windows[:, order:, n_y:])
    errors = np.nan_to_num(windows[:, order:, :n_y] - path, nan=1e30)
    return np.asarray(errors.clip(-1e30, 1e30))


def log_error(errors: Array) -> Array:
    """The logarithm of the RMS error at each step, as a mean over the outputs."""
    return np.asarray(np.log(np.square(errors).mean(axis=0) + 1e-14).mean(axis=-1) / 2)
