"""`zonoreach recalibrate`: a saved predictor on new data, or under another rule."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.data import Runs
from zonoreach.data.logs import Log, ReadOptions, read_later_log
from zonoreach.data.logs.landmarks import repeats_fitted
from zonoreach.data.logs.names import counted
from zonoreach.data.parts import Part
from zonoreach.errors import InputError

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor

USAGE = f"""\
zonoreach recalibrate predictor=DIR out=DIR [log=FILE] [delta=0.01] [calibration=joint]

Write a predictor with the same network and a new calibration. Without a log,
the stored calibration scores are used again.

  log=FILE          new data that training has not seen. A folder, a pattern or
                    the training log's run column gives one window a run, and
                    earns a conformal guarantee if the runs are independent
  split=            runs, or time to use every window. auto (default): runs if
                    there are enough
  delta=            the miss rate
  calibration=      per_step, joint or pac
  confidence=       for pac
{READING_USAGE}"""
_KEYS = ("predictor", "out", "log", "split", "delta", "calibration", "confidence", *READING)
_MOST_WINDOWS = 20_000


def run(arguments: list[str]) -> int:
    options = Options(arguments, _KEYS)
    folder = options.required("predictor", "DIR")
    out = options.new_folder("out")
    path = options.get("log")
    split = options.choice("split", ("auto", "runs", "time"))
    log_keys = [key for key in ("split", *READING) if options.get(key)]
    if path is None and log_keys:
        raise InputError(f"{log_keys[0]}= has no effect without log=. Leave it out.")
    delta = options.number("delta")
    confidence = options.number("confidence")
    mode = options.get("calibration")
    reading = options.reading()

    from zonoreach.data.logged import PER_RUN
    from zonoreach.evaluation.diagnosis import diagnosis
    from zonoreach.predictor import load
    from zonoreach.predictor.recalibration import replay_on

    predictor = load(folder, trust=options.trust)
    needed = predictor.rule(delta, mode, confidence).needed
    length = predictor.order + predictor.horizon
    warnings: list[str] = []
    if path is None:
        predictor = predictor.recalibrate(
            None, delta=delta, mode=mode, confidence=confidence, exchangeable=False
        )
    else:
        log = read_unseen(path, predictor, reading)
        part = Part(log.segments)
        windows, by_run, warnings = _windows(path, log, length, split, needed)
        if cause := diagnosis(predictor, part, path, folder).text:
            warnings.append(cause)
        # Only some windows calibrate, but all rows test the envelope and renew the residuals.
        predictor = predictor.checked(part.windows(length))
        independent = by_run and not log.chained
        predictor = predictor.recalibrate(
            windows, delta=delta, mode=mode, confidence=confidence, exchangeable=independent
        )
        predictor = replace(predictor, replay=replay_on(predictor, part.recordings()))
        if by_run and part.unequal(length):
            predictor = replace(predictor, evidence=replace(predictor.evidence, remark=PER_RUN))
    predictor.save(out)
    for warning in warnings:
        print(warning)
    claim = predictor.claim
    count = len(predictor.evidence.calibration.scores)
    print(
        f"Wrote {out}, calibrated on {count:,} windows. Guarantee: {claim.guarantee}: {claim.note}."
    )
    if objection := predictor.envelope.status.objection:
        print(f"The envelope has no guarantee: {objection}.")
    return 0


def read_unseen(path: str, predictor: "Predictor", reading: ReadOptions) -> Log:
    """Read a later log, and refuse it if it repeats rows that the predictor was fitted to."""
    if not predictor.measured:
        raise InputError("log= needs a predictor for measured queries. For ensembles use Python.")
    log = read_later_log(path, predictor.layout, predictor.constant, reading)
    if repeats_fitted(log.layout, log.segments):
        raise InputError(
            f"{path} holds rows that the predictor was trained on, and on those it looks better "
            "than it is. Give only data recorded since."
        )
    return log


def _windows(
    path: str, log: Log, length: int, split: str, needed: int
) -> tuple[Runs, bool, list[str]]:
    """Return the calibration windows, whether there is one a run, and any warnings."""
    part = Part(log.segments)
    warnings = list(log.warnings)
    if split == "runs" or (split == "auto" and log.by_run):
        runs = part.runs(length)
        if runs >= needed:
            return part.one_window_a_run(length, np.random.default_rng(0)), True, warnings
        cause = (
            f"{path} has {counted(runs, 'run')} of {length} rows or more, and calibrating on one "
            f"window a run needs {needed:,}."
        )
        if split == "runs":
            raise InputError(f"{cause} Give more runs, or set split=time.")
        warnings.append(f"{cause} So all windows are used, for an approximate guarantee.")
    if part.count(length) < needed:
        period = f", one every {log.layout.period:g}" if log.layout.period else ""
        available = f"{counted(part.count(length), 'unbroken window')} of {length} rows{period}"
        advice = " ".join(("Give more data, or raise delta.", *log.warnings[-1:]))
        raise InputError(f"{path} has {available}, and {needed:,} are needed. {advice}")
    return part.windows(length).spread(max(_MOST_WINDOWS, needed)), False, warnings
