"""`zonoreach evaluate`: a saved predictor's width and coverage on a new log."""

import json
import sys
from datetime import datetime
from pathlib import Path

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.recalibrate import read_unseen
from zonoreach.storage import all_or_nothing, plain, write_json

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
    folder = options.required("predictor", "DIR")
    path = options.required("log", "FILE")
    as_json = options.choice("format", ("table", "json")) == "json"
    reading = options.reading()
    dated = Path(f"outputs/evaluations/{datetime.now():%Y-%m-%d_%H-%M-%S-%f}")
    out = options.new_folder("out", dated)

    from zonoreach.evaluation.later import evaluate_later
    from zonoreach.evaluation.report.outcome import print_outcome
    from zonoreach.evaluation.report.run import write_report
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    log = read_unseen(path, predictor, reading)
    results = evaluate_later(predictor, log, path, folder)
    metrics = plain(results.metrics)
    with all_or_nothing() as draft:
        write_json(draft(out / "metrics.json"), metrics)
        write_report(draft(out / "report.html").parent, metrics, results.pictures)
    if as_json:
        print(json.dumps(metrics, indent=1))
    else:
        print_outcome(metrics)
    print(f"\nReport: {out / 'report.html'}", file=sys.stderr if as_json else sys.stdout)
    return 0
