"""What is special about a log's signals: constants, angles, disturbances and coarse sensors."""

import re
import shlex
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import Layout, Log
from zonoreach.data.logs.names import counted, listed, matching, quoted, typed
from zonoreach.data.logs.words import column_of_each
from zonoreach.data.notes import Notes
from zonoreach.data.parts import Part
from zonoreach.data.sensors import TURNS, coarse_tick, likely_modulus, likely_turn, unwrapped
from zonoreach.errors import InputError

Angles = str | int | list[str | int] | dict[str | int, float] | None  # as in data.angles
Columns = str | int | Iterable[str | int]


def angle_turns(log: Log, angles: Angles) -> tuple[Array, Notes]:
    """Return a whole turn of each output that `angles` names, and 0 for the others."""
    names = log.layout.outputs
    given = angles or []
    keys = given if isinstance(given, list | dict) else [given]
    asked = given if isinstance(given, dict) else dict.fromkeys(keys, 0.0)
    places = {name: index for index, name in enumerate(names)}
    numbers = log.layout.positions[len(log.layout.inputs) :][: len(names)]
    places = {str(position + 1): index for index, position in enumerate(numbers)} | places
    turns = np.zeros(len(names))
    notes = Notes()
    for key, turn in asked.items():
        if str(key) not in places:
            raise InputError(
                f'data.angles names "{key}", which is none of the outputs ({", ".join(names)}). '
                "Give an input that is an angle as its sine and cosine."
            )
        index = places[str(key)]
        turns[index] = turn or _inferred_turn(_columns(Part(log.segments), index), names[index])
        notes += Notes.choice(
            f"{names[index]} is an angle", f"a turn of {turns[index]:.6g}", "data.angles"
        )
    return turns, notes + Notes(wrap_warnings(log, turns))


def wrap_warnings(log: Log, turns: Array) -> list[str]:
    """Warn of each output that seems to wrap, and has no turn among `turns`."""
    warnings = []
    for index in np.flatnonzero(turns == 0).tolist():
        name = log.layout.outputs[index]
        columns = _columns(Part(log.segments), index)
        if turn := likely_turn(columns):
            kind, option = "an angle", typed("data.angles", [name])
        elif turn := likely_modulus(columns):
            kind, option = "a counter", _turn_option(log.layout, index, turn)
        else:
            continue
        wraps = sum(int((np.abs(np.diff(column)) > turn / 2).sum()) for column in columns)
        warnings.append(
            f'The output "{name}" jumps by about {turn:g} on {counted(wraps, "row")}, like {kind} '
            f"that wraps, which ruins its tube. If it is one, add {option}."
        )
    return warnings


def _turn_option(layout: Layout, index: int, turn: float) -> str:
    """Write the option for a turn. A name that Hydra refuses as a key goes by its number."""
    key = layout.outputs[index]
    if layout.positions and not re.fullmatch(r"[\w. -]+", key, re.ASCII):
        key = str(layout.positions[len(layout.inputs) + index] + 1)
    return shlex.quote(f"data.angles={{{key}:{turn:.10g}}}")


def as_list(keys: Columns) -> list[str | int]:
    return list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]


def with_disturbances(layout: Layout, keys: Columns, option: str) -> Layout:
    """Mark the inputs that `keys` give, by name or by column number, as disturbances."""
    numbers = [str(position + 1) for position in layout.positions[: len(layout.inputs)]]
    columns = column_of_each(layout)
    marked = set()
    for key in map(str, as_list(keys)):
        places = matching(key, layout.inputs) or matching(key, columns) or matching(key, numbers)
        matched = {columns[place] for place in places}
        if len(matched) != 1:
            raise InputError(
                f"{option} names {quoted(key)}, which must be one of the inputs: "
                f"{listed([*dict.fromkeys(columns)])}. A disturbance is an input that nobody "
                "chooses."
            )
        marked |= matched
    pairs = zip(layout.inputs, columns, strict=True)
    return replace(layout, disturbances=tuple(name for name, column in pairs if column in marked))


def without_wraps(log: Log, turns: Array) -> Log:
    if not turns.any():
        return log
    segments = (replace(s, outputs=unwrapped(s.outputs, turns)) for s in log.segments)
    return replace(log, segments=tuple(segments))


def coarse_ticks(part: Part, names: tuple[str, ...]) -> tuple[Array, Notes]:
    """Return the resolution of each output that mostly repeats its reading; 0 for the others."""
    ticks = np.array([coarse_tick(_columns(part, index)) for index in range(len(names))])
    notes = Notes()
    for index in np.flatnonzero(ticks):
        evidence = "Most rows repeat the reading, so every set reaches to the next tick."
        notes += Notes.choice(f"{names[index]} is coarse", f"ticks of {ticks[index]:.6g}", evidence)
    return ticks, notes


def constant_inputs(log: Log, fitting: Part) -> tuple[dict[str, float], Notes]:
    """Return the inputs that never move. Warn of those, and of any that rest while fitting."""
    logged = np.concatenate([segment.inputs for segment in log.segments])
    fitted = np.concatenate([segment.inputs for segment in fitting.segments])
    constant = {}
    notes = Notes()
    for name, column, fitted_column in zip(log.layout.inputs, logged.T, fitted.T, strict=True):
        if not np.ptp(column):
            constant[name] = float(column[0])
            notes += Notes.warning(
                f'The input "{name}" is constant at {column[0]:g}, so it is set aside. '
                "A plan that moves it gets no guarantee."
            )
        elif not np.ptp(fitted_column):
            notes += Notes.warning(
                f'The input "{name}" moves only after the fitting part, so its effect is unknown. '
                "A query that moves it gets no guarantee."
            )
    return constant, notes


def constant_outputs(log: Log, fitting: Part) -> Notes:
    fitted = np.concatenate([segment.outputs for segment in fitting.segments])
    warnings = [
        f'The output "{name}" is constant at {column[0]:g} in the fitting part, so its tube '
        "ignores the plan. Check the sensor and the choice of column."
        for name, column in zip(log.layout.outputs, fitted.T, strict=True)
        if not np.ptp(column)
    ]
    return Notes(warnings)


def _columns(part: Part, index: int) -> list[Array]:
    return [segment.outputs[:, index] for segment in part.segments]


def _inferred_turn(columns: list[Array], name: str) -> float:
    """Infer an angle's whole turn from its values, or refuse if they do not show it."""
    values = np.concatenate(columns)
    if turn := likely_turn(columns) or likely_modulus(columns):
        return turn
    if np.abs(values).max() > 1.05 * TURNS[0] and np.ptp(values) <= 1.05 * TURNS[1]:
        return TURNS[1]
    raise InputError(
        f'The values of "{name}" do not show what a whole turn is. Give it, as in '
        f"'+data.angles={{{name}:360}}' for degrees, or 6.283185 for radians."
    )
