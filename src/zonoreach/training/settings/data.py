"""Settings for the data of a run."""

from typing import Annotated, Literal

from pydantic import Field

from zonoreach.training.settings.base import Count, Group, Share
from zonoreach.training.settings.reading import Reading

_Column = str | int
_Turn = Annotated[float, Field(gt=0, allow_inf_nan=False)]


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
    input_draw: Literal["fresh", "held", "corner", "mixed", "steps"] = "fresh"
    fresh: bool = False


class LogData(Reading):
    kind: Literal["log"]
    split: Literal["auto", "blocks", "time", "runs"]
    validation_share: Share | None
    calibration_share: Share | None
    test_share: Share
    assume_linear: bool
    loop: Literal["auto", "open", "closed"] = "auto"
    angles: _Column | list[_Column] | dict[_Column, _Turn] | None = None
    disturbances: _Column | list[_Column] | None = None
    since_change: bool = True

    @property
    def shares(self) -> tuple[float, float, float]:
        """Of the validation, calibration and test parts, where those are fixed."""
        return self.validation_share or 0.1, self.calibration_share or 0.25, self.test_share

    @property
    def has_shares(self) -> bool:
        return (self.validation_share or self.calibration_share) is not None

    @property
    def wants_blocks(self) -> bool:
        """For one recording. Whoever gives a part's share means fixed parts."""
        return self.split == "blocks" or (self.split == "auto" and not self.has_shares)
