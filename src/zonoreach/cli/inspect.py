"""`zonoreach inspect`: what training would read from a log."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.data.logs import MAX_SIGNALS, Layout, Log, ReadOptions, matching, read_log
from zonoreach.data.logs.clock import COUNTER
from zonoreach.data.logs.files import list_files, open_table
from zonoreach.data.logs.names import counted, folded, listed, quoted, typed, unit_of, without_unit
from zonoreach.data.logs.numbers import MAX_WORDS, is_number
from zonoreach.data.logs.records import Undecided
from zonoreach.data.logs.roles import time_column
from zonoreach.data.logs.scattered import Tagged
from zonoreach.data.logs.sources import pivoted
from zonoreach.data.logs.stamps import is_stamp
from zonoreach.data.logs.table import Table
from zonoreach.data.logs.words import as_logged, places_of, spelt
from zonoreach.data.signals import wrap_warnings
from zonoreach.errors import InputError
from zonoreach.evaluation.report import terminal
from zonoreach.storage import write_atomically

USAGE = f"""\
zonoreach inspect FILE... [inputs=[A,B]] [outputs=[C]] [plot=FILE]

Show what training would read: the columns with their units and ranges, the
sampling period, the segments and any suspicious values. The last line is the
command that trains on it. Every option may also be written as in that command,
with "data." in front. If the file is no log, the exit status is 2.

It also writes a picture of the signals, NAME-inspect.png, into the current
folder. plot=none turns that off.

  inputs= outputs=  columns by name or by number from 1; guessed if left out
  plot=FILE         write the picture there, as .png, .svg or .pdf; or none
  run= unit= time= period= gap= fill=
                    as in training
{READING_USAGE}"""
_TREATMENT = ("run", "unit", "time", "period", "gap", "fill")
_INPUT = re.compile(
    r"(.*[\W_])?(u|udat|q|in|input|valve|heater|sp|setpoint|ref|cmd|command|pwm|duty)[\W_]*\d*",
    re.I,
)
_SETTING = re.compile(r"mode|setting|action|gear|command|cmd|valve|heater|fan|pump", re.I)
_OUTPUT = re.compile(r"(y|ydat|yout|out|output)[\W_]*\d*", re.I)
_LABEL = re.compile(r"run|batch|trial|episode|experiment|(run|batch|trial)[ _]?(id|no)", re.I)
_MOST_FILES = 20  # whose columns are listed
_MARKS = (0, 0.5, 1)  # the least, the median and the greatest
_MOST_PROBLEMS = 3
_MOST_SHOWN = 8  # columns of a file that is refused
_LEAST_WINDOW = 7  # rows: a short history, and the default horizon
_LEAST_ROWS = 30  # fewer train under no settings


@dataclass(frozen=True)
class _Column:
    key: str | int
    unit: str
    kind: str  # numbers, time, counter, text and so on
    steady: bool  # it mostly keeps its value, as a commanded input does
    constant: bool  # in the first rows
    sparse: bool  # it is mostly empty
    problem: str  # why it cannot be read, or ""
    first: str  # its first cell


def run(arguments: list[str]) -> int:
    paths = [a for a in arguments if "=" not in a or Path(a).exists()]
    named = [a.removeprefix("data.") for a in arguments if a not in paths and a != "data=log"]
    options = Options(named, ("path", "inputs", "outputs", "plot", *_TREATMENT, *READING))
    if not (paths := paths + options.items("path")):
        raise InputError("Give a file, a folder or a pattern: zonoreach inspect FILE.")
    files = list_files(paths)
    plot = options.output("plot", ()) or Path(f"{files[0].name.partition('.')[0]}-inspect.png")
    if str(plot) != "none" and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"plot={plot} must end in one of .png, .svg, .pdf.")
    reading = replace(options.reading(), prefix="data.")
    given = {key: _plain(text) for key in (*_TREATMENT, *READING) if (text := options.get(key))}
    if reading.missing:
        given["missing"] = [*reading.missing]
    chosen = {role: [*map(_plain, options.items(role))] for role in ("inputs", "outputs")}
    columns = _columns(files, reading, [key for keys in chosen.values() for key in keys])
    notes = _guess(columns, chosen, given, options)
    problems = [*dict.fromkeys(column.problem for column in columns if column.problem)]
    if problems and not (options.get("outputs") or chosen["inputs"]):  # too little is left to guess
        raise InputError(f"{files[0]}: {problems[0]}")
    if not chosen["outputs"]:
        raise _refusal(files, "no column holds a signal", columns, ())
    log = _read(paths, chosen, given, replace(reading, missing=()), notes)
    if reason := _why_no_log(log):
        raise _refusal(files, reason, columns, log.warnings)

    console = Console()
    roles = _roles(log.layout)
    segments = [np.hstack([segment.inputs, segment.outputs]) for segment in log.segments]
    values = np.concatenate(segments)
    _print_columns(console, columns, chosen, log, values, detected="time" not in given)
    terminal.print_items(console, "Samples", _samples(log, len(files)))
    wraps = wrap_warnings(log, np.zeros(len(log.layout.outputs)))
    warnings = [*log.warnings, *wraps, *_stuck(roles, values), *problems[:_MOST_PROBLEMS]]
    terminal.print_items(console, "Warnings", [("-", text) for text in warnings], "yellow")
    terminal.print_items(console, "Assumed", [("-", text) for text in notes], "yellow")
    if str(plot) != "none":
        from zonoreach.evaluation.report.canvas import render
        from zonoreach.evaluation.report.signals import signals_figure

        write_atomically(plot, render(signals_figure(segments, roles), plot.suffix[1:].lower()))
        print(f"\nPlot: {plot}")
    settings = {"path": paths if len(paths) > 1 else paths[0], **chosen, **given}
    print("\nzonoreach train data=log", *(typed(f"data.{k}", v) for k, v in settings.items()))
    return 0


def _roles(layout: Layout) -> dict[str, str]:
    return dict.fromkeys(layout.inputs, "input") | dict.fromkeys(layout.outputs, "output")


def _plain(text: str) -> Any:
    """Return the value that Hydra would make of `text`."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return int(text) if text.isdecimal() else text.strip('"')


