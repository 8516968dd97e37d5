"""Files about the steps ahead: plans and forecasts, with any limits that move."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.files import open_table
from zonoreach.data.logs.names import listed, quoted, without_unit
from zonoreach.data.logs.numbers import is_switch
from zonoreach.data.logs.queries import DETECT, NO_CONSTANTS, last_rows, pass_on_warnings
from zonoreach.data.logs.records import MAX_VALUE, Layout, ReadOptions
from zonoreach.data.logs.series import in_order, sampled
from zonoreach.data.logs.signals import (
    Signals,
    by_name,
    by_position,
    column_of,
    with_trained_options,
)
from zonoreach.data.logs.sources import pivoted
from zonoreach.data.logs.table import Block, Table
from zonoreach.data.logs.words import as_logged, indicated, inputs_of
from zonoreach.errors import InputError
from zonoreach.warning import warn

_SIDES = ("min", "max")


@dataclass(frozen=True, eq=False)
class Ahead:
    """What a file says of each step."""

    inputs: tuple[str, ...]
    lower: Array  # (rows, inputs): equal to `upper` where the file has points
    upper: Array
    limits: dict[str, tuple[Array, Array]]  # of some outputs, each (rows,); infinite if open


def read_plan(
    path: str | Path,
    layout: Layout,
    *,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> tuple[Array, Array]:
    """Read a plan, which gives each input as a column NAME, or as NAME_min and NAME_max.

    Parameters
    ----------
    path : path
    layout : Layout
        That of the training log.
    constant : mapping, optional
        The values of inputs that the file may lack.
    options : ReadOptions, optional

    Returns
    -------
    lower, upper : (rows, n_u)
        The bounds on the planned inputs. They are equal where the plan has points.

    Raises
    ------
    InputError
        If an input or a sample is missing, or a minimum is above its maximum.

    Examples
    --------
    >>> from zonoreach.data.logs import Layout, read_plan
    >>> lower, upper = read_plan("examples/heater/plan.csv", Layout(("Q1", "Q2"), ("T1", "T2")))
    >>> lower[0].tolist(), upper[0].tolist()
    ([80.0, 40.0], [80.0, 40.0])
    """
    ahead = read_ahead(path, layout, constant=constant, options=options)
    return ahead.lower, ahead.upper


def read_ahead(
    path: str | Path,
    layout: Layout,
    *,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> Ahead:
    """Read a plan for all inputs, with any limits in an output's NAME_min and NAME_max."""
    layout = as_logged(layout)
    with _opened(path, layout, options) as table:
        if not layout.inputs and not _limit_columns(table, layout):
            raise InputError(
                f"The predictor has no inputs, so {path} cannot be a plan. Leave it out."
            )
        return _read(table, layout, layout.inputs, constant)


def read_forecast(
    path: str | Path,
    layout: Layout,
    *,
    constant: Mapping[str, float] = NO_CONSTANTS,
    options: ReadOptions = DETECT,
) -> Ahead:
    """Read a file as `read_ahead` does, but for just the inputs that it names."""
    layout = as_logged(layout)
    with _opened(path, layout, options) as table:
        given = [n for n in layout.inputs if _range_columns(table, layout, n) != (None, None)]
        if not given and not _limit_columns(table, layout):
            raise InputError(
                f"{table.source} names none of the inputs {listed(layout.inputs)}. Give it a first "
                "line with the names of those that it forecasts."
            )
        # With the constant inputs among them, a misspelt one is refused as it is in a plan.
        inputs = [name for name in layout.inputs if name in given or name in constant]
        ahead = _read(table, layout, inputs, constant)
    names = tuple(name for column in given for name in inputs_of(column, layout))
    places = [ahead.inputs.index(name) for name in names]
    return Ahead(names, ahead.lower[:, places], ahead.upper[:, places], ahead.limits)


@contextmanager
def _opened(path: str | Path, layout: Layout, options: ReadOptions) -> Iterator[Table]:
    signals = (*layout.inputs, *layout.outputs)
    bounds = [bound for name in signals for side in _SIDES for bound in bound_names(name, side)]
    with open_table(
        path, with_trained_options(options, layout), (*layout.inputs, *bounds)
    ) as opened:
        yield pivoted(opened, (*layout.inputs, *bounds))


