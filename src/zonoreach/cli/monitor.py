"""`zonoreach monitor`: adaptive tubes along a log, row by row."""

import csv
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from itertools import chain, islice
from typing import TYPE_CHECKING, TextIO

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.conformal.adaptive import RATE
from zonoreach.data.logs import Row, follow_rows
from zonoreach.errors import InputError
from zonoreach.report.text import csv_cell

if TYPE_CHECKING:
    from zonoreach.monitor import Monitor

USAGE = f"""\
zonoreach monitor predictor=DIR log=FILE|- [out=FILE]

Follow a log, or standard input, and keep the miss rate at δ as the system
drifts. For each row and each number of steps ahead, write one line of CSV: the
range that was predicted for that row, its value, and whether it was missed.

  out=FILE          write there, not to standard output
  follow=true       wait for more rows at the end of the file, until Ctrl-C
  rate={RATE}          how fast the sets adapt
{READING_USAGE}"""


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "log", "out", "follow", "rate", *READING))
    folder, log = options.required("predictor", "DIR"), options.required("log", "FILE, or log=-")
    out, rate = options.output("out", ("log",)), options.number("rate")

    from zonoreach.monitor import Monitor
    from zonoreach.predictor import load

    predictor = load(folder)
    monitor = Monitor(predictor, RATE if rate is None else rate)
    rows = follow_rows(
        sys.stdin.buffer if log == "-" else log,
        predictor.layout,
        follow=bool(options.flag("follow")),
        constant=predictor.constant,
        options=options.reading(),
    )
    first = list(islice(rows, 1))  # a log that cannot be read must not cost an earlier output
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with out.open("w", encoding="utf-8") if out else nullcontext(sys.stdout) as file:
            _write(monitor, chain(first, rows), file)
    except KeyboardInterrupt:
        if not monitor.seen.any():
            raise
    if not monitor.seen.any():
        raise InputError(f"{log} has no {predictor.order + 1} complete rows in a row to check.")
    rates = ", ".join(
        f"{m / n:.1%}" for m, n in zip(monitor.misses, monitor.seen, strict=True) if n
    )
    print(
        f"{monitor.seen[0]:,} rows checked. Missed, by steps ahead: {rates} "
        f"(target {100 * predictor.delta:g}%).",
        file=sys.stderr,
    )
    return 0


def _write(monitor: "Monitor", rows: Iterable[Row], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    names = monitor.predictor.layout.outputs
    columns = [csv_cell(name + end) for name in names for end in ("", "_lower", "_upper")]
    writer.writerow(["line", "steps_ahead", "missed", "guarantee", *columns])
    for row in rows:
        if row.fresh:
            monitor.restart()
        if (seen := monitor.update(row.outputs, row.inputs)) is None:
            continue
        tube = seen.tube
        for step, (missed, *ends) in enumerate(
            zip(seen.missed, tube.lower, tube.upper, strict=True)
        ):
            cells = [float(v) for triple in zip(row.outputs, *ends, strict=True) for v in triple]
            writer.writerow([row.line, step + 1, int(missed), tube.guarantee, *cells])
        file.flush()
