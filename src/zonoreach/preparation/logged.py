"""A run's data from a measured log."""

import hashlib
from pathlib import Path

import numpy as np

from zonoreach.data import splits
from zonoreach.data.logs import Log
from zonoreach.data.logs.landmarks import with_landmarks
from zonoreach.data.logs.names import counted
from zonoreach.data.splits import STAGES, Part
from zonoreach.errors import InputError
from zonoreach.evidence import PER_RUN
from zonoreach.preparation.material import Lesson, Material, Notes, Recordings
from zonoreach.preparation.reading import read
from zonoreach.preparation.structure import one_step_windows, settle_structure
from zonoreach.reach.diagnostics import ORDERS
from zonoreach.reach.examples import Examples
from zonoreach.reach.gaps import InputGaps
from zonoreach.settings import LogData, Settings

_MOST_WINDOWS = {"fitting": 60_000, "validation": 4000, "calibration": 20_000, "test": 20_000}
_MOST_NUMBERS = 10_000_000  # in the windows of one stage
_LEAST_WINDOWS = 10  # to validate, and to test


def from_log(settings: Settings, data: LogData) -> Material:
    log = read(data)
    paths = [data.path] if isinstance(data.path, str) else data.path
    source = Path(paths[0]).name + (f" and {len(paths) - 1} more" if paths[1:] else "")
    notes, rng = Notes(warnings=list(log.warnings)), np.random.default_rng(settings.seed)
    by_run = _by_run(log, source, settings, data, notes)
    parts = _split(log, source, by_run, settings, data, rng)
    channels = len(log.layout.inputs) + len(log.layout.outputs)

    def most(stage: str, length: int) -> int:
        return max(min(_MOST_WINDOWS[stage], _MOST_NUMBERS // (length * channels)), 2000)

    length = _longest_order(parts, by_run, settings, channels) + settings.horizon
    tried = (parts[s].windows(length).spread(min(most(s, length), 10_000)) for s in STAGES[:2])
    structure = settle_structure(next(tried), next(tried), settings, notes)
    order, length = structure.order, structure.order + settings.horizon
    windows = {stage: parts[stage].windows(length).spread(most(stage, length)) for stage in STAGES}
    scored = dict(windows)
    needed = settings.rule.needed * settings.calibration_sets
    scored["calibration"] = (
        parts["calibration"].windows(length).spread(max(most("calibration", length), needed))
    )
    if by_run:
        scored |= {stage: parts[stage].one_window_a_run(length, rng) for stage in STAGES[2:]}
    examples = {stage: Examples.measured(scored[stage], order) for stage in STAGES}
    for stage, part in parts.items():
        runs = f" of {part.runs(length):,} runs" if by_run else ""
        notes.used(stage, len(scored[stage]), f"windows, from {part.rows:,} rows{runs}")
    if by_run and (short := Part(log.segments).runs(1) - Part(log.segments).runs(length)):
        notes.warnings.append(
            f"Runs without {length} complete rows in a row are left out ({short:,} of them). "
            "The guarantee says nothing about such runs."
        )
    _note_constant_outputs(log, parts["fitting"], notes)

    def cases(stage: str) -> float:
        """Overlapping windows are worth about as much as those that fit side by side."""
        if by_run:
            return parts[stage].runs(length)
        return max(min(parts[stage].count(length) / length, len(windows[stage])), 1.0)

    fitting = windows["fitting"]
    one_step = one_step_windows(fitting, order, settings.algorithm1.samples)
    whole = Part(log.segments)
    covered = Part(tuple(segment for stage in STAGES[:3] for segment in parts[stage].segments))
    if not by_run:  # uncut, so that windows reach from one part into the next
        covered = splits.in_time_order(log.segments, [data.test_share])[0]
    inputs = np.concatenate([segment.inputs for segment in covered.segments])
    unequal = by_run and whole.unequal(length)
    return Material(
        source=source,
        layout=with_landmarks(log.layout, parts["fitting"].segments + parts["validation"].segments),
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
        notes=notes,
        exchangeable=by_run,
        remark=PER_RUN if unequal else "",
        unequal_runs=unequal,
        test_cases=cases("test"),
        validation_cases=cases("validation"),
        constant=_constant_inputs(log, parts["fitting"], notes),
        stream=parts["test"].windows(length),
        fingerprint=_fingerprint(log),
    )


def _by_run(log: Log, source: str, settings: Settings, data: LogData, notes: Notes) -> bool:
    """Whether to split by whole runs, which takes enough of them to calibrate on."""
    if data.split == "time" or (data.split == "auto" and not log.by_run):
        return False
    length = (1 if settings.order == "auto" else settings.order) + settings.horizon
    runs, needed = Part(log.segments).runs(length), settings.rule.needed * settings.calibration_sets
    least = splits.least_total([1, 1, needed, 1], _shares(data))
    if runs >= least:
        return True
    cause = (
        f"{source} has {counted(runs, 'run')} of {length} rows or more, and calibrating on one "
        f"window a run at delta={settings.delta} needs {least:,}."
    )
    if data.split == "runs":
        raise InputError(
            f"{cause} Give more runs, or set data.split=time for an approximate guarantee."
        )
    notes.warnings.append(f"{cause} So it is split in time order, for an approximate guarantee.")
    return False


def _shares(data: LogData) -> tuple[float, float, float]:
    return data.validation_share, data.calibration_share, data.test_share


def _split(
    log: Log, source: str, by_run: bool, settings: Settings, data: LogData, rng: np.random.Generator
) -> dict[str, Part]:
    """The parts, refused unless they suffice for the smallest order that may be used."""
    shares, order = _shares(data), 1 if settings.order == "auto" else settings.order
    length = order + settings.horizon
    wanted = _wanted(order, settings, len(log.layout.inputs) + len(log.layout.outputs))
    whole = Part(log.segments)
    if by_run:
        usable = {s.run for s in log.segments if len(s.outputs) >= length}
        found = splits.by_runs([s for s in log.segments if s.run in usable], shares, rng)
        wanted |= {"validation": 1, "test": 1}
    else:
        least = splits.least_total([wanted[stage] + length - 1 for stage in STAGES], shares)
        if whole.rows < least:
            raise InputError(
                f"{source} has {counted(whole.rows, 'usable row')}, and {least:,} are needed at "
                f"order={settings.order}, horizon={settings.horizon} and delta={settings.delta}. "
                "Give a longer log, a shorter order or horizon, or a larger delta."
            )
        found = splits.in_time_order(log.segments, shares)
    parts = dict(zip(STAGES, found, strict=True))
    for stage, part in parts.items():
        if part.count(length) < wanted[stage]:
            raise InputError(
                f"The {stage} part of {source} has {part.count(length):,} unbroken windows of "
                f"{length} rows, and {wanted[stage]:,} are needed. Give more data, fewer gaps, "
                f"or a shorter order or horizon. {' '.join(log.warnings[-2:])}".rstrip()
            )
    return parts


def _wanted(order: int, settings: Settings, channels: int) -> dict[str, int]:
    """The fewest windows for each stage."""
    return {
        "fitting": max(2 * (order * channels + settings.horizon), 2 * _LEAST_WINDOWS),
        "validation": _LEAST_WINDOWS,
        "calibration": settings.rule.needed * settings.calibration_sets,
        "test": _LEAST_WINDOWS,
    }


def _longest_order(parts: dict[str, Part], by_run: bool, settings: Settings, channels: int) -> int:
    """The longest history worth trying: it must leave every part most of its data."""
    if settings.order != "auto":
        return settings.order

    def affordable(order: int) -> bool:
        length, shortest = order + settings.horizon, 1 + settings.horizon
        wanted = _wanted(order, settings, channels)
        wanted["fitting"] *= 2
        if by_run:  # a run that is too short drops out, which would bias the calibration
            if any(part.runs(length) < part.runs(shortest) for part in parts.values()):
                return False
            return parts["fitting"].count(length) >= wanted["fitting"]
        return all(
            part.count(length) >= max(wanted[stage], part.count(shortest) / 2)
            for stage, part in parts.items()
        )

    return max(filter(affordable, ORDERS), default=1)


def _constant_inputs(log: Log, fitting: Part, notes: Notes) -> dict[str, float]:
    """The inputs that never move. Those that only rest while fitting get a warning too."""
    whole, early = (
        np.concatenate([segment.inputs for segment in segments])
        for segments in (log.segments, fitting.segments)
    )
    constant = {}
    for name, column, seen in zip(log.layout.inputs, whole.T, early.T, strict=True):
        if not np.ptp(column):
            constant[name] = float(column[0])
            notes.warnings.append(
                f'The input "{name}" is constant at {column[0]:g}, so it is set aside. '
                "A plan that moves it gets no guarantee."
            )
        elif not np.ptp(seen):
            notes.warnings.append(
                f'The input "{name}" moves only after the fitting part, so its effect is unknown. '
                "A query that moves it gets no guarantee."
            )
    return constant


def _note_constant_outputs(log: Log, fitting: Part, notes: Notes) -> None:
    seen = np.concatenate([segment.outputs for segment in fitting.segments])
    notes.warnings += [
        f'The output "{name}" is constant at {column[0]:g} in the fitting part, so its tube '
        "ignores the plan. Check the sensor and the choice of column."
        for name, column in zip(log.layout.outputs, seen.T, strict=True)
        if not np.ptp(column)
    ]


def _fingerprint(log: Log) -> str:
    digest = hashlib.sha256()
    for segment in log.segments:
        digest.update(f"{segment.run},{len(segment.outputs)};".encode())
        digest.update(segment.inputs.tobytes() + segment.outputs.tobytes())
    return digest.hexdigest()
