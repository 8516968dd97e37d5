"""Controllers of one input from one output: PID, and on-off with hysteresis."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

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


@dataclass
class PID:
    """input = start + kp · error + ki · its integral - kd · the output's rate, within `bounds`.

    The error is the setpoint less the output. `ti` and `td` are the other way to give the gains:
    ki = kp / ti and kd = kp · td. `tf` is the time constant of a low-pass filter on the rate.
    `period` is the time between samples in the unit of all these, so by default they are per
    sample. kp reads only `setpoint_weight` of the setpoint's distance from the first reading.

    The input moves by at most `max_change` a sample, from `start`, which is by default the
    history's last input. The integral stops while it would push against that or against a bound.
    Only `tune` takes a PID without kp.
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
        """kp, ki and kd per sample."""
        if self.kp is None:
            raise InputError("pid needs a value for kp. Give its gains, or let `tune` find them.")
        ki = self.ki if self.ti is None else self.kp / self.ti
        kd = self.kd if self.td is None else self.kp * self.td
        return self.kp, ki * self.period, kd / self.period

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        reading, (kp, ki, kd) = column(outputs, self.output).copy(), self.gains()
        if state is None:
            start, fixed = self.start or 0.0, (reading, schedule(self.setpoint), self.input_range())
            state = (0, start, start, reading, 0.0, fixed)
        step, integral, last_input, last_reading, rate, fixed = state
        first_reading, target, (low, high) = fixed

        error = target(step) - reading
        gathered = ki * error
        grown = integral + gathered
        wanted = kp * error + grown
        if self.setpoint_weight != 1:
            wanted -= kp * (1 - self.setpoint_weight) * (target(step) - first_reading)
        if kd:
            rate = self._memory * rate + (1 - self._memory) * (reading - last_reading)
            wanted -= kd * rate

        applied = wanted
        if self.max_change is not None:
            applied = wanted.clip(last_input - self.max_change, last_input + self.max_change)
        applied = np.minimum(np.maximum(applied, low), high)
        if np.count_nonzero(excess := wanted - applied):
            grown = np.where(excess * gathered > 0, integral, grown)
        return applied[..., None], (step + 1, grown, applied.copy(), reading, rate, fixed)

    def largest_changes(self, last: float, steps: int) -> Array:
        """Of its input at each step, after the input `last`. The first may jump to `start`."""
        changes = np.full(steps, self.max_change or np.inf, dtype=float)
        changes[0] += abs(np.clip(self.start or 0.0, *self.input_range()) - last)
        return changes

    def response(self, z: Array, n_y: int) -> Array:
        """The transfer function from minus the outputs to the input, (frequencies, 1, n_y)."""
        (kp, ki, kd), difference = self.gains(), 1 - 1 / z
        rate = difference * (1 - self._memory) / (1 - self._memory / z)
        return np.multiply.outer(
            kp + ki / difference + kd * rate, np.eye(n_y)[[int(self.output or 0)]]
        )

    @property
    def _memory(self) -> float:
        """The pole of the derivative's filter, by backward differences."""
        return self.tf / (self.tf + self.period)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
        return _connected(self, layout, last)

    def unbounded(self) -> PID:
        free = self.bounds is None and self.max_change is None
        return self if free else replace(self, bounds=None, max_change=None)

    def input_range(self) -> tuple[float, float]:
        return ends_of(self.bounds)


@dataclass
class OnOff:
    """`on` once the output is under the setpoint by half the `hysteresis`, and `off` once over it.

    To cool, swap the two. Within the band it starts as `start`, by default the last input.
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
        if state is None:
            start = self.off if self.start is None else self.start
            state = (0, abs(start - self.on) < abs(start - self.off), schedule(self.setpoint))
        step, running, target = state
        error = target(step) - column(outputs, self.output)
        running = (error > self.hysteresis / 2) | (running & (error >= -self.hysteresis / 2))
        return np.where(running, float(self.on), self.off)[..., None], (step + 1, running, target)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
        return _connected(self, layout, last)

    def unbounded(self) -> OnOff:
        return self

    def input_range(self) -> tuple[float, float]:
        return min(self.on, self.off), max(self.on, self.off)


def _connected(own: PID | OnOff, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
    driven = place_of(own.input, layout.inputs, "input")
    start = float(last[driven]) if own.start is None else own.start
    output = place_of(own.output, layout.outputs, "output")
    return replace(own, output=output, start=start), [driven]
