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

    The error is the setpoint less the output. The integral stops while it would push the input
    further past a bound. `period` is the time between samples in the unit of ki and kd, so by
    default the gains are per sample. `start` is by default the history's last input.
    """

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    _: KW_ONLY
    setpoint: Setpoint
    bounds: Bounds | None = None
    period: float = 1.0
    start: float | None = None
    output: Signal = None
    input: Signal = None

    def __post_init__(self) -> None:
        require_numbers(kp=self.kp, ki=self.ki, kd=self.kd, period=self.period)
        require_numbers(start=self.start or 0)
        if self.period <= 0:
            raise InputError(f"period must be above 0; got {self.period}.")
        schedule(self.setpoint)
        ends_of(self.bounds)

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        reading = column(outputs, self.output)
        if state is None:
            state = (0, self.start or 0.0, reading, schedule(self.setpoint), ends_of(self.bounds))
        step, integral, before, target, (low, high) = state
        error = target(step) - reading
        gathered = self.ki * self.period * error
        grown = integral + gathered
        wanted = self.kp * error + grown
        if self.kd:
            wanted -= self.kd / self.period * (reading - before)
        applied = np.minimum(np.maximum(wanted, low), high)
        if np.count_nonzero(excess := wanted - applied):
            grown = np.where(excess * gathered > 0, integral, grown)
        return applied[..., None], (step + 1, grown, reading.copy(), target, (low, high))

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int]]:
        return _connected(self, layout, last)

    def unbounded(self) -> PID:
        return self if self.bounds is None else replace(self, bounds=None)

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