def _read(
    table: Table, layout: Layout, inputs: Sequence[str], constant: Mapping[str, float]
) -> Ahead:
    """Read the bounds of `inputs`, and the limits of outputs, from every row of a table."""
    if table.skipped_text:  # skipping a mistyped first row would shift the whole plan
        raise InputError(
            f"{table.where(table.skipped_text)} holds text where the plan should start. "
            "Fix or remove it, or put units in brackets."
        )
    columns = [c for name in inputs for c in _range_columns(table, layout, name)]
    bounded = [name for name in inputs for _ in _SIDES]  # each input twice: lower, then upper
    limited = _limit_columns(table, layout)
    if table.named or limited or any(column is not None for column in columns):
        names = [*bounded, *(f"{name}_{side}" for name, side in limited)]
        signals = by_name(table, layout, names, [*columns, *limited.values()], constant)
        _check_strays(table, layout, signals)
    else:
        points = by_position(table, layout, inputs, constant)
        columns = [column for column in points.columns for _ in _SIDES]
        signals = Signals(bounded, columns, points.time, constant)
    table.unbounded = {*limited.values()}
    block = in_order(table, signals, replace(layout, one_series=True), gather=False)
    pass_on_warnings(table)
    block = _with_open_ends(table, block, [side for _, side in limited], held=bool(layout.fill))
    advice = "Give one row a sample, each with every input, and no blank rows."
    last_rows(table, signals, layout, block[:1], 1, advice)  # or resampling would start later
    block = sampled(block, signals, replace(layout, silence=None) if layout.fill else layout)
    values = last_rows(table, signals, layout, block, len(block.lines), advice)
    lower = values[:, 0 : len(bounded) : 2]
    upper = values[:, 1 : len(bounded) : 2]
    ends = values.T[len(bounded) :]
    ends = np.where(np.abs(ends) < MAX_VALUE, ends, np.copysign(np.inf, ends))
    given = dict(zip(limited, ends, strict=True))
    endless = np.full(len(values), np.inf)
    limits = {
        name: (given.get((name, "min"), -endless), given.get((name, "max"), endless))
        for name, _ in limited
    }
    ranges = dict(zip(inputs, zip(lower.T, upper.T, strict=True), strict=True)) | limits
    for name, (low, high) in ranges.items():
        if (impossible := (low == np.inf) | (high == -np.inf)).any():
            row = impossible.argmax()
            raise InputError(
                f"{table.where(block.lines[row])}: no value of {quoted(name)} lies between "
                f"{low[row]:g} and {high[row]:g}. For no limit, leave the cell empty."
            )
        if (swapped := low > high).any():
            row = swapped.argmax()
            raise InputError(
                f"{table.where(block.lines[row])}: the minimum of {quoted(name)}, "
                f"{low[row]:g}, is above its maximum, {high[row]:g}. Swap them."
            )
    limits = {name: both for name, both in limits.items() if np.isfinite(both).any()}
    indicators = tuple(name for column in inputs for name in inputs_of(column, layout))
    return Ahead(
        indicators, indicated(lower, inputs, layout), indicated(upper, inputs, layout), limits
    )


def _with_open_ends(table: Table, block: Block, sides: Sequence[str], *, held: bool) -> Block:
    """Fill the empty cells of the limits, which are the last columns, with ±MAX_VALUE.

    If values are `held`, an empty cell below a limit keeps that limit.
    """
    first = block.values.shape[1] - len(sides)
    values = block.values.copy()
    empty = np.isnan(values[:, first:])
    if not first and np.isnan(block.times).all():  # a blank row is skipped, and the rest move up
        blank = empty.all(axis=1) | (np.diff(block.lines, prepend=block.lines[0]) > 1)
        blank[0] |= bool(table.blank_under_names)
        if blank.any():
            line = block.lines[blank.argmax()]
            raise InputError(
                f"{table.where(line)}: a blank row here or just above could be a step or none. "
                "Remove it, or write inf for a step without a maximum and -inf for no minimum."
            )
    if held:
        empty = np.logical_and.accumulate(empty)
    open_ends = [MAX_VALUE if side == "max" else -MAX_VALUE for side in sides]
    values[:, first:] = np.where(empty, open_ends, values[:, first:])
    return replace(block, values=values)


def bound_names(name: str, side: str) -> list[str]:
    """Return `Q1_min (%)`, which also matches `Q1_min`, and `Q1 (%)_min`."""
    bare = without_unit(name)
    return [f"{bare}_{side}{name.removeprefix(bare)}", f"{name}_{side}"]


def _bound_column(table: Table, layout: Layout, name: str, side: str) -> int | None:
    """Find the column of a bound, unless that is a signal in its own right or the clock."""
    taken = {
        column_of(table, signal)
        for signal in (*layout.inputs, *layout.outputs, layout.time)
        if signal
    }
    columns = (column_of(table, spelling) for spelling in bound_names(name, side))
    return next((column for column in columns if column is not None and column not in taken), None)


def _limit_columns(table: Table, layout: Layout) -> dict[tuple[str, str], int]:
    """Find the columns of limits, keyed by output and side."""
    columns = {
        (n, side): _bound_column(table, layout, n, side) for n in layout.outputs for side in _SIDES
    }
    return {key: column for key, column in columns.items() if column is not None}


def _range_columns(table: Table, layout: Layout, name: str) -> tuple[int | None, int | None]:
    """Return the columns of an input's lower and upper bound, which are the same for a point."""
    point = column_of(table, name)
    lower, upper = (_bound_column(table, layout, name, side) for side in _SIDES)
    if lower is None and upper is None:
        return point, point
    if name in layout.words and not is_switch(layout.words[name]):
        raise InputError(
            f"{table.source} gives a range for {quoted(name)}, whose words have no order. Give it "
            "one word a row."
        )
    if point is not None or lower is None or upper is None:
        bare = without_unit(name)
        raise InputError(
            f"{table.source} must give either {quoted(name)} alone or both "
            f"{quoted(bare + '_min')} and {quoted(bare + '_max')}. It has {listed(table.names)}."
        )
    return lower, upper


def _check_strays(table: Table, layout: Layout, signals: Signals) -> None:
    """Keep a misspelt column from passing for a constant input left out, or for no limit."""
    others = (
        column_of(table, name) for name in (*layout.outputs, layout.run, layout.plant) if name
    )
    known = {*signals.columns, signals.time, *others}
    strays = [name for column, name in enumerate(table.names) if column not in known]
    if strays and None in signals.columns:
        raise table.unknown(signals.names[signals.columns.index(None)])
    if unused := [name for name in strays if re.search("_m(in|ax)$", without_unit(name).lower())]:
        warn(
            f"{table.source}: {listed(unused)} is ignored. A limit must be named after one of the "
            f"outputs: {listed(layout.outputs)}."
        )
