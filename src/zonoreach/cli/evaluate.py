"""`zonoreach evaluate`: a saved predictor's width and coverage on a new log."""

import json
import sys
from datetime import datetime
from pathlib import Path

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.recalibrate import read_unseen
from zonoreach.errors import InputError
from zonoreach.storage import plain, write_json

USAGE = f"""\
zonoreach evaluate predictor=DIR log=FILE [out=DIR] [format=json]

Measure a saved predictor's width and coverage on data that it has never seen,
and write metrics.json and report.html. The predictor is left as it is.

  log=FILE          a file, a folder or a pattern, with the training log's columns
  out=DIR           a new folder; by default one under outputs/evaluations/
  format=KIND       what to print: table (default) or json
{READING_USAGE}"""


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "log", "out", "format", *READING))
    folder, path = options.required("predictor", "DIR"), options.required("log", "FILE")
    kind, reading = options.choice("format", ("table", "json")), options.reading()
    out = options.path("out") or Path(f"outputs/evaluations/{datetime.now():%Y-%m-%d_%H-%M-%S-%f}")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"out={out} exists already. Name a new folder.")

    from zonoreach.evaluation.later import score_later
    from zonoreach.evaluation.report.run import write_report
    from zonoreach.evaluation.report.table import print_summary
    from zonoreach.predictor import load

    predictor = load(folder)
    log = read_unseen(path, predictor, reading)
    metrics, pictures = score_later(predictor, log, Path(path).name)
    metrics = plain(metrics)
    write_json(out / "metrics.json", metrics)
    write_report(out, metrics, pictures)
    if kind == "json":
        print(json.dumps(metrics, indent=1))
    else:
        print_summary(metrics)
    print(f"\nReport: {out / 'report.html'}", file=sys.stderr if kind == "json" else sys.stdout)
    return 0
