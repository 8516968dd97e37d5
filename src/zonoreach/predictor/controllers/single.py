"""Controllers of one input from one output: PID, and on-off with hysteresis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import Layout
from zonoreach.errors import InputError
from zonoreach.predictor.controllers.parts import (
    Bounds,
    Controller,
    Setpoint,
    Signal,
    column,
    ends_of,
    place_of,
    require_numbers,
    schedule,
)


class _PIDState(NamedTuple):
    step: int
    integral: Array | float  # in the input's unit, from `start` on
    last_input: Array | float
    last_reading: Array
    rate: Array | float  # of the reading, filtered
    # These stay the same during a run.
    first_reading: Array
    setpoint_at: Callable[[int], float]
    bounds: tuple[float, float]


@dataclass
class PID:
    """A discrete PID controller of one input from one output, with anti-windup.

    input = start + kp · e + ki · ∫e - kd · dy/dt, where the error e is the setpoint less the
    output y. The integral stops while it would push against a bound or against `max_change`
    (conditional integration).

    Parameters
    ----------
    kp, ki, kd : float
        The gains. Only `tune` takes a PID without `kp`.
    setpoint : float, sequence or dict
        A number, one number a step, or {first step: value} from step 0. The last value is held.
    ti, td : float, optional
        The other way to give the gains: ki = kp / ti and kd = kp · td.
    tf : float
        The time constant of a low-pass filter on dy/dt.
    setpoint_weight : float
        `kp` reads only this share of the setpoint's distance from the first reading.
    bounds : (low, high), optional
        The input's range, with None for an open end.
    max_change : float, optional
        The most that the input moves in a sample, beginning at `start`.
    period : float
        The time between samples, in the unit of the gains and times. With 1 they are per sample.
    start : float, optional
        The input at which it starts. In a predictor's loop the default is the history's last input.
    output, input : str or int, optional
        The signal that it reads and the one that it drives, by name or by place from 0. Each may be
        left out if the plant has only one.

    Raises
    ------
    InputError
        If a setting is out of range, or a term is given both as a gain and as a time.

    Examples
    --------
    >>> from zonoreach import PID
    >>> pid = PID(2.0, ti=4, setpoint=45, bounds=(0, 100))
    >>> pid.gains()
    (2.0, 0.5, 0.0)
    >>> inputs, state = pid([[43.0]])
    >>> inputs.tolist()
    [[5.0]]
    """

    kp: float | None = None
    ki: float = 0.0
    kd: float = 0.0
    _: KW_ONLY
    setpoint: Setpoint
    ti: float | None = None
    td: float | None = None
    tf: float = 0.0
    setpoint_weight: float = 1.0
    bounds: Bounds | None = None
    max_change: float | None = None
    period: float = 1.0
    start: float | None = None
    output: Signal = None
    input: Signal = None

    def __post_init__(self) -> None:
        require_numbers(ki=self.ki, kd=self.kd, period=self.period, tf=self.tf)
        require_numbers(setpoint_weight=self.setpoint_weight)
        optional = {key: getattr(self, key) for key in ("kp", "ti", "td", "max_change", "start")}
        require_numbers(**{key: value for key, value in optional.items() if value is not None})
        for key in ("period", "ti", "max_change"):
            if (value := getattr(self, key)) is not None and value <= 0:
                raise InputError(f"{key} must be above 0; got {value}.")
        for key in ("td", "tf", "setpoint_weight"):
            if (value := getattr(self, key)) is not None and value < 0:
                raise InputError(f"{key} must be 0 or more; got {value}.")
        for gain, time in (("ki", "ti"), ("kd", "td")):
            if getattr(self, gain) and getattr(self, time) is not None:
                raise InputError(f"{gain} and {time} set the same term. Give one of them.")
        schedule(self.setpoint)
        ends_of(self.bounds)

    def gains(self) -> tuple[float, float, float]:
        """Return kp, ki and kd per sample."""
        if self.kp is None:
            raise InputError("pid needs a value for kp. Give its gains, or let `tune` find them.")
        ki = self.ki if self.ti is None else self.kp / self.ti
        kd = self.kd if self.td is None else self.kp * self.td
        return self.kp, ki * self.period, kd / self.period

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        """Take one step: from outputs (..., n_y) and a state to inputs (..., 1) and the next state.

        The state is None at first.
        """
        reading = column(outputs, self.output).copy()
        kp, ki, kd = self.gains()
        if state is None:
            start = self.start or 0.0
            state = _PIDState(
                step=0,
                integral=start,
                last_input=start,
                last_reading=reading,
                rate=0.0,
                first_reading=reading,
                setpoint_at=schedule(self.setpoint),
                bounds=self.input_range(),
            )

        setpoint = state.setpoint_at(state.step)
        error = setpoint - reading
        increment = ki * error
        integral = state.integral + increment
        wanted = kp * error + integral
        if self.setpoint_weight != 1:
            wanted -= kp * (1 - self.setpoint_weight) * (setpoint - state.first_reading)
        rate = state.rate
        if kd:
            pole = self._filter_pole
            rate = pole * rate + (1 - pole) * (reading - state.last_reading)
            wanted -= kd * rate

        applied = wanted
        if self.max_change is not None:
            last = state.last_input
            applied = wanted.clip(last - self.max_change, last + self.max_change)
        low, high = state.bounds
        applied = np.minimum(np.maximum(applied, low), high)
        excess = wanted - applied
        if np.count_nonzero(excess):
            integral = np.where(excess * increment > 0, state.integral, integral)

        unchanged = (state.first_reading, state.setpoint_at, state.bounds)
        state = _PIDState(state.step + 1, integral, applied.copy(), reading, rate, *unchanged)
        return applied[..., None], state

    def largest_changes(self, last: float, steps: int) -> Array:
        """Return the most that the input can move at each step. It first jumps from `last`."""
        changes = np.full(steps, self.max_change or np.inf, dtype=float)
        changes[0] += abs(np.clip(self.start or 0.0, *self.input_range()) - last)
        return changes

    def response(self, z: Array, n_y: int) -> Array:
        """Return the transfer function from minus the outputs to the input, (len(z), 1, n_y)."""
        kp, ki, kd = self.gains()
        difference = 1 - 1 / z
        rate = difference * (1 - self._filter_pole) / (1 - self._filter_pole / z)
        selector = np.eye(n_y)[[int(self.output or 0)]]
        return np.multiply.outer(kp + ki / difference + kd * rate, selector)

    @property
    def _filter_pole(self) -> float:
        """The pole of the derivative's filter, by backward differences."""
        return self.tf / (self.tf + self.period)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
        """Return it ready for a plant whose inputs are at `last`, and the input that it drives."""
        return _connected(self, layout, last)

    def unbounded(self) -> PID:
        """Return it without `bounds` and `max_change`."""
        if self.bounds is None and self.max_change is None:
            return self
        return replace(self, bounds=None, max_change=None)

    def input_range(self) -> tuple[float, float]:
        """Return the least and the largest input that it can give."""
        return ends_of(self.bounds)


