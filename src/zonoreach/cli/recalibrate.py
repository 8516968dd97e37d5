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
    path, split = options.get("log"), options.choice("split", ("auto", "runs", "time"))
    if path is None and (idle := [key for key in ("split", *READING) if options.get(key)]):
        raise InputError(f"{idle[0]}= has no effect without log=. Leave it out.")
    delta, confidence = options.number("delta"), options.number("confidence")
    mode, reading = options.get("calibration"), options.reading()

    from zonoreach.data.logged import PER_RUN
    from zonoreach.evaluation.diagnosis import diagnosis
    from zonoreach.predictor import load
    from zonoreach.predictor.recalibration import replay_on

    predictor = load(folder, trust=options.trust)
    needed = predictor.rule(delta, mode, confidence).needed
    length = predictor.order + predictor.horizon
    windows, by_run, warnings = None, False, list[str]()
    if path is not None:
        log = read_unseen(path, predictor, reading)
        windows, by_run, warnings = _windows(path, log, length, split, needed)
        if cause := diagnosis(predictor, Part(log.segments), path, folder).text:
            warnings.append(cause)
        predictor = predictor.checked(Part(log.segments).windows(length))  # thinned or not
    independent = by_run and not log.chained
    predictor = predictor.recalibrate(
        windows, delta=delta, mode=mode, confidence=confidence, exchangeable=independent
    )
    if path is not None:  # all of its rows, where the windows are only some
        predictor = replace(predictor, replay=replay_on(predictor, Part(log.segments).recordings()))
    if by_run and Part(log.segments).unequal(length):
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
    """The calibration windows, whether each is from a run of its own, and any warnings."""
    part, layout, warnings = Part(log.segments), log.layout, list(log.warnings)
    if split == "runs" or (split == "auto" and log.by_run):
        if (runs := part.runs(length)) >= needed:
            return part.one_window_a_run(length, np.random.default_rng(0)), True, warnings
        cause = (
            f"{path} has {counted(runs, 'run')} of {length} rows or more, and calibrating on one "
            f"window a run needs {needed:,}."
        )
        if split == "runs":
            raise InputError(f"{cause} Give more runs, or set split=time.")
        warnings.append(f"{cause} So all windows are used, for an approximate guarantee.")
    if part.count(length) < needed:
        period = f", one every {layout.period:g}" if layout.period else ""
        found = f"{counted(part.count(length), 'unbroken window')} of {length} rows{period}"
        advice = " ".join(("Give more data, or raise delta.", *log.warnings[-1:]))
        raise InputError(f"{path} has {found}, and {needed:,} are needed. {advice}")
    return part.windows(length).spread(max(_MOST_WINDOWS, needed)), False, warnings
