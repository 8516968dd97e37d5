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
    """A nonlinear ARX model: y[k] - y[k-1] = bias + x @ weights + Σ terms(x) at the regressor x.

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
        """Enclose the changes over a set of regressors, whose generators stay first."""
        center = regressors.center @ self.weights + self.bias
        generators = self.weights.T @ regressors.generators
        remainder = np.zeros_like(center)
        for terms in self.terms:
            assert isinstance(terms, Terms)
            part, radius = terms.enclose(regressors)
            center = center + part.center
            generators = generators + part.generators
            remainder += radius
        if self.terms:
            generators = np.hstack([generators, np.diag(remainder)])
        return Zonotope(center, generators)

    def blended(self, other: Narx, share: float) -> Narx:
        """Return (1 - share) · self + share · other."""
        terms = []
        for model, weight in ((self, 1 - share), (other, share)):
            if weight:
                terms += [replace(term, weights=weight * term.weights) for term in model.terms]
        bias = (1 - share) * self.bias + share * other.bias
        return Narx(bias, (1 - share) * self.weights + share * other.weights, tuple(terms))

    @classmethod
    def stacked(cls, models: Sequence[Narx]) -> Narx:
        """Stack models. Each one's terms get the weight zero in all the others."""
        terms = [
            term.weighted(np.multiply.outer(one_hot, term.weights))
            for model, one_hot in zip(models, np.eye(len(models)), strict=True)
            for term in model.terms
        ]
        biases = np.array([model.bias for model in models])
        weights = np.array([model.weights for model in models])
        return cls(biases[:, None], weights, tuple(terms))

    def unstacked(self) -> tuple[Narx, ...]:
        """Split a stack into its models, each with only the terms that it uses."""
        models = []
        for index, (bias, weights) in enumerate(zip(self.bias, self.weights, strict=True)):
            used = (terms for terms in self.terms if terms.weights[index].any())
            models.append(Narx(bias[0], weights, tuple(t.weighted(t.weights[index]) for t in used)))
        return tuple(models)


def roll_out(step: Callable[[Array], Array], history: Array, plan: Array) -> Array:
    """Simulate the outputs (..., horizon, n_y) after a history (..., order, channels).

    `step` maps regressors to the outputs' changes, and `plan` is (..., horizon, n_u).
    """
    order, channels = history.shape[-2:]
    n_y = channels - plan.shape[-1]
    past = [history.reshape(*history.shape[:-2], order * channels)]
    outputs = history[..., -1, :n_y]
    path = []
    for index in range(plan.shape[-2]):
        inputs = plan[..., index, :]
        regressors = np.concatenate([*past, inputs], axis=-1)
        outputs = outputs + step(regressors)
        past = [regressors[..., channels : order * channels], outputs, inputs]
        path.append(outputs)
    return np.stack(path, axis=-2)


def roll_out_sets(dynamics: Dynamics, rows: Zonotope, order: int, n_y: int) -> Zonotope:
    """Enclose the rollouts from a set of windows, by affine arithmetic.

    `rows` is (order + horizon, channels), and all rows share their generators. The outputs after
    the first `order` rows are not read. The result, (horizon, n_y), keeps those generators first.
    """
    steps = rows.shape[0] - order
    count = rows.count
    remainders = 0 if dynamics.linear else steps * n_y  # nonlinear terms add n_y generators a step
    centers = rows.center.copy()
    generators = rows.padded(count + remainders).generators.copy()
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
    """Return the logged less the simulated outputs, (count, horizon, n_y).

    `windows` is (count, order + horizon, channels). A rollout that overflows has errors of ±1e30.
    """
    chunks = np.split(windows, range(CHUNK, len(windows), CHUNK))
    paths = [roll_out(step, chunk[:, :order], chunk[:, order:, n_y:]) for chunk in chunks]
    errors = np.nan_to_num(windows[:, order:, :n_y] - np.concatenate(paths), nan=1e30)
    return np.asarray(errors.clip(-1e30, 1e30))


def log_error(errors: Array) -> Array:
    """Return each step's log RMS error, as a mean over the outputs, from (count, steps, n_y)."""
    return np.asarray(np.log(np.square(errors).mean(axis=0) + 1e-14).mean(axis=-1) / 2)
