"""The parts of a requirements file: a limit, a scenario, and values over steps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from zonoreach.arrays import Array, finite
from zonoreach.data import labelled
from zonoreach.data.logs.names import listed, matching, quoted
from zonoreach.errors import InputError
from zonoreach.predictor.controllers import PID, OnOff
from zonoreach.predictor.controllers.wiring import Wiring, forecast_column
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.tuning.margins import setpoints
from zonoreach.sets import Zonotope


class Section(BaseModel):
    """A mapping in a requirements file. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class Limit(Section):
    """A limit on an output, a combination of outputs or an input. Steps count from 1."""

    signal: str
    min: float | None = None
    max: float | None = None
    max_change: float | None = Field(None, gt=0)
    first: int = Field(1, alias="from", ge=1)
    until: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.min is None and self.max is None and self.max_change is None:
            raise InputError("It needs min, max or max_change")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError("min is above max. Swap them")
        if self.until is not None and self.until < self.first:
            raise InputError("from is after until. Swap them")
        return self

    def ends(self, low: float | None, high: float | None, steps: int) -> tuple[Array, Array]:
        """Return `low` and `high` at each step that the limit holds at, and open ends elsewhere."""
        lower, upper = np.full(steps, -np.inf), np.full(steps, np.inf)
        lower[self.first - 1 : self.until] = -np.inf if low is None else low
        upper[self.first - 1 : self.until] = np.inf if high is None else high
        return lower, upper

    def on_level(self, name: str) -> str:
        """Word the limit on the level, such as 47 ≤ T1 ≤ 49."""
        if self.max is None:
            return f"{name} ≥ {self.min:.10g}"
        low = "" if self.min is None else f"{self.min:.10g} ≤ "
        return f"{low}{name} ≤ {self.max:.10g}"

    def span(self, steps: int) -> str:
        """Word the limit's steps, or return "" if it holds at all of them."""
        last = self.until or steps
        return "" if (self.first, last) == (1, steps) else f" at steps {self.first} to {last}"


class Scenario(Section):
    """What one run faces. Each mapping goes by the name of a signal."""

    name: str = ""
    setpoint: dict[str, Any] = Field(default_factory=dict)
    forecast: dict[str, Any] = Field(default_factory=dict)
    offset: dict[str, float] = Field(default_factory=dict)
    load: dict[str, Any] = Field(default_factory=dict)
    limits: list[Limit] = Field(default_factory=list)

    def loop(
        self, predictor: Predictor, outputs: Any, inputs: Any, controller: Any, steps: int
    ) -> Loop:
        """Return the controller's loop under this scenario's forecast, setpoints and load."""
        forecast = self._forecasts(steps) or None
        loop = predictor.loop(outputs, inputs, controller, steps, forecast, self.offset or None)
        wiring = self._with_setpoints(loop.wiring, predictor.layout.outputs, steps)
        return replace(loop, wiring=replace(wiring, load=self.loads(wiring.names, steps)))

    def plan(self, predictor: Predictor, plan: Zonotope) -> Zonotope:
        """Return `plan` with this scenario's forecast in place of those columns."""
        if self.setpoint:
            raise InputError("A setpoint is for a controller, and a plan has none. Leave it out.")
        if not self.forecast:
            return plan
        names = predictor.layout.inputs
        center, radius = plan.center.copy(), plan.radius.copy()
        given = labelled.from_words(self._forecasts(len(center)), predictor.layout, "the forecast")
        for place, values in _by_place(given, names, "the forecast").items():
            center[:, place], radius[:, place] = forecast_column(values, names[place], len(center))
        return Zonotope.box(center, radius)

    def loads(self, names: Sequence[str], steps: int) -> Array:
        """Return the load on each input at each step, (steps, n_u)."""
        table = np.zeros((steps, len(names)))
        for place, values in _by_place(self.load, names, "the load").items():
            table[:, place] = _over_steps(values, table[:, place], f'The load on "{names[place]}"')
        return table

    def _forecasts(self, steps: int) -> dict[str, Any]:
        """Return the forecast as `closed_loop` takes it: schedules as arrays, ranges as sets."""
        forecasts = dict(self.forecast)
        unknown = np.full(steps, np.nan)
        for name, values in self.forecast.items():
            what = f"The forecast of {quoted(name)}"
            if isinstance(values, Mapping) and set(values) == {"min", "max"}:
                low, high = (_over_steps(values[end], unknown, what) for end in ("min", "max"))
                if (low > high).any():
                    raise InputError(f"{what} has its min above its max. Swap them.")
                forecasts[name] = Zonotope.interval(low[:, None], high[:, None])
            elif isinstance(values, Mapping):
                forecasts[name] = _over_steps(values, unknown, what)
        return forecasts

    def _with_setpoints(self, wiring: Wiring, names: Sequence[str], steps: int) -> Wiring:
        """Put this scenario's setpoints in place of the controllers' own."""
        given = _by_place(self.setpoint, names, "the setpoint")
        unread = set(given)
        controllers = []
        for controller, places in wiring.controllers:
            if isinstance(controller, PID | OnOff):
                output = int(controller.output or 0)
                if output in given:
                    what = f'The setpoint of "{names[output]}"'
                    setpoint = _over_steps(given[output], setpoints(controller, steps), what)
                    controller = replace(controller, setpoint=setpoint.tolist())
                    unread.discard(output)
            controllers.append((controller, places))
        if unread:
            lacking = listed([names[output] for output in unread])
            raise InputError(f"{lacking} has a setpoint, and no pid or on_off controller reads it.")
        return replace(wiring, controllers=controllers)


def _by_place(given: Mapping[str, Any], names: Sequence[str], what: str) -> dict[int, Any]:
    by_place: dict[int, Any] = {}
    for key, values in given.items():
        matches = matching(key, names)
        if len(matches) != 1 or matches[0] in by_place:
            raise InputError(f"{quoted(key)} in {what} must be one of {listed(names)}, given once.")
        by_place[matches[0]] = values
    return by_place


def _over_steps(values: Any, default: Array, what: str) -> Array:
    """Expand a number, one number a step, or {first step: value}, before which `default` holds."""
    steps = len(default)
    if not isinstance(values, Mapping):
        given = finite(values, what)
        if given.shape not in ((), (steps,)):
            raise InputError(f"{what} needs one number, or one for each of the {steps:,} steps.")
        return np.broadcast_to(given, steps)
    for step, value in values.items():
        if not (isinstance(step, Integral) and 0 <= int(step) <= steps) or np.ndim(value):
            raise InputError(
                f"{what} must map steps up to {steps:,} to numbers, as in {{1: 40, 60: 45}}; got "
                f"{quoted(step)}: {quoted(value)}."
            )
    course = default.astype(float)
    for step in sorted(values):
        course[max(step - 1, 0) :] = finite(values[step], what)
    if np.isnan(course[0]):
        raise InputError(f"{what} needs a value from step 1 on.")
    return course
