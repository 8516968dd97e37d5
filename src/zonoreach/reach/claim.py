"""What a set claims: a guarantee, and what it rests on or why there is none."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Guarantee(StrEnum):
    DETERMINISTIC = "deterministic"  # holds whenever the stated residual bound does
    CONFORMAL = "conformal"  # coverage of at least 1 - δ over exchangeable runs
    PAC = "pac"  # the same for this calibration set, with a stated confidence
    APPROXIMATE = "approximate"  # about 1 - δ, without proof
    LONG_RUN = "long_run"  # the miss rate over time tends to δ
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
    guarantee: Guarantee
    causes: tuple[str, ...]

    @classmethod
    def of(cls, guarantee: Guarantee, *causes: str) -> Claim:
        return cls(guarantee, tuple(cause for cause in causes if cause))

    @classmethod
    def nothing(cls, *causes: str) -> Claim:
        return cls.of(Guarantee.NONE, *causes)

    @classmethod
    def long_run(cls, delta: float, what: str = "the miss rate at each step") -> Claim:
        """That of adaptive sets."""
        note = f"{what} tends to {100 * delta:.10g}% or less over time, drift or not"
        return cls.of(Guarantee.LONG_RUN, note)

    @classmethod
    def weakest(cls, claims: Iterable[Claim]) -> Claim:
        """The first of those that promise least."""
        return min(claims, key=lambda claim: _WEAKEST_FIRST.index(claim.guarantee))

    @property
    def note(self) -> str:
        return "; ".join(self.causes)

    def also(self, *causes: str) -> Claim:
        return Claim.of(self.guarantee, *self.causes, *causes)

    def unproven(self, cause: str) -> Claim:
        """No more than approximate, because of `cause`."""
        if self.guarantee == Guarantee.NONE:
            return self
        return Claim.of(Guarantee.APPROXIMATE, *self.causes, cause)
