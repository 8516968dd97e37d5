"""What a run is to learn."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from zonoreach.data.division import Division
from zonoreach.data.notes import Notes
from zonoreach.data.split import Split
from zonoreach.models.fleet.fit import FleetFit
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.structure import Structure


@dataclass(frozen=True, eq=False)
class Task:
    """Whatever is wrong with the data has shown before there is one."""

    split: Split
    structure: Structure
    one_step: bool  # the model is fitted one step ahead, and not to each step of the plan
    notes: Notes
    fleet: FleetFit | None = None  # None: all runs are taken as those of one plant
    _folds: list[Folds] = field(default_factory=list)  # once they are fitted, for all its copies

    def noting(self, earlier: Notes) -> Task:
        return replace(self, notes=earlier + self.notes)

    @property
    def folds(self) -> Folds:
        """A log's closed-form models of one plant."""
        log, horizon = self.split.log, self.split.dimensions.horizon
        assert log is not None
        if not self._folds:
            series = standardised(log.division)
            self._folds.append(Folds.of(series, self.structure, horizon, log.turns))
        return self._folds[0]


def standardised(division: Division) -> Series:
    """The rows that one-step models are fitted to, in the units of the saved predictor."""
    served = division.whole if division.by_blocks else division.fitted
    return Series.of_part(division.fitted, Units.fit(served.recordings()))
