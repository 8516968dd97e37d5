"""DataFrames, Series and dicts in a question: matched by name, and their clocks checked.

pandas is never imported here. Whoever passes one of its objects has loaded it already.
"""

import sys
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.indexes import Clock, check_aligned, check_clock, clock_of
from zonoreach.data.logs.names import folded, listed, matching, quoted
from zonoreach.data.logs.numbers import CellError, NumberReader, WordReader, is_switch
from zonoreach.data.logs.records import Layout
from zonoreach.data.logs.words import as_logged, inputs_of, patterns
from zonoreach.errors import InputError
from zonoreach.warning import warn


def by_name(value: Any, names: Sequence[str], what: str) -> Any:
    """Turn a DataFrame, Series or dict into an array with its last axis in the order of `names`.

    A Series is one sample (n,) if its index holds names, or one column (rows, 1) if it is named
    so. Other columns are ignored. A list of such things is matched item by item, and anything
    else is returned as it is. `what` is how messages call the value, such as "the plan".
    """
    if _is_labelled_list(value):
        return [by_name(item, names, what) for item in value]
    if _is_column(value, names):
        if isinstance(value.name, str):
            if any(_places([value.name], names, what)):
                return by_name(value.to_frame(), names, what)
            _warn_by_position([value.name], names, what)
        return _numbers(value, what)
    labels = labels_of(value)
    if labels is None:
        return value
    if not names:
        return np.empty((0 if isinstance(value, Mapping) else len(value), 0))
    places = _places(labels, names, what)
    entries = entries_of(value)
    if not any(places):
        _warn_by_position(labels, names, what)
        return _stacked(entries, what)
    if lacking := [name for name, place in zip(names, places, strict=True) if not place]:
        raise InputError(
            f"There is no {listed(lacking)} in {what}, only {listed(labels)}. Give all of "
            f"{listed(names)}, or a plain array in that order."
        )
    return _stacked([entries[place[0]] for place in places], what)


def some_by_name(value: Any, names: Sequence[str], what: str) -> Any:
    """Turn settings such as limits into a list in the order of `names`, None where left out.

    A label that is no name is refused, since a misspelt limit must not pass for no limit. What
    has no labels is returned as it is.
    """
    labels = labels_of(value)
    if labels is None:
        return value
    places = _places(labels, names, what)
    entries = entries_of(value)
    if len(labels) == len(names) and not any(places):
        _warn_by_position(labels, names, what)
        return entries
    if unknown := [label for i, label in enumerate(labels) if [i] not in places]:
        raise InputError(f"{listed(unknown)} in {what} must be one of {listed(names)}.")
    return [entries[place[0]] if place else None for place in places]


def history(outputs: Any, inputs: Any, layout: Layout, order: int) -> tuple[Any, Any]:
    """Match a history's outputs and inputs by name, and return all their rows.

    Where they have clocks, the last `order` rows of both must be the same consecutive samples.
    """
    parts = {"the outputs": (outputs, layout.outputs), "the inputs": (inputs, layout.inputs)}
    y = by_name(outputs, layout.outputs, "the outputs")
    u = by_name(from_words(inputs, layout, "the inputs"), layout.inputs, "the inputs")
    clocks = {what: _clocks(value, names, layout) for what, (value, names) in parts.items()}
    for what, part_clocks in clocks.items():
        for clock in part_clocks:
            check_clock(clock, layout, order, what)
    aligned = check_aligned([(what, clock) for what in clocks for clock in clocks[what]])
    matched_by_clock = aligned and all(clocks.values())
    y_rows, u_rows = _rows(y, layout.outputs), _rows(u, layout.inputs)
    if not matched_by_clock and y_rows and u_rows and y_rows != u_rows:
        warn(
            f"The history has {y_rows:,} rows of outputs and {u_rows:,} of inputs. Their last "
            "rows are taken to be the same sample. If they are, cut both to one length."
        )
    return y, u


def plan(value: Any, layout: Layout) -> Any:
    """Match a plan by name. If it has times, they must rise by the sampling period."""
    inputs = by_name(from_words(value, layout, "the plan"), layout.inputs, "the plan")
    clocks = [clock for clock in _clocks(value, layout.inputs, layout) if not clock.counts]
    for clock in clocks:
        check_clock(clock, layout, len(clock.times), "the plan")
    check_aligned([("a column of the plan", clock) for clock in clocks])
    return inputs


def from_words(value: Any, layout: Layout, what: str) -> Any:
    """Replace words among inputs by their numbers. Labelled values may become a dict."""
    if not layout.words or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf"):
        return value
    columns = as_logged(layout).inputs
    if _is_labelled_list(value):
        return [from_words(item, layout, what) for item in value]
    if _is_column(value, columns):
        value = value.to_frame() if isinstance(value.name, str) else value.to_numpy()
    labels = labels_of(value)
    if labels is None or are_default(labels):
        cells = np.asarray(value if isinstance(value, Collection) else None, dtype=object)
        if not any(isinstance(cell, str) for cell in cells.flat):
            return value
        if cells.ndim < 2 and len(columns) < 2:
            cells = cells[..., None]
        if cells.shape[-1:] != (len(columns),):
            raise InputError(f"Each row of {what} needs {listed(columns)}; got {cells.shape}.")
        named = dict(zip(columns, np.moveaxis(cells, -1, 0), strict=True))
        return by_name(from_words(named, layout, what), layout.inputs, what)
    entries = dict(zip(labels, entries_of(value), strict=True))
    for column, places in zip(columns, _places(labels, columns, what), strict=True):
        if places and column in layout.words:
            inputs = word_inputs(entries.pop(labels[places[0]]), column, layout, what)
            entries |= dict(zip(inputs_of(column, layout), np.moveaxis(inputs, -1, 0), strict=True))
    return entries


