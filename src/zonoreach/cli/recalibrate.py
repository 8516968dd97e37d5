"""`zonoreach recalibrate`: a saved predictor on new data, or under another rule."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.data import Runs
from zonoreach.data.logs import Segment, follow_rows
from zonoreach.data.logs.files import list_files
from zonoreach.data.splits import Part
from zonoreach.errors import InputError

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor

USAGE = f"""\
zonoreach recalibrate predictor=DIR out=DIR [log=FILE] [delta=0.01] [calibration=joint]

Write a predictor with the same network and a new calibration. Without a log,
the stored calibration scores are used again.

  log=FILE          new data that training has not seen. A folder or a pattern
                    gives one window a file, and earns a conformal guarantee if
                    the files are independent runs
  delta=            the miss rate
  calibration=      per_step, joint or pac
  confidence=       for pac
{READING_USAGE}"""
_KEYS = ("predictor", "out", "log", "delta", "calibration", "confidence", *READING)
_MOST_WINDOWS = 20_000


def run(arguments: list[str]) -> int:
    options = Options(arguments, _KEYS)
    folder = options.required("predictor", "DIR")
    out = Path(options.required("out", "DIR, a new folder")).expanduser()
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"out={out} exists already. Name a new folder.")

    from zonoreach.predictor import load

    predictor, log = load(folder), options.get("log")
    windows, by_run = (None, False) if log is None else _windows(log, predictor, options)
    predictor = predictor.recalibrate(
        windows,
        delta=options.number("delta"),
        mode=options.get("calibration"),
        confidence=options.number("confidence"),
        exchangeable=by_run,
    )
    predictor.save(out)
    guarantee, note = predictor.evidence.claim
    print(f"Wrote {out}. Guarantee: {guarantee}: {note}.")
    if not isinstance(predictor.envelope, str) and (
        objection := predictor.envelope.status.objection
    ):
        print(f"The envelope has no guarantee: {objection}.")
    return 0


def _windows(log: str, predictor: "Predictor", options: Options) -> tuple[Runs, bool]:
    """The calibration windows, and whether each is from a file of its own."""
    if not predictor.measured:
        raise InputError("log= needs a predictor for measured queries. For ensembles use Python.")
    files, segments, n_u = list_files(log), [], predictor.dimensions.n_u
    for number, file in enumerate(files):
        stretches: list[list[np.ndarray]] = []
        for row in follow_rows(
            file, predictor.layout, constant=predictor.constant, options=options.reading()
        ):
            if row.fresh or not stretches:
                stretches.append([])
            stretches[-1].append(np.concatenate([row.inputs, row.outputs]))
        tables = map(np.array, stretches)
        segments += [Segment(table[:, :n_u], table[:, n_u:], number) for table in tables]
    part, length = Part(tuple(segments)), predictor.order + predictor.horizon
    if not part.count(length):
        raise InputError(f"{log} has no {length} complete rows in a row.")
    if len(files) > 1:
        return part.one_window_a_run(length, np.random.default_rng(0)), True
    return part.windows(length).spread(_MOST_WINDOWS), False
