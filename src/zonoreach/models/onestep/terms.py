"""The nonlinear terms of a one-step model: their values at points, and their range over a set."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.sets import Zonotope

_MOST_PAIRED = 100  # generators whose products are bounded in pairs. More are tighter, and slower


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
    weights: Array  # (terms, n_y), or (models, terms, n_y) for a stack of models

    def __call__(self, regressors: Array) -> Array:
        return as_array(self.values(regressors) @ self.weights)

    def values(self, regressors: Array) -> Array:
        """Return each product's value, (..., terms)."""
        factors = regressors[..., self._unread :] @ self.forms[self._unread :]
        if waves := len(self.phases):
            sines = np.sin(factors[..., -waves:] + self.phases)
            factors = np.concatenate([factors[..., :-waves], sines], axis=-1)
        factors = np.minimum(np.maximum(factors, self.lower), self.upper)
        first, second, third = self.products
        return as_array(factors[..., first] * factors[..., second] * factors[..., third])

    def weighted(self, weights: Array) -> Terms:
        """Return a copy with these weights, less the terms and factors that they leave unused."""
        used = weights.any(axis=(*range(weights.ndim - 2), -1))
        waves = np.arange(len(self.lower) - len(self.phases), len(self.lower))
        kept = np.union1d(self.products[:, used], waves)
        products = np.searchsorted(kept, self.products[:, used])
        lower, upper = self.lower[kept], self.upper[kept]
        weights = weights[..., used, :]
        return Terms(self.forms[:, kept], self.phases, lower, upper, products, weights)

    def enclose(self, regressors: Zonotope) -> tuple[Zonotope, Array]:
        """Enclose the weighted sum over one set: a part in its generators, and a radius beyond.

        This is Taylor's expansion about the factors' centres, which ends at the third order. Terms
        are summed before anything is bounded, since large ones often cancel.
        """
        center, moves, slack = self._factors(regressors)
        count = regressors.count
        # Each factor is center + generators @ b, with every entry of b between -1 and 1.
        generators = np.hstack([moves, np.diag(slack)[:, slack > 0]])
        half_hessian = self._half_hessian(center)
        # The sum is homogeneous of degree three, so Euler's theorem gives the lower orders.
        gradient = half_hessian @ center
        value = gradient @ center / 3

        slopes = gradient @ generators
        reduced = Zonotope(center, generators).reduce(len(center) + _MOST_PAIRED).generators
        curvature = reduced.T @ half_hessian @ reduced
        squares = np.einsum("yii->yi", curvature)  # these multiply a square, from 0 to 1
        radius = np.abs(curvature).sum(axis=(1, 2)) - np.abs(squares).sum(axis=1) / 2
        factor_radius = np.abs(generators).sum(axis=1)
        radius += factor_radius[self.products].prod(axis=0) @ np.abs(self.weights)  # third order
        radius += np.abs(slopes[:, count:]).sum(axis=1)
        return Zonotope(value + squares.sum(axis=1) / 2, slopes[:, :count]), radius

    def _factors(self, regressors: Zonotope) -> tuple[Array, Array, Array]:
        """Enclose each factor: a centre, slopes on the set's generators, and a radius beyond."""
        middle = regressors.center @ self.forms
        moves = self.forms.T @ regressors.generators
        slack = np.zeros_like(middle)
        if waves := len(self.phases):  # a sine leaves its tangent by at most half a square
            angle = middle[-waves:] + self.phases
            middle[-waves:] = np.sin(angle)
            slack[-waves:] = np.abs(moves[-waves:]).sum(axis=1) ** 2 / 2
            moves[-waves:] *= np.cos(angle)[:, None]

        # Clipping is its chord over the range, give or take what it leaves at its two kinks.
        reach = np.abs(moves).sum(axis=1) + slack
        start, end = middle - reach, middle + reach
        low, high = np.clip([start, end], self.lower, self.upper)
        slope = np.divide(high - low, end - start, out=np.zeros_like(reach), where=end > start)
        kinks = np.clip([self.lower, self.upper], start, end)
        gaps = np.clip(kinks, self.lower, self.upper) - low - slope * (kinks - start)
        below, above = np.minimum(gaps.min(axis=0), 0), np.maximum(gaps.max(axis=0), 0)
        center = (low + high + above + below) / 2
        return center, slope[:, None] * moves, slope * slack + (above - below) / 2

    def _half_hessian(self, factors: Array) -> Array:
        """Return half of the sum's second derivatives by its factors, (n_y, factors, factors)."""
        size = len(factors)
        first, second, third = self._orderings
        entries = first * size + second
        halves = factors[third].reshape(6, -1) / 2
        hessians = [
            np.bincount(entries, (halves * weights).ravel(), size * size)
            for weights in self.weights.T
        ]
        return np.reshape(hessians, (-1, size, size))

    @cached_property
    def _unread(self) -> int:
        """How many of the regressor's oldest entries no factor reads."""
        return int(self.forms.any(axis=1).argmax())

    @cached_property
    def _orderings(self) -> Indices:
        """The factors of each product in all six orders, (3, 6 * terms)."""
        return np.hstack([np.array(ordering) for ordering in permutations(self.products)])