def word_inputs(entry: Any, column: str, layout: Layout, what: str) -> Array:
    """Encode the words of one column as inputs (..., count), with NaN where a word is missing."""
    words = layout.words[column]
    binary = len(words) <= 2  # a single input, which may also be given as a number
    reader = NumberReader(".", "") if is_switch(words) else WordReader(words)
    missing = {*map(folded, layout.missing)}
    encodings = patterns(words)
    count = encodings.shape[1]

    def encode(cell: Any) -> Any:
        if binary and isinstance(cell, Real):
            return [cell]
        try:
            code = np.nan if folded(str(cell)) in missing else reader.one(str(cell))
        except CellError:
            raise InputError(
                f"{quoted(column)} is {quoted(cell)} in {what}, which is none of its settings in "
                f"the log: {listed(words)}."
            ) from None
        return np.full(count, code) if binary or np.isnan(code) else encodings[int(code)]

    cells = np.asarray(entry, dtype=object)
    inputs = np.array([encode(cell) for cell in cells.flat], dtype=np.float64)
    return inputs.reshape(*cells.shape, count)


def labels_of(value: Any) -> list[Any] | None:
    """Return the keys of a dict, the index of a Series or the columns of a frame; else None."""
    if isinstance(value, Mapping):
        return list(value)
    if _is_pandas(value, "Series"):
        return list(value.index)
    columns = getattr(value, "column_names" if _is_arrow(value) else "columns", None)
    return None if columns is None else list(columns)


def entries_of(value: Any) -> list[Any]:
    """Return what stands under each of `labels_of(value)`."""
    if isinstance(value, Mapping) or _is_pandas(value, "Series") or _is_pandas(value, "DataFrame"):
        return [entry for _, entry in value.items()]
    return [value[label] for label in labels_of(value) or []]


def are_default(labels: Sequence[Any]) -> bool:
    """Return whether these are the labels 0, 1, 2 that pandas gives to unnamed things."""
    return list(labels) == list(range(len(labels)))


def _is_labelled_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and labels_of(value[0]) is not None


def _is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _is_arrow(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("pyarrow"), "Table", ()))


def _is_column(value: Any, names: Sequence[str]) -> bool:
    """Return whether `value` is a Series whose index labels rows, and not signals."""
    if not _is_pandas(value, "Series"):
        return False
    words = [label for label in value.index[:1000] if isinstance(label, str)]
    if any(matching(name, words) for name in names):
        return False
    named = isinstance(value.name, str) and any(matching(name, [value.name]) for name in names)
    return named or not words or clock_of(value.index) is not None


def _places(labels: Sequence[Any], names: Sequence[str], what: str) -> list[list[int]]:
    """Return the index of each name's label, as a list that is empty if it has none."""
    words = [str(label) for label in labels]
    places = [matching(name, words) for name in names]
    for index, name in enumerate(names):  # "t" is no spelling of "T" if both are signals
        places[index] = [i for i in places[index] if words[i] == name or words[i] not in names]
    for name, place in zip(names, places, strict=True):
        if len(place) > 1 or (place and places.count(place) > 1):
            raise InputError(
                f"{quoted(name)} cannot be told apart among {listed(words)} in {what}. Give each "
                f"of {listed(names)} once, under its full name."
            )
    return places


def _warn_by_position(labels: Sequence[Any], names: Sequence[str], what: str) -> None:
    if not are_default(labels):
        warn(
            f"No label of {what} ({listed(labels)}) is one of the predictor's, so they are taken "
            f"by position as {listed(names)}. Use those names, or a plain array."
        )


def _numbers(entry: Any, what: str) -> Array:
    try:
        if _is_pandas(entry, "Series"):
            if entry.dtype.kind in "cmM":
                raise TypeError(f"{quoted(entry.name)} holds {entry.dtype}")
            entry = entry.to_numpy(dtype=np.float64, na_value=np.nan)
        elif entry is getattr(sys.modules.get("pandas"), "NA", None):
            entry = np.nan
        return np.asarray(entry, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Every value of {what} must be a number: {error}.") from None


def _stacked(entries: Sequence[Any], what: str) -> Array:
    """Stack the entries as columns. A single number beside longer ones holds for every row."""
    columns = [_numbers(entry, what) for entry in entries]
    shapes = {column.shape for column in columns if column.ndim}
    if len(shapes) > 1:
        raise InputError(f"The entries of {what} have the shapes {sorted(shapes)}. Give them one.")
    return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)


def _clocks(value: Any, names: Sequence[str], layout: Layout) -> list[Clock]:
    """Return the clocks of `value`: a column named like the log's time, or else its indexes."""
    if _is_column(value, names):
        indexes = [value.index]
    elif _is_pandas(value, "DataFrame"):
        timed = list(value.columns).count(layout.time) == 1 and layout.time not in names
        indexes = [sys.modules["pandas"].Index(value[layout.time]) if timed else value.index]
    elif isinstance(value, Mapping):
        indexes = [entry.index for entry in value.values() if _is_pandas(entry, "Series")]
    else:
        return []
    return [clock for index in indexes if len(index) and (clock := clock_of(index))]


def _rows(value: Any, names: Sequence[str]) -> int:
    """Count the rows of an array or a list. Return 0 for what has none to compare."""
    if not names or not isinstance(value, np.ndarray | list | tuple):
        return 0
    try:
        shape: tuple[int, ...] = np.shape(value)
    except ValueError:  # ragged, which whoever reads the numbers refuses
        return 0
    if len(shape) > 1:
        return shape[-2]
    return shape[0] if shape and len(names) == 1 else 0
