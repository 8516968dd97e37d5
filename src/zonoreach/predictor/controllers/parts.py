"""What all controllers share: their form, their setpoints, their bounds and their signals."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.data.logs import Layout
from zonoreach.data.logs.names import listed, matching
from zonoreach.errors import InputError

# From outputs (count, n_y) and a state, which is None at first, to inputs and the next state.
Controller = Callable[[Array, Any], tuple[Any, Any]]
Signal = str | int | None  # a name, or a place from 0
Setpoint = float | Sequence[float] | Mapping[int, float]
Bounds = tuple[float | None, float | None]


@runtime_checkable
class Connectable(Protocol):
    """A controller that can name its signals."""

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int] | None]:
        """Return it ready for a plant whose inputs are at `last`, and the inputs that it names."""
        ...

    def unbounded(self) -> Connectable:
        """Return it without its bounds, behind which an unstable loop can look calm."""
        ...

    def input_range(self) -> tuple[float, float]:
        """Return the least and the largest input that it can give."""
        ...


def schedule(setpoint: Setpoint) -> Callable[[int], float]:
    """Return a setpoint as a function of the step, from 0. The last value is held.

    The setpoint is a number, one number a step, or {first step: value}.
    """
    if isinstance(setpoint, Mapping):
        if 0 not in setpoint or not all(isinstance(k, Integral) and k >= 0 for k in setpoint):
            raise InputError(
                f"A setpoint schedule maps steps from 0 to values, as in {{0: 40, 60: 45}}; got "
                f"{dict(setpoint)!r}."
            )
        firsts = sorted(setpoint)
        values = finite([setpoint[first] for first in firsts], "setpoint")
    else:
        values = np.atleast_1d(finite(setpoint, "setpoint"))
        firsts = list(range(len(values)))
    if values.ndim != 1 or not len(values):
        raise InputError(f"setpoint must be a number, or one number a step; got {setpoint!r}.")
    numbers: list[float] = values.tolist()
    return lambda step: numbers[bisect_right(firsts, step) - 1]


def ends_of(bounds: Bounds | None) -> tuple[float, float]:
    """Check `bounds`, and return them as numbers, with infinity for an open end."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(f"bounds must be (low, high), with None for an open end; got {bounds!r}.")
    return low, high


def require_numbers(**settings: Any) -> None:
    for name, value in settings.items():
        if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
            raise InputError(f"{name} must be a finite number; got {value!r}.")


def place_of(signal: Signal, names: Sequence[str], key: str) -> int:
    """Return where the signal stands among `names`. It may be None if there is only one."""
    if signal is None and len(names) == 1:
        return 0
    if isinstance(signal, str) and len(matches := matching(signal, names)) == 1:
        return matches[0]
    if isinstance(signal, Integral) and 0 <= signal < len(names):
        return int(signal)
    raise InputError(f"The controller's {key} must be one of {listed(names)}; got {signal!r}.")


def column(outputs: Array, signal: Signal) -> Array:
    """Pick one output from a batch. Only a predictor turns names into places."""
    if isinstance(signal, str) or (signal is None and np.shape(outputs)[-1] != 1):
        raise InputError("Called by itself, a controller needs the place of its output: output=0.")
    return np.asarray(outputs, dtype=np.float64)[..., signal or 0]
