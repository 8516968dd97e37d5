"""What all groups of settings share: their types, and how a fault is worded."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError

from zonoreach.errors import InputError

Count = Annotated[int, Field(ge=1, le=10_000_000)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Margin = Annotated[float, Field(ge=1)]
Bound = float | list[float] | list[list[float]] | None
Column = str | int
Build = Callable[[Any, str], Any]  # makes what a `_target_` names, given its node and its key


class Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Part(Group):
    """An object that its `_target_` makes. The other keys are its arguments, which it checks."""

    model_config = ConfigDict(extra="allow")

    target: str = Field(alias="_target_")
    _build: Build | None = None  # from `Settings.parse`, since only the commands import Hydra

    def model_post_init(self, context: Any, /) -> None:
        self._build = context

    @property
    def node(self) -> dict[str, Any]:
        return {"_target_": self.target, **(self.model_extra or {})}

    def make(self, key: str, **keywords: Any) -> Any:
        """Build the object, with `keywords` too. An error names it by the setting's `key`."""
        if self._build is None:
            raise InputError(f"{key}._target_ needs settings from zonoreach.datamodule.")
        return self._build(self.node | keywords, key)

    def make_callable(self, key: str) -> Any:
        """Build a class with the part's keys, or bind them to a function."""
        bound = self.make(key, _partial_=True)
        return self.make(key) if inspect.isclass(bound.func) else bound


def or_part(*targets: str) -> Discriminator:
    """Choose `UserPart` where a setting names a `_target_` other than these, or else `SHIPPED`."""

    def kind(node: Any) -> str:
        retargeted = (
            isinstance(node, dict) and "_target_" in node and node["_target_"] not in targets
        )
        return "own" if retargeted or isinstance(node, Part) else "shipped"

    return Discriminator(kind)


UserPart = Annotated[Part, Tag("own")]
SHIPPED = Tag("shipped")


def as_list(value: Any) -> list[Any]:
    """Return a setting that may be null, one value or a list, as a list."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def describe(error: ValidationError, values: dict[str, Any], prefix: str = "") -> str:
    """Word the first fault in one line, under the key that the user would type."""
    faults = [(_key(fault["loc"], values), fault) for fault in error.errors()]
    key, first = faults[0]
    name = prefix + key
    if first["type"] == "extra_forbidden":
        return f"{name} is not a setting. `zonoreach train --cfg job` lists those there are."
    if first["type"] == "missing":
        key = ".".join(str(part) for part in first["loc"] if part != SHIPPED.tag)
        return f"{prefix}{key} is missing. Give it a value."
    expected = [fault["msg"].removeprefix("Input should be ") for k, fault in faults if k == key]
    shown = repr(first["input"])
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return f"{name} cannot be {shown}. It should be {' or '.join(dict.fromkeys(expected))}."


def _key(location: tuple[str | int, ...], values: Any) -> str:
    """Return the dotted key, without the names of union members that pydantic puts in it."""
    parts = []
    for part in location:
        if isinstance(values, dict) and part in values:
            parts.append(str(part))
            values = values[part]
    return ".".join(parts)
