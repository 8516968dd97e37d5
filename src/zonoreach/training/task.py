"""What a run is to learn."""

from dataclasses import dataclass
from functools import cached_property

from zonoreach.data.division import Division
from zonoreach.data.notes import Notes
from zonoreach.data.split import Split
from zonoreach.models.fleet.fit import FleetFit
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.structure import Structure


@dataclass(eq=False)
class Task:
    """A run's checked data, and the structure of the model to fit. Each stage adds to `notes`."""

    split: Split
    structure: Structure
    one_step: bool  # the model is fitted one step ahead, and not to each step of the plan
    notes: Notes
    fleet: FleetFit | None = None  # None: all runs are taken as those of one plant

    @cached_property
    def folds(self) -> Folds:
        """A log's closed-form models of one plant, fitted on first use."""
        log = self.split.log
        assert log is not None
        horizon = self.split.dimensions.horizon
        return Folds.of(standardised(log.division), self.structure, horizon, log.turns)


def standardised(division: Division) -> Series:
    """Return the rows that one-step models are fitted to, in the units of the saved predictor."""
    scaling_rows = division.whole if division.by_blocks else division.fitted
    return Series.of_part(division.fitted, Units.fit(scaling_rows.recordings()))
