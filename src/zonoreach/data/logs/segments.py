"""A whole log: choosing its columns and cutting it where samples are missing."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from zonoreach.arrays import Mask
from zonoreach.data.logs.choice import Key, check_alike, choose, keys_of
from zonoreach.data.logs.clock import likely_period, uneven_ticks, with_clock
from zonoreach.data.logs.interpolation import interpolation_in
from zonoreach.data.logs.names import counted, quoted
from zonoreach.data.logs.recordings import Piece, chained, of_plants, recordings
from zonoreach.data.logs.records import (
    Layout,
    Log,
    MoreWords,
    ReadOptions,
    Segment,
    Undecided,
    check_size,
)
from zonoreach.data.logs.series import all_rows, complete, in_order, sampled, with_lifetimes
from zonoreach.data.logs.signals import Signals, find_samples, with_trained_options
from zonoreach.data.logs.sources import tables
from zonoreach.data.logs.table import Block, Table
from zonoreach.data.logs.wild import wild_warning
from zonoreach.data.logs.words import as_logged, with_baselines, with_indicators
from zonoreach.errors import InputError

_PERIOD_TOLERANCE = 0.1  # between files


@dataclass(frozen=True)
class _File:
    """The rows of one file, run after run."""

    source: str
    row_word: str
    interruption: str
    signals: Signals
    block: Block
    plants: tuple[str, ...] = ()  # that of each run, if a column names them

    def places(self, rows: Mask) -> list[str]:
        """Return the place of the first marked row in a list, which is empty without one."""
        lines = self.block.lines[rows]
        return [f"{self.source}, {self.row_word} {lines.min()}"] if lines.size else []


def _read(table: Table, signals: Signals, layout: Layout, warnings: list[str]) -> _File:
    block = in_order(table, signals, layout)
    if signals.label is not None and (block.runs < 0).all():
        raise InputError(f"{table.source}: column {table.label(signals.label)} is empty.")
    for index, column in enumerate(signals.columns):
        if column is None:
            continue
        if not np.isfinite(block.values[:, index]).any():
            raise InputError(
                f"{table.source}: column {table.label(column)} is empty. Choose another."
            )
        if wild := wild_warning(table, block, index, column, len(layout.inputs)):
            table.warnings.append(wild)
    warnings += table.warnings
    plants = () if signals.plant is None else tuple(label[0] for label in table.runs)
    return _File(table.source, table.row_word, table.interruption, signals, block, plants)


def _with_period(
    layout: Layout, files: Sequence[_File], rows: Block, warnings: list[str]
) -> Layout:
    """Estimate the sampling period, and refuse or warn about a clock that is uneven."""
    steps = rows.steps()
    layout = with_clock(layout, rows.times, steps)
    name = quoted(layout.time)
    if np.count_nonzero(steps < 0) > max(10, 0.6 * np.count_nonzero(steps > 0)):
        raise InputError(
            f"Column {name} falls about as often as it rises, so it is no clock. Sort the rows by "
            "it, or set data.time to another column or to none."
        )
    if layout.period is None:
        if np.isfinite(steps).any():
            warnings.append(f"The time in {name} never advances.")
    elif layout.tick or layout.digits:
        if layout.tick and uneven_ticks(steps, layout.tick):
            raise Undecided(
                f"The times in {name} are uneven: some have one row, and others many. To take one "
                f"row a tick, set data.period={layout.tick:g}. If the samples are evenly spaced "
                "whatever the times say, set data.time=none.",
                period=layout.tick,
            )
        least = f"{layout.tick:g}" if layout.tick else "their last digit"
        warnings.append(f"The times in {name} repeat, so gaps under {least} go unnoticed.")
    elif len(files) > 1:
        periods = [
            (period, file.source)
            for file in files
            if len(file.block.lines) > (50 if layout.jitter else 10)
            and (period := with_clock(layout, file.block.times, file.block.steps()).period)
        ]
        if periods and max(periods)[0] > (1 + _PERIOD_TOLERANCE) * min(periods)[0]:
            fast, fast_file = min(periods)
            slow, slow_file = max(periods)
            raise Undecided(
                f"{fast_file} is sampled every {fast:g}, but {slow_file} every {slow:g}. "
                f"Use files of one sampling period, or set data.period={slow:g}.",
                period=slow,
            )
    if layout.counter:
        warnings.append(
            f"The rows come in bursts, and {quoted(layout.counter)} shows where one is missing. "
            f"They are taken as evenly spaced, one every {layout.period:g}."
        )
    elif layout.period and layout.jitter and layout.jitter > layout.period / 4:
        warnings.append(
            f"The times in {name} scatter around one every {layout.period:g}, and the rows are "
            "taken as evenly spaced. If they are not, set data.period."
        )
    return layout


def _without_interpolated(files: Sequence[_File], measured: Mask, n_u: int) -> list[_File]:
    """Empty the outputs of unmeasured rows, so that resampling keeps to the readings."""
    ends = np.cumsum([len(file.block.lines) for file in files])
    emptied = []
    for file, kept in zip(files, np.split(measured, ends[:-1]), strict=True):
        values = file.block.values.copy()
        values[~kept, n_u:] = np.nan
        emptied.append(replace(file, block=replace(file.block, values=values)))
    return emptied


def _sample_file(file: _File, layout: Layout, warnings: list[str], *, later: bool) -> _File:
    """Sample a file. A `later` log is held to the training log's period."""
    block = sampled(file.block, file.signals, layout)
    pace = file.signals.pace(layout)
    place = f"{file.source}, {file.row_word}"
    if later:
        return replace(file, block=pace.kept(block, place))
    if long := [rows for rows in pace.stretches_off(block) if rows.stop - rows.start > pace.steps]:
        warnings.append(
            f"{place} {block.lines[long[0].start]}: the rows come every "
            f"{np.diff(block.times[long[0]]).mean():.4g} here, and every {layout.period:g} on "
            "average. Use a part with one sampling period, or set data.period."
        )
    return replace(file, block=block)


