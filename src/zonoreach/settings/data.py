"""Settings for the data of a run."""

from typing import Annotated, Literal

from pydantic import Field

from zonoreach.settings.base import Count, Group, Share
from zonoreach.settings.reading import Reading


class SimulatedData(Group):
    kind: Literal["simulated"]
    fit_runs: Annotated[int, Field(ge=20, le=10_000_000)]
    training_queries: Annotated[int, Field(ge=40, le=10_000_000)] | None
    context_runs: Annotated[int, Field(ge=2, le=1_000_000)]
    calibration_runs: Count
    test_runs: Count
    unseen_experiments: Annotated[int, Field(ge=0, le=100_000)]
    calibrate_on: Literal["nominal", "family"]
    retain: bool
    input_draw: Literal["fresh", "held", "corner", "mixed"] = "fresh"


class LogData(Reading):
    kind: Literal["log"]
    split: Literal["auto", "time", "runs"]
    validation_share: Share
    calibration_share: Share
    test_share: Share
    assume_linear: bool
