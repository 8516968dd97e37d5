"""Settings for calibration and the set-based methods."""

from typing import Annotated, Literal

from zonoreach.training.settings.base import (
    SHIPPED,
    Bound,
    Count,
    Group,
    Margin,
    Own,
    Share,
    or_part,
)


class Calibration(Group):
    mode: Literal["per_step", "joint", "pac"]
    score: Annotated[Annotated[Literal["scale", "inflation"], SHIPPED] | Own, or_part()]
    confidence: Share


class Envelope(Group):
    bound: Bound
    margin: Margin
    lag: Count | None


class Algorithm1(Group):
    bound: Bound
    generators: list[list[float]] | None = None
    margin: Margin
    samples: Count
    single_run: bool
    constant: bool
    reduction_order: Count