def _cut(
    files: Sequence[_File], layout: Layout, warnings: list[str], *, later: bool = False
) -> Log:
    """Cut the files into segments at empty cells and gaps, and group those into runs."""
    pieces: dict[tuple[int, int], Piece] = {}
    causes: dict[str, tuple[int, list[str]]] = {}
    n_u = len(layout.inputs)
    rows = 0
    for number, file in enumerate(files):
        file = _sample_file(file, layout, warnings, later=later)
        block = file.block
        timed = file.signals.time is not None
        rows += len(block.lines)
        check_size("The log", rows=rows)
        whole = complete(block, timed=timed)
        same_run = np.diff(block.runs, prepend=-2) == 0
        for cause, marked in (
            ("row{s} with an empty cell", ~whole),
            ("jump{s} in time" if timed else file.interruption, block.interrupted & same_run),
        ):
            count, places = causes.get(cause, (0, []))
            causes[cause] = count + int(marked.sum()), places or file.places(marked)
        starts = ~same_run | block.interrupted | (whole != np.roll(whole, 1))
        times = np.full(len(whole), np.nan) if file.signals.foreign and layout.time else block.times
        for start, end in pairwise([*np.flatnonzero(starts), len(starts)]):
            if whole[start]:
                run = int(block.runs[start])
                values = block.values[start:end]
                plant = file.plants[run] if file.plants else None
                new_piece = Piece(number, [], times[start], np.nan, plant)
                piece = pieces.setdefault((number, run), new_piece)
                piece.segments.append(Segment(values[:, :n_u], values[:, n_u:], 0))
                piece.end = times[end - 1]
    if pieces and all(piece.plant is not None for piece in pieces.values()):
        dependent = False
        segments = of_plants([*pieces.values()], layout)
    else:
        dependent = chained([*pieces.values()], layout, warnings)
        segments = recordings([*pieces.values()], layout, warnings)
    faults = [
        f"{count:,} {cause.format(s='s' if count > 1 else '')} (first at {places[0]})"
        for cause, (count, places) in causes.items()
        if count
    ]
    if faults:
        warnings.append(f"The log has {' and '.join(faults)}: {counted(len(segments), 'segment')}.")
    runs = len({segment.run for segment in segments})
    by_run = runs > 1 or any(file.signals.label is not None for file in files)
    return Log(segments, layout, tuple(warnings), by_run, dependent)


