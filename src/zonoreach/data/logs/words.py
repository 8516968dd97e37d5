"""Inputs in words, such as off, heat and cool, as the numbers that a model takes.

Words have no order and no spacing. So the first is the baseline, and each other gets an input of
its own, `mode=heat`, which is 1 while it is set and else 0. With two words, that one input keeps
the column's name. While a file is read, a word is a code: its place among the column's words.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import counted, folded, quoted
from zonoreach.data.logs.numbers import is_switch
from zonoreach.data.logs.records import Layout, Log, ReadOptions
from zonoreach.errors import InputError

_RESTING = ("off", "false", "no", "idle", "rest", "stop", "stopped", "standby", "closed")
_FEW_ROWS = 10


def inputs_of(column: str, layout: Layout) -> tuple[str, ...]:
    """Return the inputs that stand for a column."""
    words = layout.words.get(column, ())
    return tuple(f"{column}={word}" for word in words[1:]) if len(words) > 2 else (column,)


def places_of(column: str, layout: Layout) -> list[int]:
    return [layout.inputs.index(name) for name in inputs_of(column, layout)]


def patterns(words: Sequence[str]) -> Array:
    """Return the values that each word gives its column's inputs, (words, inputs)."""
    return np.eye(len(words), max(len(words) - 1, 1), k=-1)


def column_of_each(layout: Layout) -> list[str]:
    """Return the column that each input comes from."""
    owners = {name: column for column in layout.words for name in inputs_of(column, layout)}
    return [owners.get(name, name) for name in layout.inputs]


def as_logged(layout: Layout) -> Layout:
    """Return `layout` with one input for each column, as the readers of files see it."""
    columns = column_of_each(layout)
    once = [*dict.fromkeys(columns)]
    return _with_inputs(layout, once, [*map(columns.index, once)]) if layout.words else layout


def indicated(codes: Array, columns: Sequence[str], layout: Layout) -> Array:
    """Expand the values and codes that were read, (..., columns), to inputs, (..., n_u)."""
    if not layout.words:
        return codes
    parts = [codes[..., :0]]
    for index, column in enumerate(columns):
        cells = codes[..., [index]]
        count = len(layout.words.get(column, ()))
        parts.append(cells == np.arange(1, count) if count > 2 else cells)
    return np.concatenate(parts, axis=-1)


def spelt(values: Array, layout: Layout) -> dict[str, list[Any]]:
    """Return inputs (rows, n_u) by column, in words where the log has them."""
    columns = {}
    for column in as_logged(layout).inputs:
        inputs = values[:, places_of(column, layout)]
        words = layout.words.get(column, ())
        fits = (inputs[:, None] == patterns(words)).all(axis=-1)
        if fits.any(axis=1).all():
            columns[column] = [words[code] for code in fits.argmax(axis=1)]
        else:
            columns |= dict(zip(inputs_of(column, layout), inputs.T.tolist(), strict=True))
    return columns


def with_indicators(log: Log) -> Log:
    """Replace a log's codes by the indicator inputs that a model takes."""
    if not (layout := log.layout).words:
        return log
    columns = layout.inputs
    names = [name for column in columns for name in inputs_of(column, layout)]
    sources = [i for i, column in enumerate(columns) for _ in inputs_of(column, layout)]
    segments = (replace(s, inputs=indicated(s.inputs, columns, layout)) for s in log.segments)
    return replace(log, segments=tuple(segments), layout=_with_inputs(layout, names, sources))


def with_baselines(log: Log) -> Log:
    """Renumber a log's codes: the baseline first, and only the words of its usable rows."""
    if not (layout := log.layout).words:
        return log
    inputs = [segment.inputs.copy() for segment in log.segments]
    warnings = list(log.warnings)
    words: dict[str, tuple[str, ...]] = {}
    for column, known in layout.words.items():
        index = layout.inputs.index(column)
        codes = np.concatenate([segment_inputs[:, index] for segment_inputs in inputs])
        if is_switch(known):
            if np.isin(codes, (0, 1)).all():
                words[column] = known
            continue
        if {0, 1} & set(ReadOptions(missing=layout.missing).sentinels):
            raise InputError(
                f"data.missing cannot hold 0 or 1, which stand for the words of {quoted(column)}. "
                "Empty the cells of failed readings."
            )
        rows = np.bincount(codes.astype(int), minlength=len(known))
        seen = sorted(np.flatnonzero(rows), key=lambda code: folded(known[code]))
        baseline = max(seen, key=lambda code: (folded(known[code]) in _RESTING, rows[code]))
        order = [baseline, *(code for code in seen if code != baseline)]
        for segment_inputs in inputs:
            segment_inputs[:, index] = (segment_inputs[:, [index]] == order).argmax(axis=1)
        words[column] = tuple(known[code] for code in order)
        warnings += [
            f"{quoted(column)} is {quoted(known[code])} in only {counted(rows[code], 'row')}, so "
            "little is known of its effect. If that is no setting, correct or empty those cells."
            for code in order
            if rows[code] < _FEW_ROWS
        ]
    segments = tuple(
        replace(s, inputs=segment_inputs)
        for s, segment_inputs in zip(log.segments, inputs, strict=True)
    )
    layout = replace(layout, words=words)
    return replace(log, segments=segments, layout=layout, warnings=tuple(warnings))


def _with_inputs(layout: Layout, names: Sequence[str], sources: Sequence[int]) -> Layout:
    """Return `layout` with new inputs, each described as the old input in `sources` was."""

    def taken(by_signal: tuple[Any, ...]) -> tuple[Any, ...]:
        if not by_signal:
            return ()
        return (*(by_signal[source] for source in sources), *by_signal[len(layout.inputs) :])

    pairs = zip(names, sources, strict=True)
    return replace(
        layout,
        inputs=tuple(names),
        positions=taken(layout.positions),
        lifetimes=taken(layout.lifetimes),
        units=taken(layout.units),
        disturbances=tuple(name for name, i in pairs if layout.inputs[i] in layout.disturbances),
    )
