"""Settings for the data of a run."""

from typing import Annotated, Literal

from pydantic import Field

from zonoreach.training.settings.base import Count, Group, Share
from zonoreach.training.settings.reading import Reading

_Column = str | int
_Turn = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class SimulatedData(Group):
    """The settings for data from a simulated plant. conf/data/simulated.yaml lists the keys.

    Attributes
    ----------
    kind : "simulated"
        Every other key of that file is an attribute too.

    Examples
    --------
    >>> import yaml
    >>> from zonoreach.cli.config import config_folder
    >>> from zonoreach.training.settings import SimulatedData
    >>> defaults = yaml.safe_load((config_folder() / "data/simulated.yaml").read_text("utf-8"))
    >>> SimulatedData(**defaults | {"fit_runs": 500}).fit_runs
    500
    """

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
    """The settings for data from a log. conf/data/log.yaml lists the keys.

    Attributes
    ----------
    kind : "log"
        Every other key under `data` in that file is an attribute too.

    Examples
    --------
    >>> import yaml
    >>> from zonoreach.cli.config import config_folder
    >>> from zonoreach.training.settings import LogData
    >>> defaults = yaml.safe_load((config_folder() / "data/log.yaml").read_text("utf-8"))["data"]
    >>> LogData(**defaults | {"path": "rig.csv", "inputs": ["Q1"], "outputs": ["T1"]}).shares
    (0.1, 0.25, 0.25)
    """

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
        """The shares of the validation, calibration and test parts, where those are fixed."""
        return self.validation_share or 0.1, self.calibration_share or 0.25, self.test_share

    @property
    def has_shares(self) -> bool:
        """Whether the validation or the calibration share was given."""
        return (self.validation_share or self.calibration_share) is not None

    @property
    def wants_blocks(self) -> bool:
        """Whether one recording is split into blocks. Giving a share asks for fixed parts."""
        return self.split == "blocks" or (self.split == "auto" and not self.has_shares)