def _with_advice(log: Log, rows: Block, source: str) -> Log:
    """Add advice to a log of many short segments, or refuse it if hardly any is usable."""
    layout = log.layout
    lengths = np.array([len(s.outputs) for s in log.segments])
    if lengths.size and len(lengths) <= max(10, lengths.sum() / 20, rows.runs.max() + 1):
        return log
    written = ~np.isnan(rows.values)
    index = int(written.sum(axis=0).argmin())
    name = (*layout.inputs, *layout.outputs)[index]
    share = written[:, index].mean()
    period = likely_period(rows[written[:, index]].steps())
    likely: dict[str, object] = {"period": period} if period else {}
    if layout.resampled:
        advice = "If the silences are no gaps, set data.gap to the longest of them."
        likely = {}
    elif share < 0.95 and not layout.fill:
        advice = (
            f"Column {quoted(name)} is empty in {1 - share:.0%} of the rows. If it is written only "
            "when it changes, set data.fill=hold."
        )
        advice += f" If it is sampled more slowly, set data.period={period:g}." if period else ""
        likely = likely if period and name in layout.outputs else {"fill": "hold"}
    elif layout.period:
        period = layout.period if layout.fill else period or layout.period
        advice = (
            f"The times in {quoted(layout.time)} are uneven. To resample, set data.period="
            f"{period:g}. If the samples are evenly spaced whatever they say, set data.time=none."
        )
        likely = {"period": period}
    else:
        advice = "Choose columns that are filled together."
    if lengths[lengths >= 4].sum() <= lengths.sum() / 2 and (share < 0.95 or not lengths.size):
        raise Undecided(f"{source} has hardly any complete rows in a row. {advice}", **likely)
    return replace(log, warnings=(*log.warnings, advice), likely=likely)


def _duration(given: float | str | None, option: str) -> float | None:
    """Parse a number in the time column's unit, or a text such as 15min as seconds."""
    if given is None:
        return None
    try:
        length = float(given)
    except (TypeError, ValueError):
        import pandas

        if re.search(r",|\d[\s_'’]+\d", str(given)):  # pandas would join the digits
            raise InputError(
                f"{option} cannot be {given!r}. Write its number with a point, as in 1.5s."
            ) from None
        length = pandas.to_timedelta(str(given), errors="coerce").total_seconds()
    if isinstance(given, bool) or not 0 < length < math.inf:
        raise InputError(
            f"{option} cannot be {given!r}. Give a positive number, or one like 15min."
        )
    return length


