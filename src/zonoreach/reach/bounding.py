"""What a predictor asks of its envelope, and the envelope that a predictor has if it has none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs, Windows
from zonoreach.models.protocols import Enclosure, Model
from zonoreach.reach.bounds import BoundStatus
from zonoreach.reach.claim import Claim
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


class Bounding(Protocol):
    """Sets that hold the outputs if a residual bound does. `answer` is the kept `model`'s."""

    @property
    def absence(self) -> str:
        """Why there are no such sets, or ""."""
        ...

    @property
    def status(self) -> BoundStatus: ...

    @property
    def bound(self) -> Array:
        """The bound on each output's residual, (horizon, n_y)."""
        ...

    @property
    def lag(self) -> int:
        """The rows of history that it reads."""
        ...

    def tube(self, query: Query, answer: Enclosure, *, tight: bool = False) -> Tube: ...

    def closed_form(self, query: Query, answer: Enclosure) -> Zonotope:
        """Return the sets of `tube`, by steps that export can trace."""
        ...

    def worth_tightening(self, *, decides: bool) -> bool:
        """Return whether `tight` is quick, or can help an envelope that `decides` a verdict."""
        ...

    def ratios(self, windows: Runs, model: Model) -> Array:
        """Return the residuals over the bound, (count, horizon, ·)."""
        ...

    def tried(self, stream: Windows, model: Model) -> Self:
        """Return the same sets, without their guarantee if `stream` refutes the bound."""
        ...

    def refuted(self, objection: str, /) -> Self:
        """Return the same sets without their guarantee."""
        ...


@dataclass(frozen=True, eq=False)
class NoEnvelope:
    """A stand-in that answers with the whole space, and claims nothing."""

    absence: str

    @property
    def status(self) -> BoundStatus:
        return BoundStatus(given=False, objection=self.absence)

    @property
    def bound(self) -> Array:
        return np.full((1, 1), np.inf)

    @property
    def lag(self) -> int:
        return 0

    def tube(self, query: Query, answer: Enclosure, *, tight: bool = False) -> Tube:
        return Tube.of(self.closed_form(query, answer), Claim.nothing(f"unbounded: {self.absence}"))

    def closed_form(self, query: Query, answer: Enclosure) -> Zonotope:
        return Zonotope.box(answer.sets.center, np.inf)

    def worth_tightening(self, *, decides: bool) -> bool:
        return False

    def ratios(self, windows: Runs, model: Model) -> Array:
        return np.zeros((len(windows), 1, 1))

    def tried(self, stream: Windows, model: Model) -> NoEnvelope:
        return self

    def refuted(self, objection: str, /) -> NoEnvelope:
        return self
