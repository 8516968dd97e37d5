"""Outputs that are not plain numbers: angles that wrap, and readings in coarse ticks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from zonoreach.arrays import Array, as_array

TURNS = (2 * np.pi, 360.0)
_REGISTER_SIZES = tuple(2.0**bits for bits in (8, 10, 12, 14, 16, 20, 24, 32))
_REPEATS = 0.8  # the share of rows that repeat a reading, from which a sensor counts as coarse


def unwrapped(outputs: Array, turns: Array, anchor: int = 0) -> Array:
    """Unwrap the angles in outputs (..., rows, n_y), leaving row `anchor` as it is.

    `turns` is a whole turn of each output, and 0 for those that are no angles.
    """
    steps = outputs - np.concatenate([outputs[..., :1, :], outputs[..., :-1, :]], axis=-2)
    wraps = np.cumsum(np.round(steps / np.where(turns > 0, turns, np.inf)), axis=-2)
    return as_array(outputs - (wraps - wraps[..., [anchor], :]) * turns)


def likely_turn(columns: Sequence[Array]) -> float | None:
    """Return 2π or 360 if a signal, given in segments, seems to wrap there, and else None.

    Such a signal spans a turn, and its few large steps are all close to one.
    """
    spread = np.ptp(np.concatenate(columns))
    steps = np.abs(np.concatenate([np.diff(column) for column in columns]))
    for turn in TURNS:
        jumps = steps > 0.75 * turn
        ambiguous = abs(steps - turn / 2) < turn / 4
        if 0.85 * turn < spread < 1.05 * turn and jumps.sum() > 10 * ambiguous.sum():
            return turn if np.mean((steps > 0) & ~jumps) > 2 * jumps.mean() else None
    return None


def likely_modulus(columns: Sequence[Array]) -> float | None:
    """Return the number at which a counter, given in segments, seems to wrap, or None.

    A leap across the whole range is that number, less an ordinary step. The steps before and after
    the leap estimate that step. A power of two is preferred, and then the roundest number.
    """
    values = np.concatenate(columns)
    spread = np.ptp(values)
    integers = bool((values == values.round()).all())
    steps = np.concatenate([*(np.diff(column, prepend=np.nan) for column in columns), [np.nan]])
    leaps = np.flatnonzero(np.abs(steps) > 0.75 * spread)
    ambiguous = np.abs(np.abs(steps) - spread / 2) < spread / 4
    ordinary = steps.copy()
    ordinary[leaps] = np.nan
    if len(leaps) <= 10 * ambiguous.sum() or not (np.abs(ordinary) > 0).any():
        return None
    estimates = np.abs(steps[leaps] - [ordinary[leaps - 1], ordinary[leaps + 1]])
    estimates = estimates[~np.isnan(estimates)]
    changes = np.abs(np.diff(ordinary))
    if not estimates.size or np.isnan(changes).all():
        return None

    modulus = np.median(estimates)
    resolution = 1 if integers else 1e-9 * spread
    usual_error, largest_error = 2 * np.nanquantile(changes, (0.75, 0.99)) + resolution
    if largest_error > spread / 4 or np.mean(np.abs(estimates - modulus) <= largest_error) < 0.9:
        return None
    for register in _REGISTER_SIZES:
        if integers and register > spread and abs(register - modulus) <= usual_error:
            return register
    # A switch between two levels leaps alike, but never travels from one to the other.
    if np.mean(np.abs(values - values.min() - spread / 2) < spread / 4) < 0.1:
        return None
    roundings = (float(f"{modulus:.{digits}g}") for digits in range(1, 11))
    tolerance = usual_error / np.sqrt(estimates.size)
    return next((value for value in roundings if abs(value - modulus) <= tolerance), None)


def coarse_tick(columns: Sequence[Array]) -> float:
    """Return the resolution of a sensor that mostly repeats its reading, or 0 for any other."""
    steps = np.abs(np.concatenate([np.diff(column) for column in columns]))
    moves = steps[steps > 1e-12 * max(np.abs(column).max() for column in columns)]
    if not len(moves) or len(moves) > (1 - _REPEATS) * len(steps):
        return 0.0
    tick = np.quantile(moves, 0.1, method="nearest")
    ticks = moves / tick
    regular = (abs(ticks - ticks.round()) < 0.1) & (ticks < 10)
    return float(tick) if regular.mean() > 0.9 else 0.0