def read_log(
    path: str | Path | Sequence[str | Path] | Table,
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    *,
    run: Key | None = None,
    time: Key | None = None,
    period: float | str | None = None,
    fill: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    gap: float | str | None = None,
    unit: Key | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Log:
    """Read a training log, and cut it where samples are missing.

    Parameters
    ----------
    path : path or sequence of paths
        Files, folders or patterns. An open `Table` is taken too.
    inputs, outputs : sequence of str or int
        Columns by name or by number from 1.
    run, unit : str or int, optional
        The columns that label runs and plants. All runs of one plant count as one.
    time : str or int, optional
        The time column. It is detected by default, and "none" turns that off.
    period : float or str, optional
        Resample to this step, given in the time column's unit or like "15min".
    fill : "hold", optional
        Give an empty cell the value above it.
    missing : sequence of str or float, optional
        The words and numbers that stand for a failed reading.
    gap : float or str, optional
        With `period`, the longest silence that is no gap.
    options : ReadOptions

    Returns
    -------
    Log

    Raises
    ------
    InputError
        If a file cannot be read or is ambiguous. The message names the way out.

    Examples
    --------
    >>> from zonoreach.data.logs import read_log
    >>> read_log("examples/heater/rig.csv", ["Q1", "Q2"], [4, 5]).layout.outputs
    ('T1', 'T2')
    """
    prefix = options.prefix
    inputs, outputs = keys_of(inputs, f"{prefix}inputs"), keys_of(outputs, f"{prefix}outputs")
    period, gap = _duration(period, f"{prefix}period"), _duration(gap, f"{prefix}gap")
    if not outputs:
        raise InputError(f"{prefix}outputs is empty. Name at least one output column.")
    if fill not in (None, "hold"):
        raise InputError(f"{prefix}fill cannot be {fill!r}. Give hold, or leave it out.")
    if gap and not period:
        raise InputError(f"{prefix}gap has no effect without {prefix}period. Set both.")
    words = [missing] if isinstance(missing, str | int | float) else missing or []
    missing = (*options.missing, *map(str, words))
    options = replace(options, missing=missing, learning=tuple(inputs))
    log = None
    while log is None:
        try:
            log = _read_log(path, inputs, outputs, (run, unit), time, period, fill, gap, options)
        except MoreWords as more:
            options = replace(options, words={**options.words, more.name: more.words})
    return with_indicators(with_baselines(log))


def _read_log(
    path: str | Path | Sequence[str | Path] | Table,
    inputs: Sequence[Key],
    outputs: Sequence[Key],
    labels: tuple[Key | None, Key | None],
    time: Key | None,
    period: float | None,
    fill: str | None,
    gap: float | None,
    options: ReadOptions,
) -> Log:
    """Read the log once, with the words in `options` as codes. A new word raises MoreWords."""
    prefix = options.prefix
    run, unit = labels
    files: list[_File] = []
    warnings: list[str] = []
    layouts: list[tuple[Layout, bool]] = []
    if isinstance(path, Table):
        path.options = options
        opened: Iterable[Table] = [path]
    else:
        opened = tables(path, options, (*inputs, *outputs), time, run or unit)
    for table in opened:
        signals, layout = choose(table, inputs, outputs, run, time, unit)
        layouts.append((layout, table.named))
        check_alike(table, signals.selection, layout, *layouts[0])
        if period and signals.time is None:
            raise InputError(f"{prefix}period needs times, so set {prefix}time for {table.source}.")
        signals = replace(signals, names=(*layouts[0][0].inputs, *layouts[0][0].outputs))
        files.append(_read(table, signals, layout, warnings))
    layout = replace(layouts[0][0], fill=fill, missing=options.missing, resampled=bool(period))
    layout = replace(layout, words={**layout.words, **options.words})
    rows = all_rows([file.block for file in files])
    if period:
        layout = replace(layout, counter=None)
        tick = with_clock(layout, rows.times, rows.steps()).tick
        layout = replace(layout, period=period, tick=tick)
    else:
        layout = _with_period(layout, files, rows, warnings)
    interpolation = interpolation_in(rows, layout)
    if interpolation and interpolation.is_skipped(layout):
        files = _without_interpolated(files, interpolation.measured, len(layout.inputs))
        interpolation = None
        rows = all_rows([file.block for file in files])
    if period or fill:
        layout = with_lifetimes(layout, rows, gap)
    source = "The log" if len(files) > 1 else files[0].source
    log = _with_advice(_cut(files, layout, warnings), rows, source)
    return interpolation.noted_in(log) if interpolation else log


def read_later_log(
    path: str | Path, layout: Layout, constant: Mapping[str, float], options: ReadOptions
) -> Log:
    """Read more data of a system, with its columns found as in a history.

    Parameters
    ----------
    path : path
        A file, a folder or a pattern.
    layout : Layout
        That of the training log.
    constant : mapping
        The values of inputs that the files may lack.
    options : ReadOptions

    Returns
    -------
    Log

    Raises
    ------
    InputError
        If a signal is missing, or most rows have another sampling period than `layout`.

    Examples
    --------
    >>> from zonoreach.data.logs import ReadOptions, read_later_log, read_log
    >>> layout = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1", "T2"]).layout
    >>> read_later_log("examples/heater/later.csv", layout, {}, ReadOptions()).layout.period
    10.0
    """
    layout = as_logged(layout)
    names = (*layout.inputs, *layout.outputs)
    warnings: list[str] = []
    options = with_trained_options(options, layout)
    files = [
        _read(table, find_samples(table, layout, constant), layout, warnings)
        for table in tables(path, options, names, layout.time, spare=constant)
    ]
    rows = all_rows([file.block for file in files])
    interpolation = interpolation_in(rows, layout)
    if interpolation and interpolation.is_skipped(layout):
        files = _without_interpolated(files, interpolation.measured, len(layout.inputs))
    elif interpolation:
        warnings.append(f"{interpolation} They say nothing of how well the tubes hold readings.")
    if layout.period is None:  # the files' own clock can still show that they are one recording
        clocked = with_clock(layout, rows.times, rows.steps())
        return with_indicators(replace(_cut(files, clocked, warnings), layout=layout))
    return with_indicators(_cut(files, layout, warnings, later=True))
