"""One step of a log's plant, and its rollout over a plan. Everything here is standardised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.models.onestep.gaussian_process import GaussianProcess
from zonoreach.models.onestep.terms import Terms
from zonoreach.models.protocols import Dynamics
from zonoreach.sets import Zonotope

CHUNK = 512  # rollouts at once. More fall out of the processor's cache, and take twice as long


@dataclass(frozen=True, eq=False)
class Narx:
    """The outputs' next change: linear in the last rows and the next inputs, plus some terms.

    A stack of models has one more axis in front of its weights, and takes regressors
    (models, count, size).
    """

    bias: Array  # (n_y,)
    weights: Array  # (order * channels + n_u, n_y)
    terms: tuple[Terms | GaussianProcess, ...] = ()

    @property
    def linear(self) -> bool:
        return not self.terms

    @property
    def encloses(self) -> bool:
        return all(isinstance(terms, Terms) for terms in self.terms)

    def __call__(self, regressors: Array) -> Array:
        change = regressors @ self.weights + self.bias
        for terms in self.terms:
            change = change + terms(regressors)
        return as_array(change)

    def enclose(self, regressors: Zonotope) -> Zonotope:
        center = regressors.center @ self.weights + self.bias
        generators = self.weights.T @ regressors.generators
        remainder = np.zeros_like(center)
        for terms in self.terms:
            assert isinstance(terms, Terms)
            part, radius = terms.enclose(regressors)
            center, generators = center + part.center, generators + part.generators
            remainder += radius
        if self.terms:
            generators = np.hstack([generators, np.diag(remainder)])
        return Zonotope(center, generators)

    def blended(self, other: Narx, share: float) -> Narx:
        """The mean of two models, with `share` for the other one."""
        terms = []
        for model, weight in ((self, 1 - share), (other, share)):
            if weight:
                terms += [replace(own, weights=weight * own.weights) for own in model.terms]
        bias = (1 - share) * self.bias + share * other.bias
        return Narx(bias, (1 - share) * self.weights + share * other.weights, tuple(terms))

    @classmethod
    def stacked(cls, models: Sequence[Narx]) -> Narx:
        """The stack of models that share no term."""
        terms = [
            own.weighted(np.multiply.outer(only, own.weights))
            for model, only in zip(models, np.eye(len(models)), strict=True)
            for own in model.terms
        ]
        biases, weights = np.array([m.bias for m in models]), np.array([m.weights for m in models])
        return cls(biases[:, None], weights, tuple(terms))

    def unstacked(self) -> tuple[Narx, ...]:
        """A stack's models, each with the terms that it uses."""
        models = []
        for index, (bias, weights) in enumerate(zip(self.bias, self.weights, strict=True)):
            used = (terms for terms in self.terms if terms.weights[index].any())
            models.append(Narx(bias[0], weights, tuple(t.weighted(t.weights[index]) for t in used)))
        return tuple(models)


def roll_out(step: Callable[[Array], Array], history: Array, plan: Array) -> Array:
    """The outputs (..., horizon, n_y) after rows (..., order, channels), under the plan."""
    order, channels = history.shape[-2:]
    n_y = channels - plan.shape[-1]
    past = [history.reshape(*history.shape[:-2], order * channels)]
    outputs, path = history[..., -1, :n_y], []
    for index in range(plan.shape[-2]):
        inputs = plan[..., index, :]
        regressors = np.concatenate([*past, inputs], axis=-1)
        outputs = outputs + step(regressors)
        past = [regressors[..., channels : order * channels], outputs, inputs]
        path.append(outputs)
    return np.stack(path, axis=-2)


def roll_out_sets(dynamics: Dynamics, rows: Zonotope, order: int, n_y: int) -> Zonotope:
    """The same for ranges. `rows` is (order + horizon, channels), with generators that they share.

    The outputs after the first `order` rows are not read. The answer, (horizon, n_y), keeps those
    generators first.
    """
    steps, count = rows.shape[0] - order, rows.count
    centers = rows.center.copy()
    generators = rows.padded(count + steps * n_y * (not dynamics.linear)).generators.copy()
    past = order * rows.dim
    read = np.append(np.arange(past), past + np.arange(n_y, rows.dim))  # all but the new outputs
    for row in range(order, order + steps):
        window = slice(row - order, row + 1)
        moves = generators[window, :, :count].reshape(past + rows.dim, count)
        change = dynamics.enclose(Zonotope(centers[window].ravel()[read], moves[read]))
        count = change.count
        centers[row, :n_y] = centers[row - 1, :n_y] + change.center
        generators[row, :n_y, :count] = generators[row - 1, :n_y, :count] + change.generators
    return Zonotope(centers[order:, :n_y], generators[order:, :n_y])


@np.errstate(over="ignore", invalid="ignore")  # an unstable model loses by its errors
def rolled_errors(step: Callable[[Array], Array], windows: Array, order: int, n_y: int) -> Array:
    """The outputs of windows (count, order + horizon, channels), less the rolled-out ones."""
    parts = np.split(windows, range(CHUNK, len(windows), CHUNK))
    path = np.concatenate([roll_out(step, own[:, :order], own[:, order:, n_y:]) for own in parts])
    errors = np.nan_to_num(windows[:, order:, :n_y] - path, nan=1e30)
    return np.asarray(errors.clip(-1e30, 1e30))


def log_error(errors: Array) -> Array:
    """The logarithm of the RMS error at each step, as a mean over the outputs."""
    return np.asarray(np.log(np.square(errors).mean(axis=0) + 1e-14).mean(axis=-1) / 2)
