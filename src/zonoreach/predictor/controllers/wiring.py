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
    """The controllers of a loop, and the forecast of the inputs that they leave."""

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
        """Give each input a controller, a forecast, or the `constant` value that it had in the log.

        One controller may name no inputs. It then drives all that have no forecast.
        """
        names = layout.inputs
        if not names:
            raise InputError("The predictor has no inputs, so there is nothing to control.")
        given = controller if isinstance(controller, list | tuple) else [controller]
        connected = [_connect(entry, layout, last) for entry in given]
        driven = [place for _, places in connected for place in places or []]
        unnamed = sum(places is None for _, places in connected)
        if not connected or unnamed > 1 or len(set(driven)) < len(driven):
            raise InputError(
                "Each input needs one controller. Give each controller its own input=."
            )

        others = [place for place in range(len(names)) if place not in driven]
        forecasts = _forecasts(forecast, names, None if unnamed else others)
        if both := [names[place] for place in driven if place in forecasts]:
            raise InputError(f"{listed(both)} has a controller and a forecast. Give one of them.")
        left = [place for place in others if place not in forecasts]
        if unnamed and not left:
            raise InputError("Every input has a forecast, so the controller has none to choose.")
        if not unnamed:
            if lacking := [names[place] for place in left if names[place] not in constant]:
                raise InputError(
                    f"No controller drives {listed(lacking)}. Give it a forecast: one value to "
                    "hold, or one for each step."
                )
            forecasts |= {place: constant[names[place]] for place in left}

        centers, ranges, load = np.zeros((3, steps, len(names)))
        for place, values in forecasts.items():
            centers[:, place], ranges[:, place] = forecast_column(values, names[place], steps)
        controllers = [(entry, left if places is None else places) for entry, places in connected]
        return cls(controllers, centers, names, ranges, np.zeros(len(names)), load)

    def with_offset(self, radii: Array) -> Wiring:
        if controlled := [self.names[place] for place in self.driven if radii[place]]:
            raise InputError(
                f"An offset is for a forecast, and {listed(controlled)} has a controller. For an "
                "error in what it applies, give a scenario a load."
            )
        return replace(self, offset=radii)

    @property
    def driven(self) -> list[int]:
        """The places of the inputs that have a controller."""
        return [place for _, places in self.controllers for place in places]

    @property
    def bounds(self) -> Array:
        """The range of each driven input, (2, driven). A function's is not known, so infinite."""
        ends = []
        for controller, places in self.controllers:
            if isinstance(controller, Connectable):
                ends += [controller.input_range()] * len(places)
            else:
                ends += [(-np.inf, np.inf)] * len(places)
        return np.array(ends, dtype=float).T

    @property
    def rate_limited(self) -> dict[int, PID]:
        """The PIDs that have a `max_change`, by their input."""
        return {
            places[0]: controller
            for controller, places in self.controllers
            if isinstance(controller, PID) and controller.max_change is not None
        }

    def unloaded(self, rows: Array) -> Array:
        """Take the load off the inputs of rows (steps, channels, models, copies)."""
        if not self.load.any():
            return rows
        n_y = rows.shape[1] - len(self.names)
        load = self.load.take(range(len(rows)), axis=0, mode="clip")
        return rows - np.pad(load, ((0, 0), (n_y, 0)))[..., None, None]

    def unbounded(self) -> Wiring:
        """Drop the bounds that the controllers declare. If none changes, return this object."""
        freed: list[tuple[Any, list[int]]] = []
        for controller, places in self.controllers:
            free = controller.unbounded() if isinstance(controller, Connectable) else controller
            freed.append((free, places))
        same = all(new is old for (new, _), (old, _) in zip(freed, self.controllers, strict=True))
        return self if same else replace(self, controllers=freed)

    def start(self) -> Policy:
        """Return the loop's policy in its initial state. It holds the last forecast and load."""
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


def _connect(controller: Any, layout: Layout, last: Array) -> tuple[Controller, list[int] | None]:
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
    """Return each input's forecast by its place. A plain array is for `places`, if known."""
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
    """Return the middle and the radius of one input's forecast, from values or a zonotope."""
    radius = np.zeros(1)
    if isinstance(values, Zonotope):
        values, radius = values.center.squeeze(), values.radius.ravel()
    column = np.atleast_1d(finite(values, f'The forecast of "{name}"'))
    if column.ndim != 1 or (len(column) != 1 and len(column) < steps):
        raise InputError(
            f'The forecast of "{name}" has the shape {column.shape}. Give one value to hold, or '
            f"one for each of the {steps:,} steps."
        )
    return column[:steps], finite(radius, f'The range of "{name}"')[:steps]