def _columns(files: Sequence[Path], reading: ReadOptions, keys: Sequence[Any]) -> list[_Column]:
    """Describe the columns of the files, from their first rows."""
    wanted = [key for key in keys if isinstance(key, str)]
    columns: dict[str | int, _Column] = {}
    for file in files[:_MOST_FILES]:
        with open_table(file, reading, wanted) as opened:
            table = pivoted(opened, wanted, file)
            columns |= {column.key: column for column in _described(table)}
    return [*columns.values()]


def _described(table: Table) -> Iterator[_Column]:
    heads = [table.glance(column) for column in range(len(table.names))]
    numeric = [column for column, head in enumerate(heads) if np.isfinite(head).any()]
    if not numeric:
        problem = next(filter(None, map(table.problem, range(len(heads)))), "")
        problem = problem or f"none of the columns {listed(table.names, _MOST_SHOWN)} has numbers."
        raise InputError(f"{table.source}: {problem}")
    longest = max(reversed(numeric), key=lambda column: table.length(column) or 0)
    time = time_column(table, [longest], guess=True)
    for column, head in enumerate(heads):
        known = np.isfinite(head)
        cells = table.head(column)
        steps = np.diff(head[known])
        if column == time or any(map(is_stamp, cells[:5])):
            kind = "time" if column == time else "dates"
        elif isinstance(table, Tagged) and table.clock is not None and column not in table.tags:
            kind = "label"
        elif table.scattered and not any(cells):  # a tag from further down
            kind = "numbers"
        elif 1 < len(words := table.words(column)) <= MAX_WORDS and not all(map(is_number, words)):
            kind = "words"
        elif table.problem(column):
            kind = "unreadable"
        elif not known.any():
            kind = "text" if any(map(str.strip, cells)) else "empty"
        elif table.length(column) != table.length(longest):
            kind = "of another length"
        else:
            kind = "counter" if _counts(table.short_name(column), steps) else "numbers"
        unit = table.units.get(column) or unit_of(table.names[column]) or ""
        yield _Column(
            table.key(column),
            unit,
            kind,
            steady=bool(2 * np.sum(steps == 0) > steps.size),
            constant=bool(steps.size and not steps.any()),
            sparse=not table.scattered and 2 * int(known.sum()) < len(known),
            problem=table.problem(column),
            first="".join(cells[:1]).strip(),
        )


def _counts(name: str, steps: Array) -> bool:
    """Return whether a column is a counter: it moves evenly, or mostly by one whole step."""
    if COUNTER.fullmatch(folded(name)) and np.median(steps) == 1:
        return True
    if steps.size < 10 or not (usual := np.median(steps)):
        return False
    whole = float(usual).is_integer() and np.mean(steps == usual) > 0.9 and (steps > 0).all()
    return bool(whole or np.allclose(steps, steps[0], rtol=0.45, atol=0))


