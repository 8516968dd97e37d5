"""Residual bounds: taken from the user and tested against the data, or estimated from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.feasible import Regression
from zonoreach.reach.span import Span

ROWS_PER_PARAMETER = 3  # with fewer, a fit interpolates and its residuals say little


@dataclass(frozen=True)
class BoundStatus:
    """Where a residual bound came from, and why it is not to be trusted, if so."""

    given: bool
    objection: str = ""
    caveat: str = ""  # what the note must add

    @property
    def source(self) -> str:
        return "given" if self.given else "estimated"

    def claim(self, condition: str = "", unbounded: str = "") -> Claim:
        """Return the claim of a tube that rests on this bound, under a further `condition`.

        `unbounded` says why its sets are unbounded, if they are.
        """
        if self.objection:
            return Claim.nothing(unbounded, self.objection)
        estimate = "" if self.given else " (an estimate is not a worst case)"
        note = f"if the {self.source} residual bound holds{estimate}{condition}"
        return Claim.of(Guarantee.DETERMINISTIC, unbounded, note, self.caveat)


@dataclass(frozen=True, eq=False)
class Problem:
    """A feasibility problem: a θ for each output with |targets - rows @ θ| <= bound."""

    rows: Array  # (count, size)
    targets: Array  # (count, n_y)
    bound: Array  # (n_y,)
    constant: bool = True  # θ has a constant term


@dataclass(frozen=True, eq=False)
class Witness:
    """Parameters that meet a problem's bound if any do."""

    span: Span
    parameters: Array  # (n_y, columns of `_white`)
    excess: float  # their largest residual over the bound; past 1 the bound is refuted

    @classmethod
    def of(cls, problem: Problem) -> Witness:
        rows = problem.rows
        span = Span.fit(rows if problem.constant else np.concatenate([rows, -rows]))
        white = _white(span, problem)
        pairs = zip(problem.targets.T, problem.bound, strict=True)
        fits = [Regression(white, targets).decide(bound) for targets, bound in pairs]
        excess = (np.array([fit.upper for fit in fits]) / problem.bound).max()
        return cls(span, np.array([fit.parameters for fit in fits]), float(excess))

    def ratios(self, problem: Problem) -> Array:
        """Return their residuals over the bound on other rows, (count, n_y)."""
        return (problem.targets - _white(self.span, problem) @ self.parameters.T) / problem.bound


def _white(span: Span, problem: Problem) -> Array:
    return span.coordinates(problem.rows)[:, 0 if problem.constant else 1 :]


def given_bound(bound: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
    """Check a user's bound, and broadcast it to `shape`."""
    values = finite(bound, name)
    if (values < 0).any():
        raise InputError(f"{name} must not be negative; got {values.tolist()}.")
    try:
        return np.broadcast_to(values, shape).copy()
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}; it must fit {shape}.") from None


def contradiction(source: str, data: str, factor: float) -> str:
    """Say that `data` refute a bound, which is too small by `factor`."""
    shortfall = f"and one needs about {factor:.3g} times as much"
    if factor > 1e4:  # as for a flat set, which no factor helps
        shortfall = "nor within a thousand times as much"
    return (
        f"the {data} contradict the {source} residual bound: no linear model fits within it, "
        f"{shortfall}"
    )
