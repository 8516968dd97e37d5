"""`zonoreach monitor`: adaptive tubes along a log, row by row."""

import csv
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from typing import TYPE_CHECKING, TextIO

import numpy as np

from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.conformal.adaptive import RATE
from zonoreach.data.logs import Row, Segment, follow_rows
from zonoreach.data.logs.names import counted, quoted
from zonoreach.data.parts import Part
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import csv_cell

if TYPE_CHECKING:
    from zonoreach.online.monitor import Monitor, Observation
    from zonoreach.predictor import Predictor

USAGE = f"""\
zonoreach monitor predictor=DIR log=FILE|- [out=FILE]

Follow a log, or standard input, and keep the miss rate at δ as the system
drifts. For each row and each number of steps ahead, write one line of CSV: the
range that was predicted for that row, its value, and whether it was missed.
While a sensor seems frozen, the guarantee is none.

  out=FILE          write there, not to standard output
  follow=true       wait for more rows at the end of the file, until Ctrl-C
  rate={RATE}          how fast the sets adapt
{READING_USAGE}"""
_PATIENCE = 20  # rows without a check, beyond those of a history, before saying so
_KEPT, _LOOK_EVERY = 2000, 500  # rows, to tell a changed plant from more noise
_Check = tuple[Row, "Observation"]


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "log", "out", "follow", "rate", *READING))
    folder, log = options.required("predictor", "DIR"), options.required("log", "FILE, or log=-")
    out, rate = options.output("out", ("log",)), options.number("rate")
    follow, reading = bool(options.flag("follow")), options.reading()

    from zonoreach.online.monitor import Monitor
    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    monitor, layout = Monitor(predictor, RATE if rate is None else rate), predictor.layout
    source = sys.stdin.buffer if log == "-" else log
    rows = follow_rows(source, layout, follow=follow, constant=predictor.constant, options=reading)
    need = f"{predictor.order + 1} complete rows in a row"
    need += f", one every {layout.period:g} in {quoted(layout.time)}" if layout.period else ""
    live = follow or log == "-"
    watch = _Watch(predictor, "FILE" if log == "-" else log, folder)
    checks = _checks(monitor, watch.passing(rows), need, live=live)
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
    watch.look(last=True)
    return 0


class _Watch:
    """Keeps the newest rows, and says once if they show a changed plant."""

    def __init__(self, predictor: "Predictor", path: str, folder: str) -> None:
        self._predictor, self._path, self._folder, self._said = predictor, path, folder, False
        self._rows: deque[Row] = deque(maxlen=_KEPT)

    def passing(self, rows: Iterable[Row]) -> Iterator[Row]:
        for count, row in enumerate(rows, 1):
            self._rows.append(row)
            yield row
            if not count % _LOOK_EVERY:
                self.look()

    def look(self, *, last: bool = False) -> None:
        """More noise is what the monitor adapts to, so that is said only at the end."""
        from zonoreach.evaluation.diagnosis import diagnosis

        if self._said:
            return
        starts = [index for index, row in enumerate(self._rows) if row.fresh]
        inputs = np.split(np.array([row.inputs for row in self._rows]), starts)
        outputs = np.split(np.array([row.outputs for row in self._rows]), starts)
        part = Part(tuple(Segment(*own, 0) for own in zip(inputs, outputs, strict=True)))
        self._said, text, frozen = diagnosis(self._predictor, part, self._path, self._folder)
        if self._said or (last and text and not frozen):  # the monitor has said that itself
            print(f"Line {self._rows[-1].line}: {text}", file=sys.stderr)


def _checks(monitor: "Monitor", rows: Iterable[Row], need: str, *, live: bool) -> Iterator[_Check]:
    """The rows that have a history. Silence must not pass for an absence of misses."""
    unchecked = 0
    for row in rows:
        if row.fresh:
            monitor.restart()
        envelope, was_frozen = monitor.predictor.envelope, monitor.frozen
        seen = monitor.update(row.outputs, row.inputs)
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
    writer.writerow(["line", "steps_ahead", "missed", "guarantee", *columns])
    for row, seen in checks:
        tube = seen.tube
        for step, (missed, *ends) in enumerate(
            zip(seen.missed, tube.lower, tube.upper, strict=True)
        ):
            cells = [float(v) for triple in zip(row.outputs, *ends, strict=True) for v in triple]
            writer.writerow([row.line, step + 1, int(missed), tube.guarantee, *cells])
        file.flush()
