"""Residual bounds: taken from the user and tested against the data, or estimated from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError
from zonoreach.reach.feasible import Regression
from zonoreach.reach.tube import Guarantee

ROWS_PER_PARAMETER = 3  # with fewer, a fit interpolates and its residuals say little


@dataclass(frozen=True)
class BoundStatus:
    """Where a residual bound came from, and why it is not to be trusted, if so."""

    given: bool
    objection: str = ""

    @property
    def source(self) -> str:
        return "given" if self.given else "estimated"

    def claim(self, condition: str) -> tuple[Guarantee, str]:
        """The guarantee and note of a tube that rests on this bound."""
        if self.objection:
            return Guarantee.NONE, self.objection
        caveat = "" if self.given else " (an estimate is not a worst case)"
        return (
            Guarantee.DETERMINISTIC,
            f"if the {self.source} residual bound holds{caveat}{condition}",
        )


def given_bound(bound: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """A user's bound, checked and broadcast to `shape`."""
    values = finite(bound, name)
    if (values < 0).any():
        raise InputError(f"{name} must not be negative; got {values.tolist()}.")
    try:
        return np.broadcast_to(values, shape).copy()
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}; it must fit {shape}.") from None


def rounding_floor(targets: Array) -> Array:
    """The least bound worth stating for targets (rows, ...): below it rounding would decide."""
    return np.asarray(1e-9 * np.ptp(targets, axis=0) + 1e-13 * np.abs(targets).max(axis=0) + 1e-100)


def least_bound_above(rows: Array, targets: Array, bound: float) -> float | None:
    """If no parameter fits within `bound`, a bound that one does meet; otherwise None."""
    least = Regression(rows, targets).decide(bound).upper
    return least if least > bound else None


def contradiction(source: str, data: str, factor: float) -> str:
    return (
        f"the {data} contradict the {source} residual bound: no linear model fits within it, "
        f"and one needs about {factor:.3g} times as much"
    )
