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
    folder = options.required("predictor", "DIR")
    log = options.required("log", "FILE, or log=-")
    out = options.output("out", ("log",))
    numbers = {key: options.number(key) for key in ("rate", "false_alarms")}
    follow = bool(options.flag("follow"))
    reading = options.reading()

    from zonoreach.evaluation.diagnosis import summary
    from zonoreach.online.monitor import Monitor
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    given = {key: number for key, number in numbers.items() if number is not None}
    monitor = Monitor(predictor, **given)
    layout = predictor.layout
    source = sys.stdin.buffer if log == "-" else log
    rows = follow_rows(source, layout, follow=follow, constant=predictor.constant, options=reading)
    need = f"{predictor.order + 1} complete rows in a row"
    if layout.period:
        need += f", one every {layout.period:g} in {quoted(layout.time)}"
    live = follow or log == "-"
    alarm_rows: Counter[Alarm] = Counter()
    checks = _announced(_checks(monitor, rows, need, live=live), monitor, alarm_rows)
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
    _print_miss_rates(monitor)
    if text := summary(alarm_rows, predictor, "FILE" if log == "-" else log, folder).text:
        print(text, file=sys.stderr)
    return 0


def _print_miss_rates(monitor: "Monitor") -> None:
    delta, factors = monitor.predictor.delta, monitor.factors
    counts = zip(monitor.misses, monitor.seen, strict=True)
    rates = ", ".join(f"{misses / seen:.1%}" for misses, seen in counts if seen)
    print(
        f"{counted(monitor.seen[0], 'row')} checked. Missed, by steps ahead: {rates} "
        f"(target {100 * delta:g}%). The sets are now {factors.min():.3g} to "
        f"{factors.max():.3g} times as wide as calibrated.",
        file=sys.stderr,
    )


def _announced(
    checks: Iterable[_Check], monitor: "Monitor", alarm_rows: Counter["Alarm"]
) -> Iterator[_Check]:
    """Pass the checks on, and say when an alarm starts or changes, and when all have ended.

    `alarm_rows` counts the rows in which each alarm was on.
    """
    announced: set[Alarm] = set()
    for row, observation in checks:
        for alarm in monitor.alarms:
            if alarm not in announced:
                print(f"Line {row.line}: alarm: {alarm}.", file=sys.stderr)
        if announced and not monitor.alarms:
            print(f"Line {row.line}: the alarm has ended.", file=sys.stderr)
        announced = announced.union(monitor.alarms) if monitor.alarms else set()
        alarm_rows.update(monitor.alarms)
        yield row, observation


def _checks(monitor: "Monitor", rows: Iterable[Row], need: str, *, live: bool) -> Iterator[_Check]:
    """Feed the rows to the monitor, and yield those that it could check.

    A long stretch of unchecked rows is reported, since silence would look like no misses.
    """
    unchecked = 0
    for row in rows:
        if row.fresh:
            monitor.restart()
        envelope = monitor.predictor.envelope
        was_frozen = monitor.frozen
        line = f"Line {row.line}"
        observation = monitor.update(row.outputs, row.inputs, when=f"line {row.line}")
        if monitor.frozen and not was_frozen:
            print(f"{line}: {monitor.frozen}. Such rows do not count.", file=sys.stderr)
        elif was_frozen and not monitor.frozen:
            print(f"{line}: the sensor no longer seems frozen.", file=sys.stderr)

        if observation is None:
            unchecked += 1
            if unchecked == monitor.predictor.order + _PATIENCE and (live or monitor.seen.any()):
                print(f"{line}: nothing is being checked, for want of {need}.", file=sys.stderr)
            continue
        if monitor.predictor.envelope is not envelope:
            print(f"{line} left the envelope, so its residual bound is false.", file=sys.stderr)
        unchecked = 0
        yield row, observation


def _write(names: Sequence[str], checks: Iterable[_Check], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    columns = [csv_cell(name + end) for name in names for end in ("", "_lower", "_upper")]
    writer.writerow(["line", "steps_ahead", "missed", "guarantee", *columns, "alarm"])
    for row, observation in checks:
        tube, alarm = observation.tube, observation.alarm
        by_step = zip(observation.missed, tube.lower, tube.upper, strict=True)
        for step, (missed, lower, upper) in enumerate(by_step, start=1):
            by_output = zip(row.outputs, lower, upper, strict=True)
            cells = map(float, chain.from_iterable(by_output))
            writer.writerow([row.line, step, int(missed), tube.guarantee, *cells, alarm])
        file.flush()
