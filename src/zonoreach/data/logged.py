"""A measured log as a run's data: made ready, divided, and cut into windows."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import signals
from zonoreach.data.division import Division
from zonoreach.data.examples import Examples
from zonoreach.data.logs import Log, Segment
from zonoreach.data.logs.landmarks import with_landmarks
from zonoreach.data.notes import Notes
from zonoreach.data.parts import STAGES, Part, in_time_order
from zonoreach.data.runs import Runs
from zonoreach.data.split import LogRows, Recordings, Split, TrainingSet

PER_RUN = "the claim is per run, and long runs count no more than short ones"
# More windows make steadier figures, and cost time and memory.
_MOST_WINDOWS = {"fitting": 60_000, "validation": 4000, "calibration": 20_000, "test": 20_000}
_MOST_NUMBERS = 10_000_000  # in the windows of one stage


@dataclass(frozen=True, eq=False)
class Dataset:
    """A log, and what its user has said about it."""

    source: str
    recorded: Log
    log: Log  # the same with its angles unwrapped
    turns: Array  # (n_y,): a whole turn of each output that is an angle, or 0
    loop: str  # open, closed or auto
    assume_linear: bool

    @classmethod
    def of(
        cls, recorded: Log, source: str, angles: signals.Angles, loop: str, assume_linear: bool
    ) -> tuple[Dataset, Notes]:
        turns, notes = signals.angle_turns(recorded, angles)
        log = signals.without_wraps(recorded, turns)
        dataset = cls(source, recorded, log, turns, loop, assume_linear)
        return dataset, Notes(list(recorded.warnings)) + notes

    def split(
        self, division: Division, order: int, rng: np.random.Generator
    ) -> tuple[Split, Notes]:
        """The examples of each stage, with histories of `order` rows."""
        parts = division.parts(order)
        length = order + division.needs.horizon
        windows = {stage: thinned_windows(parts[stage], stage, length) for stage in STAGES}
        scored = windows | _scored(division, parts, length, rng)
        examples = {stage: Examples.measured(scored[stage], order) for stage in STAGES}

        trained = Part(parts["fitting"].segments + parts["validation"].segments)
        before_test = Part(trained.segments + parts["calibration"].segments)
        if not division.by_run:  # uncut, so that windows reach from one part into the next
            before_test = in_time_order(self.log.segments, division.needs.shares[-1:])[0]
        ticks, on_ticks = signals.coarse_ticks(
            trained if division.by_run else before_test, self.log.layout.outputs
        )
        fitted = division.fitted
        known = before_test
        if division.by_blocks:  # the saved predictor is made from every row
            fitted = trained = known = division.whole
        constant, on_inputs = signals.constant_inputs(self.log, fitted)
        notes = _use(division, parts, scored) + signals.constant_outputs(self.log, fitted)

        def cases(stage: str) -> float:
            """Overlapping windows are worth about as much as those that fit side by side."""
            if division.by_run:
                return parts[stage].runs(length)
            return max(min(parts[stage].count(length) / length, len(windows[stage])), 1.0)

        unequal = division.by_run and not division.pooled and division.whole.unequal(length)
        inputs = np.concatenate([segment.inputs for segment in known.segments])
        recorded = self._as_recorded(known, division.by_run)
        split = Split(
            source=self.source,
            layout=with_landmarks(self.log.layout, self._as_recorded(trained, division.by_run)),
            fitting=TrainingSet(examples["fitting"]),
            validation=TrainingSet(examples["validation"]),
            linear_fitting=examples["fitting"],
            calibration=examples["calibration"],
            test=examples["test"],
            recordings=Recordings(
                windows["fitting"], windows["validation"], windows["test"], windows["fitting"]
            ),
            exchangeable=division.by_run and not division.pooled and not self.log.chained,
            test_cases=cases("test"),
            validation_cases=cases("validation"),
            remark=PER_RUN if unequal else "",
            levels=None if self.assume_linear else inputs,
            log=LogRows(division, parts, before_test, recorded, self.turns, self.loop),
            constant=constant,
            unequal_runs=unequal,
            ticks=ticks,
            fingerprint=_fingerprint(self.recorded),
        )
        return split, notes + on_ticks + on_inputs

    def _as_recorded(self, part: Part, by_run: bool) -> tuple[Segment, ...]:
        """Whole runs, or the log's first rows, with their angles wrapped as a later file has."""
        if not by_run:
            return Part(self.recorded.segments).between(0, part.rows).segments
        runs = {segment.run for segment in part.segments}
        return tuple(segment for segment in self.recorded.segments if segment.run in runs)


def thinned_windows(part: Part, stage: str, length: int, most: int | None = None) -> Runs:
    """Windows of `length` rows, spread evenly over `part`: as many as the stage can afford."""
    stream = part.windows(length)
    affordable = max(min(_MOST_WINDOWS[stage], _MOST_NUMBERS // (length * stream.channels)), 2000)
    return stream.spread(min(affordable, most or affordable))


def _scored(
    division: Division, parts: dict[str, Part], length: int, rng: np.random.Generator
) -> dict[str, Runs]:
    """The windows that are scored, where those are not the thinned ones."""
    if division.by_run and not division.pooled:
        return {stage: parts[stage].one_window_a_run(length, rng) for stage in STAGES[2:]}
    calibration = parts["calibration"]
    needed = division.needs.calibration
    if needed > len(thinned_windows(calibration, "calibration", length)):
        return {"calibration": calibration.windows(length).spread(needed)}
    return {}


def _use(division: Division, parts: dict[str, Part], scored: dict[str, Runs]) -> Notes:
    """Note how many windows each stage has, and warn of runs too short for one."""
    notes = Notes()
    length = scored["test"].rows
    whole = division.whole
    for stage, part in parts.items():
        unit = f"windows, from {part.rows:,} rows"
        if division.by_run:
            unit += f" of {part.runs(length):,} runs"
        if division.by_blocks and stage == "calibration":
            unit += ", each block in turn"
        notes += Notes.use(stage, len(scored[stage]), unit)
    if division.by_run and (short := whole.runs(1) - whole.runs(length)):
        notes += Notes.warning(
            f"Runs without {length} complete rows in a row are left out ({short:,} of them). "
            "The guarantee says nothing about such runs."
        )
    return notes


def _fingerprint(log: Log) -> str:
    digest = hashlib.sha256()
    for segment in log.segments:
        digest.update(f"{segment.run},{len(segment.outputs)};".encode())
        digest.update(segment.inputs.tobytes() + segment.outputs.tobytes())
    return digest.hexdigest()