@dataclass
class OnOff:
    """An on-off controller of one input from one output, with hysteresis.

    It gives `on` once the output is below a band around the setpoint, and `off` once it is above.

    Parameters
    ----------
    setpoint : float, sequence or dict
        A number, one number a step, or {first step: value} from step 0. The last value is held.
    hysteresis : float
        The band's whole width.
    on, off : float
        The two inputs. To cool, swap them.
    start : float, optional
        Within the band it starts at the setting nearer to this. In a predictor's loop the default
        is the history's last input.
    output, input : str or int, optional
        The signal that it reads and the one that it drives, by name or by place from 0. Each may be
        left out if the plant has only one.

    Raises
    ------
    InputError
        If a setting is not a finite number, or `hysteresis` is negative.

    Examples
    --------
    >>> from zonoreach import OnOff
    >>> inputs, state = OnOff(45, hysteresis=2, on=100)([[43.0], [47.0]])
    >>> inputs.tolist()
    [[100.0], [0.0]]
    """

    setpoint: Setpoint
    hysteresis: float = 0.0
    _: KW_ONLY
    on: float = 1.0
    off: float = 0.0
    start: float | None = None
    output: Signal = None
    input: Signal = None

    def __post_init__(self) -> None:
        require_numbers(hysteresis=self.hysteresis, on=self.on, off=self.off, start=self.start or 0)
        if self.hysteresis < 0:
            raise InputError(f"hysteresis is the width of a band; got {self.hysteresis}.")
        schedule(self.setpoint)

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        """Take one step: from outputs (..., n_y) and a state to inputs (..., 1) and the next state.

        The state is None at first.
        """
        if state is None:
            start = self.off if self.start is None else self.start
            starts_on = abs(start - self.on) < abs(start - self.off)
            state = (0, starts_on, schedule(self.setpoint))
        step, was_on, setpoint_at = state
        error = setpoint_at(step) - column(outputs, self.output)
        is_on = (error > self.hysteresis / 2) | (was_on & (error >= -self.hysteresis / 2))
        return np.where(is_on, float(self.on), self.off)[..., None], (step + 1, is_on, setpoint_at)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
        """Return it ready for a plant whose inputs are at `last`, and the input that it drives."""
        return _connected(self, layout, last)

    def unbounded(self) -> OnOff:
        """Return it as it is, since it has no bounds to drop."""
        return self

    def input_range(self) -> tuple[float, float]:
        """Return the least and the largest input that it can give."""
        return min(self.on, self.off), max(self.on, self.off)


def _connected(
    controller: PID | OnOff, layout: Layout, last: Array
) -> tuple[Controller, list[int]]:
    driven = place_of(controller.input, layout.inputs, "input")
    start = float(last[driven]) if controller.start is None else controller.start
    output = place_of(controller.output, layout.outputs, "output")
    return replace(controller, output=output, start=start), [driven]
