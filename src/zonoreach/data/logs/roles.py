"""Columns that nobody named: the clock, and the label that tells machines apart."""

import re
from collections.abc import Collection

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.data.logs.clock import OFF
from zonoreach.data.logs.names import folded, is_time_name, quoted, typed, without_unit
from zonoreach.data.logs.records import Undecided
from zonoreach.data.logs.stamps import is_stamp
from zonoreach.data.logs.table import Selection, Table
from zonoreach.errors import InputError

_MOST_COLUMNS = 200  # that are looked at
_CLOCK = re.compile(
    r"(t|ts|ds|tout|xvalue|xaxis|date|datum|fecha|stamp|epoch|unix|utc|clock|elapsed|sec(ond)?s?"
    r"|millis|micros|minutes|hours|temps|tiempo|tempo|tijd|tid|czas|время|时间|時間|時刻|日時"
    r"|.*(time|timestamp|zeit|zeitstempel)|time(since|from|boot|elapsed).*)"
    r"(in)?([mμun]?s|[mun]?sec|seconds?|min|minutes|h|hr|hours?|d|days?|utc)?"
)
_LABEL = re.compile(r".*(unit|machine|device|node|sensor|asset|station|rig|robot|run|id)(no|nr)?")


def time_column(table: Table, taken: Collection[int], *, guess: bool = False) -> int | None:
    """The clock of the `taken` columns. With `guess`, an evenly rising first column will do."""
    peers = table.peers([*taken][-1])
    plain = [column for column in peers if is_time_name(table.short_name(column))]
    if len(plain) == 1:
        if np.isfinite(table.glance(plain[0])).any():
            return plain[0]
        table.warnings.append(
            f"{table.source}: column {table.label(plain[0])} holds no times that can be read."
        )
    found = {}
    for column in (c for c in peers[:_MOST_COLUMNS] if c not in taken):
        name = table.short_name(column)
        named = name != "T" and bool(_CLOCK.fullmatch(re.sub(r"[\W_]", "", folded(name))))
        named |= is_time_name(name) or bool(
            _CLOCK.fullmatch(without_unit(name)) and "°" not in name
        )
        dated = any(map(is_stamp, table.head(column)[:5]))
        if not (named or dated or (guess and column == 0 and table.width)):
            continue
        times = table.glance(column)
        steps = np.diff(times[np.isfinite(times)])
        if not (moves := steps[steps != 0]).size:
            continue
        usual = np.quantile(moves, 0.5, method="lower")
        onward, even = np.mean(moves / usual > 0), np.mean(np.abs(steps / usual - 1) <= OFF)
        if (dated and (named or len(moves) > 0.05 * len(steps)) and onward >= 0.6) or (
            named and (onward > 0.97 or even >= 0.6)
        ):
            found[column] = len(moves)
        elif not found and onward == 1 and even > 0.9 and len(moves) == len(steps) >= 20:
            if usual < 0:
                option = f"{table.options.prefix}time"
                found[column] = -1
                countdown = InputError(
                    f"{table.source}: column {table.label(column)} falls evenly. If it is the time "
                    f"and the newest row is first, set {typed(option, table.key(column))}; "
                    f"otherwise set {option}=none."
                )
            found.setdefault(column, 0)
    best = max(found, key=found.__getitem__, default=None)
    if best is not None and found[best] < 0:
        raise countdown
    return best


def refuse_interleaved(table: Table, selection: Selection) -> None:
    """Refuse rows that take turns between several machines."""
    output, prefix = selection.values[-1], table.options.prefix
    if selection.run is not None or table.scattered or len(table.head(output)) < 4:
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
            or ((worded or paired or cyclic) and _apart(signals, labels))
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
    if count > 1 and len(signals) > 10 * count and _apart(signals, np.arange(len(signals)) % count):
        advice = f"Add a column for {prefix}run, or set {prefix}run=none if they are one series."
        raise InputError(
            f"{table.source} has {count} rows for each time, which look like {count} machines. "
            + (advice if prefix else "Give the rows of one.")
        )


def _apart(signals: Array, labels: Indices) -> bool:
    """Whether the last signal moves much less within a label than from one label to the next."""
    order = np.argsort(labels, kind="stable")
    within = np.abs(np.diff(signals[order, -1]))[np.diff(labels[order]) == 0]
    across = np.abs(np.diff(signals[:, -1]))[np.diff(labels) != 0]
    within, across = within[np.isfinite(within)], across[np.isfinite(across)]
    return bool(within.size and across.size and np.median(within) < 0.5 * np.median(across))
