"""The directions that data excite."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask, as_array
from zonoreach.sets import Zonotope

_ROUNDING = 1e-13  # relative to a column's magnitude
_RANK = 1e-11  # relative to a column's spread
_DEPARTURE = 1e-9  # the same unit; any more could outweigh the rounding floor of a residual bound


@dataclass(frozen=True, eq=False)
class Span:
    """The affine span of some rows, with coordinates in which they are white."""

    mean: Array  # (size,)
    whitener: Array  # (size, rank)
    blind: Array  # (size, size - rank): directions that never moved, scaled by their tolerance

    @classmethod
    def fit(cls, rows: Array) -> Span:
        """Find the span of rows (count, size), by an SVD of their standardised moving columns."""
        count, size = rows.shape
        mean = rows[0] + (rows - rows[0]).mean(axis=0)  # exact for a constant column
        spread = np.sqrt(np.square(rows - mean).mean(axis=0))
        rounding = _ROUNDING * np.abs(mean)
        moving = spread > rounding
        # A column far from zero is known less precisely, and counts for less in the rank.
        unit = np.maximum(spread, rounding / (10 * _RANK))[moving]
        standard = (rows - mean)[:, moving] / unit / np.sqrt(count)
        _, values, axes = np.linalg.svd(np.linalg.qr(standard, mode="r"))
        rank = int((values > _RANK).sum())
        directions = np.zeros((size, len(unit)))
        directions[moving] = axes.T / unit[:, None]
        constant = np.eye(size)[:, ~moving] / np.maximum(10 * rounding[~moving], 1e-150)
        blind = np.concatenate([directions[:, rank:] / _DEPARTURE, constant], axis=1)
        return cls(mean, directions[:, :rank] / values[:rank], blind)

    @property
    def rank(self) -> int:
        return int(self.whitener.shape[1])

    @property
    def columns(self) -> Mask:
        """Which entries of a row it reads, (size,)."""
        return np.asarray(self.whitener.any(axis=1) | self.blind.any(axis=1))

    def coordinates(self, rows: Array) -> Array:
        """Return a one for the constant term, then the white coordinates, (..., 1 + rank)."""
        white = (rows - self.mean) @ self.whitener
        return np.concatenate([np.ones((*white.shape[:-1], 1)), white], axis=-1)

    def departure(self, sets: Zonotope) -> Array:
        """Return how far each set reaches along each blind direction; past 1 it is no rounding."""
        reach = np.abs(self.blind.T @ sets.generators).sum(axis=-1)
        return as_array(np.abs((sets.center - self.mean) @ self.blind) + reach)

    def holds(self, sets: Zonotope) -> Mask:
        """Return whether each set lies within the span."""
        if not self.blind.size:
            return np.ones(sets.shape, dtype=bool)
        return as_array((self.departure(sets) <= 1).all(axis=-1))


def largest_square(center: Array, generators: Array) -> Array:
    """Bound ‖a + B b‖² over |b| <= 1 by ‖a‖² + 2‖aᵀB‖₁ + Σ|BᵀB|, for a zonotope (a, B)."""
    square = np.einsum("...d,...d->...", center, center)
    if generators.shape[-1]:
        square = square + 2 * np.abs(center[..., None, :] @ generators).sum(axis=(-2, -1))
        square = square + np.abs(generators.mT @ generators).sum(axis=(-2, -1))
    return as_array(square)
