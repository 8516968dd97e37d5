"""Columns that nobody named: the clock with its unit, and the label that tells machines apart."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.logs.clock import COUNTER, OFF, are_bursts
from zonoreach.data.logs.names import folded, is_time_name, quoted, typed, unit_of, without_unit
from zonoreach.data.logs.records import Undecided
from zonoreach.data.logs.stamps import are_stamps, is_stamp
from zonoreach.data.logs.table import Selection, Table
from zonoreach.errors import InputError

_MOST_COLUMNS = 200  # that are looked at
_CLOCK = re.compile(
    r"(t|ts|ds|tout|xvalue|xaxis|date|datum|fecha|stamp|epoch|unix|utc|clock|elapsed|sec(ond)?s?"
    r"|millis|micros|minutes|hours|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻|日時"
    r"|.*(time|timestamp|zeit|zeitstempel)|time(since|from|boot|elapsed).*)"
    r"(in)?([mμun]?s|[mun]?sec|seconds?|min|minutes|h|hr|hours?|d|days?|utc)?"
)
_NO_CLOCK = re.compile(r"^T\b(?!.*s[)\]]$)|°|(?i:cpu|remain|left|until|^rest)")
_COMPOUND = re.compile(r"\w(time|zeit)(?!stamp|stempel)")
_DATE_PART = re.compile(r"(year|month|day|hour|min|minute|sec|second)s?")
_LABEL = re.compile(r"(unit|machine|device|node|sensor|asset|station|rig|robot|run)(id|no|nr)?|id")

_SPELLINGS = {
    1e-9: "ns|nsec|nanos|nanoseconds?",
    1e-6: "[uμ]s|[uμ]sec|micros|microseconds?",
    1e-3: "ms|msec|millis|milliseconds?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    86400.0: "d|days?",
}
SECONDS = tuple(_SPELLINGS)  # in each unit that a clock may count


def is_clock_name(name: str) -> bool:
    """Return whether a column of this name may be a clock."""
    bare = (re.sub(r"[\W_]", "", folded(text)) for text in (name, without_unit(name)))
    return any(map(_CLOCK.fullmatch, bare)) and not _NO_CLOCK.search(name)


def time_column(table: Table, taken: Collection[int], *, guess: bool = False) -> int | None:
    """Find the clock of the `taken` columns. With `guess`, an evenly rising first one will do."""
    if table.clock is not None:
        return table.clock
    names = {column: table.short_name(column) for column in table.peers([*taken][-1])}
    plain = [column for column, name in names.items() if is_time_name(name)]
    if len(plain) == 1:
        if np.isfinite(table.glance(plain[0])).any():
            others = [c for c, name in names.items() if c not in taken and is_clock_name(name)]
            return _finest(table, plain[0], others)
        table.warnings.append(
            f"{table.source}: column {table.label(plain[0])} holds no times that can be read."
        )
    # The seconds beside a column of minutes go round and round.
    parts = [column for column, name in names.items() if _DATE_PART.fullmatch(folded(name))]
    scores: dict[int, int] = {}  # how often each moves; for a mere guess, which way
    candidates = [c for c in names if c not in taken and not (len(parts) > 1 and c in parts)]
    for column in candidates[:_MOST_COLUMNS]:
        named = is_clock_name(names[column])
        dated = any(map(is_stamp, table.head(column)[:5]))
        if not (named or dated or (guess and column == 0 and table.width)):
            continue
        times = table.glance(column)
        runs = np.split(times, table.run_starts)
        steps = np.concatenate([np.diff(run[np.isfinite(run)]) for run in runs])
        if not (moves := steps[steps != 0]).size or np.isfinite(times).mean() < 0.9:
            continue
        usual = np.quantile(moves, 0.5, method="lower")
        onward = np.mean(moves / usual > 0)
        even = np.mean(np.abs(steps / usual - 1) <= OFF)
        if dated and (named or len(moves) > 0.05 * len(steps)) and onward >= 0.6:
            scores[column] = len(moves)
        elif named and (onward > 0.97 or even >= 0.6) and not _drifts(names[column], moves):
            scores[column] = len(moves) - 1
        elif onward == 1 and even > 0.9 and len(moves) == len(steps) >= 20:
            scores[column] = 0 if usual > 0 else -1
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and scores[best] < 0:
        option = f"{table.options.prefix}time"
        raise InputError(
            f"{table.source}: column {table.label(best)} falls evenly. If it is the time and the "
            f"newest row is first, set {typed(option, table.key(best))}; "
            f"otherwise set {option}=none."
        )
    return best


def _drifts(name: str, steps: Array) -> bool:
    """Return whether a column such as `run_time` adds up a duration at a rate that keeps changing.

    A clock has one usual step throughout, or else repeats each step until its rate is set anew.
    """
    if not _COMPOUND.search(folded(name)) or len(steps) < 80:
        return False
    usual = np.abs([np.median(part) for part in np.array_split(steps, 8)])
    repeated = np.isclose(steps[1:], steps[:-1], rtol=0.01, atol=0)
    return bool(usual.max() > 1.5 * usual.min() and repeated.mean() < 0.5)


def _finest(table: Table, clock: int, others: Sequence[int]) -> int:
    """Return `clock`, unless its stamps repeat and another column tells the time more finely."""
    times = table.glance(clock)
    ticks, repeats = np.diff(times) > 0, np.diff(times) == 0
    if ticks.sum() < 3 or repeats.mean() < 0.02:
        return clock
    for column in others:
        fine = table.glance(column)
        steps = np.diff(fine)
        finer = len(fine) == len(times) and (steps >= 0).all() and (steps > 0).sum() > ticks.sum()
        if finer and np.corrcoef(fine, times)[0, 1] > 0.99:
            return column
    return clock


def counter_column(table: Table, time: int) -> int | None:
    """Return the column that numbers the rows, if they are messages that arrive in bursts."""
    for column in () if table.scattered else table.peers(time):
        named = COUNTER.fullmatch(folded(table.short_name(column)))
        if named and are_bursts(table.glance(time), table.glance(column)):
            return column
    return None


def refuse_interleaved(table: Table, selection: Selection) -> None:
    """Refuse rows that take turns between several machines."""
    output = selection.values[-1]
    prefix = table.options.prefix
    labelled = selection.run is not None or selection.plant is not None
    if not labelled and table.series:
        option = typed(f"{prefix}run", table.series)
        raise Undecided(
            f"{table.source} holds several series, which column {quoted(table.series)} tells "
            f"apart. {f'Set {option}.' if prefix else 'Give the rows of one.'}",
            run=table.series,
        )
    if labelled or table.scattered or len(table.head(output)) < 4:
        return
    signals = np.column_stack([table.glance(column)[:200] for column in selection.values])
    times = np.arange(len(signals)) if selection.time is None else table.glance(selection.time)
    shared = np.diff(times[: len(signals)]) == 0
    for column in table.peers(output)[:_MOST_COLUMNS]:
        cells = table.head(column)[: len(signals)]
        if column in (*selection.values, selection.time) or len(set(cells)) > len(cells) / 2:
            continue
        labels = np.unique(cells, return_inverse=True)[1]
        if (turns := np.diff(labels) != 0).mean() < 0.2:
            continue
        named = _LABEL.fullmatch(folded(table.short_name(column)))
        worded = named or np.isnan(table.glance(column)).all()
        cyclic = np.array_equal(labels[labels.max() + 1 :], labels[: -labels.max() - 1])
        paired = shared.mean() > 0.2 and turns[shared].all()
        if (
            (worded and paired)
            or (named and cyclic)
            or ((worded or paired or cyclic) and _differ_by_label(signals, labels))
        ):
            option = typed(f"{prefix}run", table.key(column))
            advice = f"Set {option}, or {prefix}run=none if they are one series."
            raise Undecided(
                f"{table.source}: the rows take turns between the values of column "
                f"{table.label(column)}, such as {quoted(cells[0])}, as those of several machines "
                f"would. {advice if prefix else 'Give the rows of one.'}",
                run=table.key(column),
            )
    count = round(1 / max(1 - shared.mean(), 0.01))
    rows = np.arange(len(signals))
    if prefix and count == 1 and len(rows) > 30 and _differ_by_label(signals, rows % 2, 0.1):
        table.warnings.append(
            f"{table.source}: column {table.label(output)} swings from each row to the next. If "
            f"these are two machines, add a column for {prefix}run."
        )
    if count > 1 and len(rows) > 10 * count and _differ_by_label(signals, rows % count):
        advice = f"Add a column for {prefix}run, or set {prefix}run=none if they are one series."
        raise InputError(
            f"{table.source} has {count} rows for each time, which look like {count} machines. "
            + (advice if prefix else "Give the rows of one.")
        )


def _differ_by_label(signals: Array, labels: Indices, share: float = 0.5) -> bool:
    """Return whether the last signal moves much less within a label than between labels."""
    order = np.argsort(labels, kind="stable")
    within = np.abs(np.diff(signals[order, -1]))[np.diff(labels[order]) == 0]
    across = np.abs(np.diff(signals[:, -1]))[np.diff(labels) != 0]
    within, across = within[np.isfinite(within)], across[np.isfinite(across)]
    return bool(within.size and across.size and np.median(within) < share * np.median(across))


def stated_unit(name: str) -> float | None:
    """Return the seconds in the unit of a name such as `time (ms)`, `t_min` or `millis`."""
    word = folded(unit_of(name) or re.split(r"[\s_]", name)[-1]).removeprefix("time")
    return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, word)), None)


def column_unit(table: Table, column: int | None) -> float | None:
    """Return the seconds in the unit of a time column. Dates and times count in seconds."""
    if column is None:
        return None
    if are_stamps(table.head(column)):
        return 1.0
    stated = stated_unit(table.units.get(column, "").strip("()[] "))
    return stated or (stated_unit(table.names[column]) if table.named else None)
