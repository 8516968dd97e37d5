"""What a set claims: a guarantee, and what it rests on or why there is none."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Guarantee(StrEnum):
    """What a tube claims. Each member equals its name in lower case.

    docs/guarantees.md has the assumptions and the proofs.

    Attributes
    ----------
    DETERMINISTIC
        Every run stays inside, if the stated residual bound holds.
    CONFORMAL
        A run that is exchangeable with the calibration runs is inside with probability >= 1 - δ.
    PAC
        The same for this very calibration set, with a stated confidence.
    APPROXIMATE
        About 1 - δ of outcomes are inside, without proof.
    LONG_RUN
        Over time, the miss rate tends to δ or less.
    NONE
        Nothing is claimed.

    Examples
    --------
    >>> from zonoreach import Guarantee
    >>> Guarantee.LONG_RUN == "long_run"
    True
    """

    DETERMINISTIC = "deterministic"
    CONFORMAL = "conformal"
    PAC = "pac"
    APPROXIMATE = "approximate"
    LONG_RUN = "long_run"
    NONE = "none"


_WEAKEST_FIRST = (
    Guarantee.NONE,
    Guarantee.APPROXIMATE,
    Guarantee.LONG_RUN,
    Guarantee.CONFORMAL,
    Guarantee.PAC,
    Guarantee.DETERMINISTIC,
)


@dataclass(frozen=True)
class Claim:
    """A guarantee, with what it rests on or why there is none."""

    guarantee: Guarantee
    causes: tuple[str, ...]

    @classmethod
    def of(cls, guarantee: Guarantee, *causes: str) -> Claim:
        """Make a claim, leaving out the causes that are empty."""
        return cls(guarantee, tuple(cause for cause in causes if cause))

    @classmethod
    def nothing(cls, *causes: str) -> Claim:
        """Make a claim without a guarantee."""
        return cls.of(Guarantee.NONE, *causes)

    @classmethod
    def long_run(cls, delta: float, what: str = "the miss rate at each step") -> Claim:
        """Make the claim of adaptive sets: that `what` tends to δ or less."""
        note = f"{what} tends to {100 * delta:.10g}% or less over time, drift or not"
        return cls.of(Guarantee.LONG_RUN, note)

    @classmethod
    def weakest(cls, claims: Iterable[Claim]) -> Claim:
        """Return the claim that promises least; of equals, the first."""
        return min(claims, key=lambda claim: _WEAKEST_FIRST.index(claim.guarantee))

    @property
    def note(self) -> str:
        """The causes as one sentence."""
        return "; ".join(self.causes)

    def also(self, *causes: str) -> Claim:
        """Add further causes."""
        return Claim.of(self.guarantee, *self.causes, *causes)

    def unproven(self, cause: str) -> Claim:
        """Make the guarantee approximate, because of `cause`. One that is none stays none."""
        if self.guarantee == Guarantee.NONE:
            return self
        return Claim.of(Guarantee.APPROXIMATE, *self.causes, cause)
