"""What the report will say about how a run went. Each stage returns its own, and they are added."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Notes:
    warnings: list[str] = field(default_factory=list)
    choices: list[dict[str, str]] = field(default_factory=list)
    data_use: list[dict[str, str | int]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # why a method is left out

    @classmethod
    def warning(cls, text: str) -> Notes:
        return cls(warnings=[text])

    @classmethod
    def choice(cls, what: str, chosen: object, evidence: str) -> Notes:
        return cls(choices=[{"what": what, "chosen": str(chosen), "evidence": evidence}])

    @classmethod
    def use(cls, stage: str, count: int, unit: str = "runs") -> Notes:
        return cls(data_use=[{"stage": stage, "count": count, "unit": unit}])

    def __add__(self, other: Notes) -> Notes:
        return Notes(
            self.warnings + other.warnings,
            self.choices + other.choices,
            self.data_use + other.data_use,
            self.skipped | other.skipped,
        )