def _guess(
    columns: Sequence[_Column],
    chosen: dict[str, list[Any]],
    given: dict[str, Any],
    options: Options,
) -> list[str]:
    """Fill in the roles that were left out, and say so."""
    notes = []
    labels = [column.key for column in columns if _LABEL.fullmatch(str(column.key))]
    if labels and not given.keys() & {"run", "unit"}:
        given["run"] = labels[0]
        notes.append(f"Column {quoted(labels[0])} labels separate runs.")
    taken = [*chosen["inputs"], *chosen["outputs"], *map(given.get, ("run", "unit", "time"))]
    places = {place for key in taken if key for place in _places(key, columns)}
    free = [c for i, c in enumerate(columns) if c.kind == "numbers" and i not in places]
    filled = [column for column in free if not column.sparse]
    filled = filled if len(filled) > 1 else free
    if not options.get("inputs"):
        inputs = [c for c in free if _INPUT.fullmatch(without_unit(str(c.key)))]
        inputs = inputs or [c for c in filled if c.steady] or filled[:1]
        inputs = inputs if options.get("outputs") or len(inputs) < len(free) else inputs[:-1]
        worded = [c for i, c in enumerate(columns) if c.kind == "words" and i not in places]
        inputs += [c for c in worded if _SETTING.search(str(c.key)) or not inputs]
        chosen["inputs"] = [column.key for column in inputs[:MAX_SIGNALS]]
    if not options.get("outputs"):
        rest = [column for column in filled if column.key not in chosen["inputs"]]
        rest = rest or [column for column in free if column.key not in chosen["inputs"]]
        named = [column for column in rest if _OUTPUT.fullmatch(str(column.key))]
        outputs = named or [column for column in rest if not column.constant] or rest
        chosen["outputs"] = [column.key for column in outputs[:MAX_SIGNALS]]
    if guessed := [role for role in chosen if not options.get(role)]:
        notes.append(
            f"The {' and '.join(guessed)} are a guess. Inputs are what you set, and outputs what "
            f"you want predicted: choose them with {' and '.join(f'{r}=[...]' for r in guessed)}."
        )
    return notes


def _places(key: str | int, columns: Sequence[_Column]) -> list[int]:
    return [key - 1] if isinstance(key, int) else matching(key, [str(c.key) for c in columns])


def _read(
    paths: list[str],
    chosen: dict[str, list[Any]],
    given: dict[str, Any],
    reading: ReadOptions,
    notes: list[str],
) -> Log:
    """Read the log, adding the likeliest option to `given` wherever the file leaves a choice."""
    while True:
        treatment: dict[str, Any] = {key: given.get(key) for key in (*_TREATMENT, "missing")}
        try:
            log = read_log(paths, chosen["inputs"], chosen["outputs"], **treatment, options=reading)
            if log.likely.keys() - given.keys() and (
                _is_fragmented(log) or log.layout.interpolated
            ):
                raise Undecided(log.warnings[-1], **log.likely)
            return log
        except Undecided as choice:
            if len(notes) > 10 or all(given.get(k) == v for k, v in choice.likely.items()):
                raise
            given |= choice.likely
            taken = [typed(f"data.{key}", value) for key, value in choice.likely.items()]
            notes.append(f"{choice} Taken: {' '.join(taken)}.")


def _is_fragmented(log: Log) -> bool:
    """Return whether at least half of the rows are in segments too short to train on."""
    lengths = np.array([len(segment.outputs) for segment in log.segments])
    return bool(2 * lengths[lengths >= _LEAST_WINDOW].sum() <= lengths.sum())


def _why_no_log(log: Log) -> str:
    """Return why the table shows no system in motion, or ""."""
    outputs = np.concatenate([segment.outputs for segment in log.segments])
    if len(outputs) < _LEAST_ROWS:
        return f"it has only {counted(len(outputs), 'usable row')}"
    if max(len(segment.outputs) for segment in log.segments) < 3:
        return "it has no three complete rows in a row"
    if not np.ptp(outputs, axis=0).any():
        return "no output ever changes. Choose others with outputs=[...]"
    return ""


