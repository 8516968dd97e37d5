"""`zonoreach monitor`: adaptive tubes along a log, row by row."""

import csv
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from typing import TYPE_CHECKING, TextIO

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.conformal.adaptive import RATE
from zonoreach.data.logs import Row, follow_rows
from zonoreach.data.logs.names import counted, quoted
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import csv_cell

if TYPE_CHECKING:
    from zonoreach.online.alarms.watch import Alarm
    from zonoreach.online.monitor import Monitor, Observation

USAGE = f"""\
zonoreach monitor predictor=DIR log=FILE|- [out=FILE]

Follow a log, or standard input, and keep the miss rate at δ as the system
drifts. For each row and each number of steps ahead, write one line of CSV: the
range that was predicted for that row, its value, and whether it was missed.
The last column, alarm, says which signal looks stuck, biased, noisier or
without effect, and since when. While a sensor seems frozen, the guarantee is
none.

  out=FILE          write there, not to standard output
  follow=true       wait for more rows at the end of the file, until Ctrl-C
  rate={RATE}          how fast the sets adapt
  false_alarms=     the share of healthy rows that may raise an alarm (default:
                    0.0001). With more, faults are found sooner
{READING_USAGE}"""
_PATIENCE = 20  # rows without a check, beyond those of a history, before saying so
_Check = tuple[Row, "Observation"]


def run(arguments: list[str]) -> int:
    keys = ("predictor", "log", "out", "follow", "rate", "false_alarms", *READING)
    options = Options(arguments, keys)
    folder, log = options.required("predictor", "DIR"), options.required("log", "FILE, or log=-")
    out = options.output("out", ("log",))
    numbers = {key: options.number(key) for key in ("rate", "false_alarms")}
    follow, reading = bool(options.flag("follow")), options.reading()

    from zonoreach.evaluation.diagnosis import summary
    from zonoreach.online.monitor import Monitor
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    given = {key: number for key, number in numbers.items() if number is not None}
    monitor, layout = Monitor(predictor, **given), predictor.layout
    source = sys.stdin.buffer if log == "-" else log
    rows = follow_rows(source, layout, follow=follow, constant=predictor.constant, options=reading)
    need = f"{predictor.order + 1} complete rows in a row"
    need += f", one every {layout.period:g} in {quoted(layout.time)}" if layout.period else ""
    live = follow or log == "-"
    lasted: Counter[Alarm] = Counter()
    checks = _announced(_checks(monitor, rows, need, live=live), monitor, lasted)
    # A log that gives nothing to write must not cost an earlier output.
    if (first := next(checks, None)) is None:
        raise InputError(f"{'Standard input' if log == '-' else log} has no {need}.")
    if out is not None:
        out.parent.mkdir(parents=True, exist_ok=True)
    try:
        with (
            out.open("w", encoding="utf-8", newline="") if out else nullcontext(sys.stdout) as file
        ):
            _write(layout.outputs, chain([first], checks), file)
    except KeyboardInterrupt:
        if not live:  # only a live log is meant to end this way
            raise
    counts = zip(monitor.misses, monitor.seen, strict=True)
    rates = ", ".join(f"{misses / seen:.1%}" for misses, seen in counts if seen)
    print(
        f"{counted(monitor.seen[0], 'row')} checked. Missed, by steps ahead: {rates} "
        f"(target {100 * predictor.delta:g}%). The sets are now {monitor.factors.min():.3g} to "
        f"{monitor.factors.max():.3g} times as wide as calibrated.",
        file=sys.stderr,
    )
    if text := summary(lasted, predictor, "FILE" if log == "-" else log, folder).text:
        print(text, file=sys.stderr)
    return 0


def _announced(
    checks: Iterable[_Check], monitor: "Monitor", lasted: Counter["Alarm"]
) -> Iterator[_Check]:
    """Say when an alarm comes on or changes its cause, and when all have ended.

    The rows of each are counted in `lasted`.
    """
    said: set[Alarm] = set()
    for row, seen in checks:
        for alarm in monitor.alarms:
            if alarm not in said:
                print(f"Line {row.line}: alarm: {alarm}.", file=sys.stderr)
        if said and not monitor.alarms:
            print(f"Line {row.line}: the alarm has ended.", file=sys.stderr)
        said = said.union(monitor.alarms) if monitor.alarms else set()
        lasted.update(monitor.alarms)
        yield row, seen


def _checks(monitor: "Monitor", rows: Iterable[Row], need: str, *, live: bool) -> Iterator[_Check]:
    """The rows that have a history. Silence must not pass for an absence of misses."""
    unchecked = 0
    for row in rows:
        if row.fresh:
            monitor.restart()
        envelope, was_frozen = monitor.predictor.envelope, monitor.frozen
        seen = monitor.update(row.outputs, row.inputs, when=f"line {row.line}")
        if monitor.frozen and not was_frozen:
            print(f"Line {row.line}: {monitor.frozen}. Such rows do not count.", file=sys.stderr)
        elif was_frozen and not monitor.frozen:
            print(f"Line {row.line}: the sensor no longer seems frozen.", file=sys.stderr)
        if seen is not None:
            if monitor.predictor.envelope is not envelope:
                print(
                    f"Line {row.line} left the envelope, so its residual bound is false.",
                    file=sys.stderr,
                )
            unchecked = 0
            yield row, seen
        elif (unchecked := unchecked + 1) == monitor.predictor.order + _PATIENCE and (
            live or monitor.seen.any()
        ):
            print(
                f"Line {row.line}: nothing is being checked, for want of {need}.", file=sys.stderr
            )


def _write(names: Sequence[str], checks: Iterable[_Check], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    columns = [csv_cell(name + end) for name in names for end in ("", "_lower", "_upper")]
    writer.writerow(["line", "steps_ahead", "missed", "guarantee", *columns, "alarm"])
    for row, seen in checks:
        tube = seen.tube
        for step, (missed, *ends) in enumerate(
            zip(seen.missed, tube.lower, tube.upper, strict=True)
        ):
            cells = [float(v) for triple in zip(row.outputs, *ends, strict=True) for v in triple]
            writer.writerow([row.line, step + 1, int(missed), tube.guarantee, *cells, seen.alarm])
        file.flush()
