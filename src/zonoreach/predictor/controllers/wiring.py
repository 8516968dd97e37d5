"""Where each input of a closed loop comes from: a controller, or a forecast."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.data.labelled import are_default, labels_of, some_by_name
from zonoreach.data.logs import Layout
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.models.onestep.replay import Policy
from zonoreach.predictor.controllers.linear import LinearController, is_system
from zonoreach.predictor.controllers.parts import Connectable, Controller
from zonoreach.predictor.controllers.single import PID
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Wiring:
    controllers: list[tuple[Controller, list[int]]]  # each with the inputs that it drives
    forecast: Array  # (steps, n_u), of which the driven inputs are not read
    names: tuple[str, ...]
    ranges: Array  # (steps, n_u): how far each value of the forecast may be off by itself
    offset: Array  # (n_u,): and how far all of them together
    load: Array  # (steps, n_u): reaches the plant beside the inputs, unseen by the controllers
    sensors: Callable[[Array], Array] = np.asarray  # from the model's outputs to their readings

    @classmethod
    def of(
        cls,
        controller: Any,
        forecast: Any,
        layout: Layout,
        constant: Mapping[str, float],
        last: Array,
        steps: int,
    ) -> Wiring:
        """One controller may name no inputs. It then drives all that are left."""
        names = layout.inputs
        if not names:
            raise InputError("The predictor has no inputs, so there is nothing to control.")
        given = controller if isinstance(controller, list | tuple) else [controller]
        connected = [_connected(own, layout, last) for own in given]
        driven = [place for _, places in connected for place in places or []]
        unnamed = sum(places is None for _, places in connected)
        if not connected or unnamed > 1 or len(set(driven)) < len(driven):
            raise InputError(
                "Each input needs one controller. Give each controller its own input=."
            )
        others = [place for place in range(len(names)) if place not in driven]
        known = _forecasts(forecast, names, None if unnamed else others)
        if both := [names[place] for place in driven if place in known]:
            raise InputError(f"{listed(both)} has a controller and a forecast. Give one of them.")
        left = [place for place in others if place not in known]
        if unnamed and not left:
            raise InputError("Every input has a forecast, so the controller has none to choose.")
        if not unnamed:
            if lacking := [names[place] for place in left if names[place] not in constant]:
                raise InputError(
                    f"No controller drives {listed(lacking)}. Give it a forecast: one value to "
                    "hold, or one for each step."
                )
            known |= {place: constant[names[place]] for place in left}
        table, ranges, load = np.zeros((3, steps, len(names)))
        for place, values in known.items():
            table[:, place], ranges[:, place] = forecast_column(values, names[place], steps)
        controllers = [(own, left if places is None else places) for own, places in connected]
        return cls(controllers, table, names, ranges, np.zeros(len(names)), load)

    def with_offset(self, radii: Array) -> Wiring:
        if wrong := [self.names[place] for place in self.driven if radii[place]]:
            raise InputError(
                f"An offset is for a forecast, and {listed(wrong)} has a controller. For an error "
                "in what it applies, give a scenario a load."
            )
        return replace(self, offset=radii)

    @property
    def driven(self) -> list[int]:
        return [place for _, places in self.controllers for place in places]

    @property
    def bounds(self) -> Array:
        """Those of each driven input, (2, driven). A function's are not known, and are infinite."""
        ends = []
        for controller, places in self.controllers:
            known = isinstance(controller, Connectable) and controller.input_range()
            ends += [known or (-np.inf, np.inf)] * len(places)
        return np.array(ends, dtype=float).T

    @property
    def rate_limited(self) -> dict[int, PID]:
        """The PIDs that have a `max_change`, by their input."""
        pids = {places[0]: own for own, places in self.controllers if isinstance(own, PID)}
        return {place: pid for place, pid in pids.items() if pid.max_change is not None}

    def unloaded(self, rows: Array) -> Array:
        """Rows (steps, channels, models, each) with the inputs as they were before the load."""
        if not self.load.any():
            return rows
        load = self.load.take(range(len(rows)), axis=0, mode="clip")
        return rows - np.pad(load, ((0, 0), (rows.shape[1] - len(self.names), 0)))[..., None, None]

    def unbounded(self) -> Wiring:
        """With no bounds on the controllers whose bounds are known."""
        freed: list[tuple[Any, list[int]]] = []
        for controller, places in self.controllers:
            free = controller.unbounded() if isinstance(controller, Connectable) else controller
            freed.append((free, places))
        same = all(new is old for (new, _), (old, _) in zip(freed, self.controllers, strict=True))
        return self if same else replace(self, controllers=freed)

    def start(self) -> Policy:
        """From the controllers' initial states. Past the last step, forecast and load are held."""
        loaded = self.load.any()
        states: list[Any] = [None] * len(self.controllers)

        def policy(step: int, outputs: Array) -> Array:
            inputs = np.empty((len(self.names), len(outputs)))
            row = min(step, len(self.forecast) - 1)
            inputs[:] = self.forecast[row, :, None]
            for index, (controller, places) in enumerate(self.controllers):
                answer = controller(self.sensors(outputs), states[index])
                chosen, states[index] = self._checked(answer, places, len(outputs))
                for place, values in zip(places, chosen.T, strict=True):
                    inputs[place] = values
            if not step and not np.isfinite(inputs).all():
                raise InputError("The controller's first inputs hold NaN or infinity.")
            return inputs.T + self.load[row] if loaded else inputs.T

        return policy

    def _checked(self, answer: Any, places: list[int], count: int) -> tuple[Array, Any]:
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError(
                "A controller must return a pair (inputs, state). The state may be None."
            )
        try:
            chosen = np.asarray(answer[0], dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("The inputs that a controller returns must be numbers.") from None
        if chosen.shape == (count,) and len(places) == 1:
            chosen = chosen[:, None]
        if chosen.shape != (count, len(places)):
            raise InputError(
                f"For outputs of {count} runs, the controller must give inputs ({count}, "
                f"{len(places)}): {listed([self.names[place] for place in places])}. It gave "
                f"{chosen.shape}. Inputs that it does not choose need a forecast."
            )
        return chosen, answer[1]


def _connected(controller: Any, layout: Layout, last: Array) -> tuple[Controller, list[int] | None]:
    if is_system(controller):
        controller = LinearController(controller)
    if isinstance(controller, Connectable):
        return controller.connected(layout, last)
    if not callable(controller):
        raise InputError(
            "A controller is a function (outputs, state) -> (inputs, state), a PID, an OnOff or a "
            f"discrete linear system; got {type(controller).__name__}."
        )
    return controller, None


def _forecasts(forecast: Any, names: tuple[str, ...], places: list[int] | None) -> dict[int, Any]:
    """The values of each input that has some. A plain array is for `places`, if those are known."""
    if forecast is None:
        return {}
    if isinstance(forecast, Zonotope):
        raise InputError(f'Give a range by name, as in forecast={{"{names[-1]}": zonotope}}.')
    if hasattr(forecast, "to_frame") and isinstance(forecast.name, str):  # a named Series
        forecast = forecast.to_frame()
    labels = labels_of(forecast)
    if labels is not None and (isinstance(forecast, Mapping) or not are_default(labels)):
        entries = some_by_name(forecast, names, "the forecast")
        return {place: entry for place, entry in enumerate(entries) if entry is not None}
    values = finite(forecast, "forecast")
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if places is None or values.shape[1:] != (len(places),):
        raise InputError(
            f'Say which inputs the forecast is for, as in forecast={{"{names[-1]}": values}}.'
        )
    return dict(zip(places, values.T, strict=True))


def forecast_column(values: Any, name: str, steps: int) -> tuple[Array, Array]:
    """The middle and the radius of one input's forecast, from values or from a zonotope."""
    radius = np.zeros(1)
    if isinstance(values, Zonotope):
        values, radius = values.center.squeeze(), values.radius.ravel()
    column = np.atleast_1d(finite(values, f'The forecast of "{name}"'))
    if column.ndim != 1 or 1 != len(column) < steps:
        raise InputError(
            f'The forecast of "{name}" has the shape {column.shape}. Give one value to hold, or '
            f"one for each of the {steps:,} steps."
        )
    return column[:steps], finite(radius, f'The range of "{name}"')[:steps]