def _refusal(
    files: Sequence[Path], reason: str, columns: Sequence[_Column], warnings: Sequence[str]
) -> InputError:
    """Print a few lines on what was read from files that are no log, and return the error."""
    seen = [
        ("Columns:", listed([column.key for column in columns], _MOST_SHOWN)),
        ("First row:", listed([column.first for column in columns], _MOST_SHOWN)),
        *(("Warning:", text) for text in warnings[:_MOST_PROBLEMS]),
    ]
    terminal.print_items(Console(), "What was read", seen)
    return InputError(
        f"{files[0]} does not look like a log: {reason}. If this is a program's own format, "
        "export it as CSV with one row a sample."
    )


def _print_columns(
    console: Console,
    columns: Sequence[_Column],
    chosen: dict[str, list[Any]],
    log: Log,
    values: Array,
    *,
    detected: bool,
) -> None:
    rows = [["column", "unit", "role", "least", "median", "greatest"]]
    layout = as_logged(log.layout)
    roles = _roles(layout)
    firsts = [places_of(name, log.layout)[0] for name in layout.inputs]
    values = values[:, [*firsts, *range(len(log.layout.inputs), values.shape[1])]]
    keys = [key for role in chosen.values() for key in role]
    places = [_places(name, columns) for name in roles]
    if len(keys) == len(roles):
        places = [
            by_name or _places(key, columns) for by_name, key in zip(places, keys, strict=True)
        ]
    for (name, role), place, column in zip(roles.items(), places, values.T, strict=True):
        unit = columns[place[0]].unit if place else ""
        figures = ["" if name in layout.words else f"{v:.6g}" for v in np.quantile(column, _MARKS)]
        if place and isinstance(columns[place[0]].key, int):
            name += f" (column {place[0] + 1})"
        rows.append([name, unit, role, *figures])
    uses = {log.layout.time: "time", log.layout.run: "run", log.layout.plant: "plant"}
    others = [c for i, c in enumerate(columns) if [i] not in places]
    shown = [c for c in others if c.kind != "of another length"][:MAX_SIGNALS]
    for other in shown:
        role = uses.get(str(other.key), f"unused ({other.kind})")
        timed = other.kind == "time" and detected
        rows.append([str(other.key), other.unit, "time" if timed else role, "", "", ""])
    head, *lines = terminal.aligned(rows, right=(3, 4, 5))
    terminal.print_heads(console, head)
    for line in lines:
        terminal.print_line(console, line)
    if rest := len(others) - len(shown):
        terminal.print_line(console, f"and {counted(rest, 'more unused column')}")


def _samples(log: Log, files: int) -> list[tuple[str, str]]:
    layout = log.layout
    lengths = [len(segment.outputs) for segment in log.segments]
    period = "unknown without times; the rows are taken as evenly spaced"
    if layout.period:
        period = f"{layout.period:g} in the time column's unit (seconds for dates)"
        if layout.resampled:
            period += ", resampled"
    runs = counted(len({segment.run for segment in log.segments}), "run")
    spread = f", of {min(lengths):,} to {max(lengths):,} rows" if len(lengths) > 1 else ""
    return [
        ("Rows:", f"{sum(lengths):,} usable, in {runs} from {counted(files, 'file')}"),
        ("Period:", period),
        ("Segments:", f"{len(lengths):,}{spread}"),
        *_settings(log),
    ]


def _settings(log: Log) -> Iterator[tuple[str, str]]:
    """Yield the words of each input that has some, with their rows."""
    if log.layout.words:
        columns = spelt(np.concatenate([segment.inputs for segment in log.segments]), log.layout)
        for name, words in log.layout.words.items():
            rows = (f"{word} ({counted(columns[name].count(word), 'row')})" for word in words)
            yield f"Settings of {name}:", ", ".join(rows)


def _stuck(roles: dict[str, str], values: Array) -> list[str]:
    """Warn of signals that never move, and of outputs that freeze although they usually move."""
    warnings = []
    for (name, role), column in zip(roles.items(), values.T, strict=True):
        changes = np.flatnonzero(np.diff(column, prepend=np.nan, append=np.nan) != 0)
        holds = np.diff(changes)  # the rows for which each value stays
        start = changes[holds.argmax()]
        length = holds.max()
        if length == len(column):
            warnings.append(f"{quoted(name)} is constant at {column[0]:g}.")
        elif role == "output" and length >= 30 * np.quantile(holds, 0.9):
            warnings.append(
                f"{quoted(name)} stays at {column[start]:g} for {length:,} rows from usable row "
                f"{start + 1:,}. A sensor may be stuck or saturated."
            )
    return warnings
