"""What all groups of settings share: their types, and how a fault is worded."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

Count = Annotated[int, Field(ge=1, le=10_000_000)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Margin = Annotated[float, Field(ge=1)]
Bound = float | list[float] | list[list[float]] | None
Column = str | int


class Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Part(Group):
    """An object that its `_target_` makes. The other keys are its arguments, which it checks."""

    model_config = ConfigDict(extra="allow")

    target: str = Field(alias="_target_")

    @property
    def node(self) -> dict[str, Any]:
        return {"_target_": self.target, **(self.model_extra or {})}


def describe(error: ValidationError, values: dict[str, Any], prefix: str = "") -> str:
    """The first fault in one line, under the key that the user would type."""
    faults = [(_key(fault["loc"], values), fault) for fault in error.errors()]
    key, first = faults[0]
    name = prefix + key
    if first["type"] == "extra_forbidden":
        return f"{name} is not a setting. `zonoreach train --cfg job` lists those there are."
    if first["type"] == "missing":
        return f"{prefix}{'.'.join(map(str, first['loc']))} is missing. Give it a value."
    wishes = [fault["msg"].removeprefix("Input should be ") for k, fault in faults if k == key]
    shown = repr(first["input"])
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return f"{name} cannot be {shown}. It should be {' or '.join(dict.fromkeys(wishes))}."


def _key(location: tuple[str | int, ...], values: Any) -> str:
    """The location without the names of union members, which pydantic puts between the keys."""
    parts = []
    for part in location:
        if isinstance(values, dict) and part in values:
            parts.append(str(part))
            values = values[part]
    return ".".join(parts)
