"""What a source of data hands to a run. No part is scored on rows that it was fitted to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from zonoreach.arrays import Array
from zonoreach.data.division import Division
from zonoreach.data.examples import Examples
from zonoreach.data.logs import Layout, Segment
from zonoreach.data.parts import Part
from zonoreach.data.query import Dimensions
from zonoreach.data.runs import Runs, Windows
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class TrainingSet:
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
    certifying: Runs  # like the training queries' runs, for certificates and nonlinear terms
    calibration: Runs | None = None  # of a simulation, whose runs can refute a bound too
    single_run: Runs | None = None  # (samples, order + 1, ·), if Algorithm 1 is to use one run


@dataclass(frozen=True, eq=False)
class LogRows:
    """The rows behind the examples of a log."""

    division: Division
    parts: dict[str, Part]  # of each stage
    before_test: Part  # uncut, for an estimated residual bound to cover
    recorded: tuple[Segment, ...]  # those that the saved predictor knows, with angles that wrap
    turns: Array  # (n_y,): a whole turn of each output that is an angle, or 0
    loop: str  # open, closed, or auto if that is not known

    def reaching_past(self, length: int) -> Windows:
        """Return every window of `length` rows that does not lie within `before_test`."""
        whole = self.division.whole
        if self.division.by_run:
            known = {segment.run for segment in self.before_test.segments}
            return Part(tuple(s for s in whole.segments if s.run not in known)).windows(length)
        return whole.between(self.before_test.rows - length + 1, whole.rows).windows(length)


@dataclass(frozen=True, eq=False)
class Split:
    """The examples of each stage, with what else the report needs to know of the data."""

    source: str
    layout: Layout
    fitting: TrainingSet
    validation: TrainingSet
    linear_fitting: Examples  # the part of `fitting` that suits the linear baseline best
    calibration: Examples
    test: Examples
    recordings: Recordings
    exchangeable: bool
    test_cases: float  # how many independent cases the test examples are worth
    validation_cases: float  # the same for recordings.validation
    remark: str = ""  # what the calibration runs were like, for the note of a calibrated tube
    levels: Array | None = None  # (rows, n_u): inputs between whose values nothing is known

    # Of a log:
    log: LogRows | None = None
    constant: dict[str, float] = field(default_factory=dict)  # inputs that never moved
    unequal_runs: bool = False  # so a share of the runs is no share of the time
    ticks: Array | None = None  # (n_y,): the step of each coarse sensor, or 0
    fingerprint: str = ""  # of data that the settings do not determine

    # Of a simulated plant:
    retained: bool = False  # only runs that start inside the query's sets were kept
    inputs_by_step: bool = False  # the input set differs from step to step
    nonlinear: bool = False  # or at least not known to be linear
    monte_carlo: Zonotope | None = None  # the hull of as many more runs as the test has
    exact: Zonotope | None = None
    unseen: Examples | None = None  # new experiments, many runs each
    fresh: Callable[[int, int], Examples] | None = None  # so many new fitting runs for an epoch

    @property
    def dimensions(self) -> Dimensions:
        return self.calibration.query.dimensions

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.layout.outputs, *self.layout.inputs)

    @property
    def by_blocks(self) -> bool:
        """Whether the predictor that is saved is made again from every row."""
        return self.log is not None and self.log.division.by_blocks

    @property
    def stream(self) -> Windows | None:
        """Every test window of a log in time order, for adaptive calibration."""
        return None if self.log is None else self.log.parts["test"].windows(self.window_rows)

    @property
    def window_rows(self) -> int:
        return self.dimensions.order + self.dimensions.horizon

    def every_window(self, length: int) -> Windows:
        """Return all windows of `length` rows, any of which can refute a residual bound."""
        if self.log is not None:
            return self.log.division.whole.windows(length)
        stages = self.recordings
        parts = (stages.fitting, stages.validation, stages.calibration, stages.test)
        return Windows.of(Runs.concatenate([part for part in parts if part is not None]), length)
