"""A run's data from a measured log."""

import hashlib
from pathlib import Path

import numpy as np

from zonoreach.data import division, signals
from zonoreach.data import parts as splits
from zonoreach.data.examples import Examples
from zonoreach.data.logs import Log, Segment
from zonoreach.data.logs.landmarks import with_landmarks
from zonoreach.data.parts import STAGES, Part
from zonoreach.data.runs import Windows
from zonoreach.data.split import Lesson, Material, Notes, Recordings
from zonoreach.models.onestep.fitting import LogModels
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.structure import ORDERS, Structure
from zonoreach.predictor.evidence import PER_RUN
from zonoreach.predictor.gaps import InputGaps
from zonoreach.training.reading import read
from zonoreach.training.settings import LogData, Settings
from zonoreach.training.settings.run import MAX_ORDER
from zonoreach.training.structure import one_step_windows, settle_form, settle_structure

_MOST_WINDOWS = {"fitting": 60_000, "validation": 4000, "calibration": 20_000, "test": 20_000}
_MOST_NUMBERS = 10_000_000  # in the windows of one stage


def from_log(settings: Settings, data: LogData) -> Material:
    paths = [data.path] if isinstance(data.path, str) else data.path
    source = Path(paths[0]).name + (f" and {len(paths) - 1} more" if paths[1:] else "")
    return material_of(read(data), source, settings, data)


def material_of(recorded: Log, source: str, settings: Settings, data: LogData) -> Material:
    settings.require_fit(len(recorded.layout.outputs))
    notes, rng = Notes(warnings=list(recorded.warnings)), np.random.default_rng(settings.seed)
    turns = signals.angle_turns(recorded, data, notes)
    log = signals.without_wraps(recorded, turns)
    whole, by_run = Part(log.segments), division.by_whole_runs(log, source, settings, data, notes)
    by_blocks = not by_run and data.wants_blocks and settings.objective.kind != "labels"
    models = None
    if by_blocks:
        fitted, longest = division.before_test(log, source, settings, data)
    else:
        parts = division.in_parts(log, source, by_run, settings, data, rng)
        fitted = parts["fitting"]
        longest = division.longest_order(parts, by_run, settings, range(1, MAX_ORDER + 1))
    if not by_blocks and _direct(settings, data, notes):
        structure = _direct_structure(parts, by_run, settings, notes)
    else:
        units = Units.fit((whole if by_blocks else fitted).recordings())
        series = Series.of(fitted.recordings(), units)
        form, structure = settle_form(series, longest, turns, log.layout, settings, data, notes)
        models = LogModels.fit(series, form, settings.horizon, turns)
        if by_blocks:
            models, parts = models.by_blocks(whole)
        else:
            models = models.validated_on(parts["validation"])
    order, length = structure.order, structure.order + settings.horizon

    streams = {stage: parts[stage].windows(length) for stage in STAGES}
    windows = {stage: stream.spread(_most(stage, stream)) for stage, stream in streams.items()}
    scored = dict(windows)
    if (needed := settings.rule.needed * settings.calibration_sets) > len(scored["calibration"]):
        scored["calibration"] = streams["calibration"].spread(needed)
    if by_run:
        scored |= {stage: parts[stage].one_window_a_run(length, rng) for stage in STAGES[2:]}
    examples = {stage: Examples.measured(scored[stage], order) for stage in STAGES}
    for stage, part in parts.items():
        runs = f" of {part.runs(length):,} runs" if by_run else ""
        turn = ", each block in turn" if by_blocks and stage == "calibration" else ""
        notes.used(stage, len(scored[stage]), f"windows, from {part.rows:,} rows{runs}{turn}")
    if by_run and (short := whole.runs(1) - whole.runs(length)):
        notes.warnings.append(
            f"Runs without {length} complete rows in a row are left out ({short:,} of them). "
            "The guarantee says nothing about such runs."
        )
    served = whole if by_blocks else fitted
    signals.note_constant_outputs(log, served, notes)

    def cases(stage: str) -> float:
        """Overlapping windows are worth about as much as those that fit side by side."""
        if by_run:
            return parts[stage].runs(length)
        return max(min(parts[stage].count(length) / length, len(windows[stage])), 1.0)

    fitting = windows["fitting"]
    one_step = one_step_windows(fitting, order, settings.algorithm1.samples)
    covered = Part(tuple(segment for stage in STAGES[:3] for segment in parts[stage].segments))
    if not by_run:  # uncut, so that windows reach from one part into the next
        covered = splits.in_time_order(log.segments, [data.test_share])[0]
    inputs = np.concatenate([s.inputs for s in (whole if by_blocks else covered).segments])
    trained = Part(parts["fitting"].segments + parts["validation"].segments)
    unequal = by_run and whole.unequal(length)
    return Material(
        source=source,
        layout=with_landmarks(log.layout, _raw(whole if by_blocks else trained, recorded, by_run)),
        structure=structure,
        fitting=Lesson(examples["fitting"]),
        validation=Lesson(examples["validation"]),
        linear_fitting=examples["fitting"],
        calibration=examples["calibration"],
        test=examples["test"],
        recordings=Recordings(
            fitting, windows["validation"], windows["test"], one_step, fitting, covered, whole
        ),
        gaps=None if data.assume_linear else InputGaps.fit(inputs),
        models=models,
        ticks=signals.coarse_ticks(trained if by_run else covered, log.layout.outputs, notes),
        remark=PER_RUN if unequal else "",
        unequal_runs=unequal,
        notes=notes,
        exchangeable=by_run and not log.chained,
        test_cases=cases("test"),
        validation_cases=cases("validation"),
        constant=signals.constant_inputs(log, served, notes),
        stream=streams["test"],
        fingerprint=_fingerprint(recorded),
    )


def _raw(part: Part, recorded: Log, by_run: bool) -> tuple[Segment, ...]:
    """Whole runs, or the log's first rows, with their angles wrapped as a later file has them."""
    if not by_run:
        return Part(recorded.segments).between(0, part.rows).segments
    runs = {segment.run for segment in part.segments}
    return tuple(segment for segment in recorded.segments if segment.run in runs)


def _direct(settings: Settings, data: LogData, notes: Notes) -> bool:
    """Whether each step is regressed on the plan directly, which only an open loop allows."""
    if settings.objective.kind == "labels" and data.loop != "open":
        notes.warnings.append(
            "objective=labels takes the log as recorded in open loop. Under a controller or an "
            "operator its tubes are too narrow for a plan. If there was none, set data.loop=open."
        )
    direct = settings.objective.kind == "labels" or (data.loop == "open" and not data.angles)
    if direct:
        notes.chose("model", "one regression a step", "The log is taken as open loop.")
    return direct


def _direct_structure(
    parts: dict[str, Part], by_run: bool, settings: Settings, notes: Notes
) -> Structure:
    length = division.longest_order(parts, by_run, settings, ORDERS) + settings.horizon
    streams = [parts[stage].windows(length) for stage in STAGES[:2]]
    tried = (
        s.spread(min(_most(stage, s), 10_000)) for stage, s in zip(STAGES, streams, strict=False)
    )
    return settle_structure(next(tried), next(tried), settings, notes)


def _most(stage: str, stream: Windows) -> int:
    return max(min(_MOST_WINDOWS[stage], _MOST_NUMBERS // (stream.length * stream.channels)), 2000)


def _fingerprint(log: Log) -> str:
    digest = hashlib.sha256()
    for segment in log.segments:
        digest.update(f"{segment.run},{len(segment.outputs)};".encode())
        digest.update(segment.inputs.tobytes() + segment.outputs.tobytes())
    return digest.hexdigest()
