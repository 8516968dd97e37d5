"""What a source of data hands to a run. No part is scored on rows that it was fitted to."""

from __future__ import annotations

from dataclasses import dataclass, field

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.examples import Examples
from zonoreach.data.logs import Layout
from zonoreach.data.parts import Part
from zonoreach.data.runs import Windows
from zonoreach.models.onestep.fitting import LogModels
from zonoreach.models.structure import Structure
from zonoreach.predictor.gaps import InputGaps
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


@dataclass
class Notes:
    """What the report will say about how the run went."""

    warnings: list[str] = field(default_factory=list)
    choices: list[dict[str, str]] = field(default_factory=list)
    data_use: list[dict[str, str | int]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def chose(self, what: str, chosen: object, evidence: str) -> None:
        self.choices.append({"what": what, "chosen": str(chosen), "evidence": evidence})

    def used(self, stage: str, count: int, unit: str = "runs") -> None:
        self.data_use.append({"stage": stage, "count": count, "unit": unit})


@dataclass(frozen=True, eq=False)
class Lesson:
    """Examples to learn from, with what certificates may know about each, (count, horizon)."""

    examples: Examples
    ranges: Zonotope | None = None  # the hull of the experiment's own runs
    exact: Zonotope | None = None  # for the oracle alone


@dataclass(frozen=True, eq=False)
class Recordings:
    """Whole windows (count, order + horizon, ·), for the set-based methods."""

    fitting: Runs
    validation: Runs
    test: Runs
    one_step: Runs  # (samples, order + 1, ·), for Algorithm 1
    certifying: Runs  # like the training queries' runs, for certificate=envelope
    covered: Part | None = None  # of a log: all but the test rows, for an estimated bound to cover
    log: Part | None = None  # every row, any of which can refute a bound
    calibration: Runs | None = None  # of a simulation, whose runs can refute a bound too

    def every_window(self, length: int) -> Windows:
        """All the windows of `length` rows that a residual bound must face."""
        if self.log is not None:
            return self.log.windows(length)
        parts = (self.fitting, self.validation, self.calibration, self.test)
        return Windows.of(Runs.concatenate([part for part in parts if part is not None]), length)


@dataclass(frozen=True, eq=False)
class Material:
    source: str
    layout: Layout
    structure: Structure
    fitting: Lesson
    validation: Lesson
    linear_fitting: Examples  # the part of `fitting` that suits the linear baseline best
    calibration: Examples
    test: Examples
    recordings: Recordings
    notes: Notes
    exchangeable: bool
    test_cases: float  # how many independent cases the test examples are worth
    validation_cases: float  # the same for recordings.validation
    constant: dict[str, float] = field(default_factory=dict)
    retained: bool = False
    doubt: str = ""  # why an estimated residual bound is not to be trusted on this plant
    references: dict[str, Tube] = field(default_factory=dict)  # from the true plant
    stream: Windows | None = None  # every test window in time order, for adaptive calibration
    unseen: Examples | None = None  # new experiments, many runs each
    remark: str = ""  # what the calibration runs were like, for the note of a calibrated tube
    unequal_runs: bool = False  # so a share of the runs is no share of the time
    gaps: InputGaps | None = None
    models: LogModels | None = None  # one-step models, where a log's steps are not fitted directly
    ticks: Array | None = None  # (n_y,): the step of each coarse sensor, or 0
    fingerprint: str = ""  # of data that the settings do not determine

    @property
    def by_blocks(self) -> bool:
        """Whether the predictor that is saved is made again from every row."""
        return self.models is not None and self.models.everything is not None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.layout.outputs, *self.layout.inputs)
