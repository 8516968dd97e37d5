"""Settings for calibration and the set-based methods."""

from typing import Literal

from zonoreach.training.settings.base import Bound, Count, Group, Margin, Share


class Calibration(Group):
    mode: Literal["per_step", "joint", "pac"]
    score: Literal["scale", "inflation"]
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
