"""A discrete linear system from SciPy or python-control as a controller."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.data.logs import Layout
from zonoreach.data.logs.names import listed, matching
from zonoreach.errors import InputError
from zonoreach.predictor.controllers.parts import (
    Bounds,
    Controller,
    Setpoint,
    Signal,
    ends_of,
    place_of,
    schedule,
)
from zonoreach.warning import warn

_PERIOD_TOLERANCE = 0.05  # as for a history's clock


@dataclass
class LinearController:
    """inputs = start + the response of `system`, from rest, within `bounds`.

    The system reads the setpoints less the outputs, or without a `setpoint` the outputs themselves.
    With several outputs, `setpoint` has one entry for each, in the order that it reads them. Its
    state can wind up. A python-control system is wired by the names of its signals, if they are
    the plant's and `outputs` or `inputs` does not say otherwise.
    """

    system: Any
    _: KW_ONLY
    setpoint: Setpoint | Sequence[Setpoint] | None = None
    start: ArrayLike = 0.0
    bounds: Bounds | None = None
    outputs: Sequence[Signal] | None = None  # by default all, in the predictor's order
    inputs: Sequence[Signal] | None = None  # by default all that have no forecast

    def __post_init__(self) -> None:
        self._matrices = _matrices(self.system)
        driven, read = self._matrices[-1].shape
        self._ends, self._start = ends_of(self.bounds), finite(self.start, "start")
        each: Any = [self.setpoint] if read == 1 else self.setpoint
        if self.setpoint is not None and not (
            isinstance(each, Sequence | np.ndarray) and len(each) == read
        ):
            raise InputError(f"The system reads {read} outputs, so setpoint needs {read} entries.")
        self._targets = [] if self.setpoint is None else [schedule(own) for own in each]
        if self._start.size not in (1, driven):
            raise InputError(f"The system gives {driven} inputs, so start needs {driven} entries.")

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        A, B, C, D = self._matrices
        read = np.asarray(outputs, dtype=np.float64)
        if self.outputs is not None:
            read = read[..., np.array(self.outputs)]
        if read.shape[-1] != D.shape[1]:
            raise InputError(
                f"The system reads {D.shape[1]} outputs, and the plant has {read.shape[-1]}. "
                "Name them, as in LinearController(system, outputs=[NAME])."
            )
        step, x = (0, np.zeros((*read.shape[:-1], len(A)))) if state is None else state
        if self._targets:
            read = np.array([target(step) for target in self._targets]) - read
        inputs = (self._start + x @ C.T + read @ D.T).clip(*self._ends)
        return inputs, (step + 1, x @ A.T + read @ B.T)

    def response(self, z: Array, n_y: int) -> Array:
        """The transfer function from minus the outputs, (frequencies, inputs, n_y)."""
        A, B, C, D = self._matrices
        own = C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B) + D
        read = np.eye(n_y) if self.outputs is None else np.eye(n_y)[np.array(self.outputs)]
        return np.asarray((own if self._targets else -own) @ read)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int] | None]:
        step = True if _is_static(self._matrices) else self.system.dt
        if step is not True and layout.period and abs(step / layout.period - 1) > _PERIOD_TOLERANCE:
            raise InputError(
                f"The controller was discretised for a period of {step:g}, and the log has "
                f"{layout.period:g}. Discretise it for that, or give it dt=True."
            )
        reads, drives = (getattr(self.system, key, []) for key in ("input_labels", "output_labels"))
        read = _places(self.outputs, reads, layout.outputs, "outputs")
        return replace(self, outputs=read), _places(self.inputs, drives, layout.inputs, "inputs")

    def unbounded(self) -> LinearController:
        return replace(self, bounds=None)

    def input_range(self) -> tuple[float, float]:
        return self._ends


def is_system(value: Any) -> bool:
    """Whether it comes from SciPy or python-control, whose systems all have a time step."""
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("A", "num", "to_ss"))


def _places(
    given: Sequence[Signal] | None, labels: list[str], names: Sequence[str], key: str
) -> list[int] | None:
    """Where the `given` signals, or else the system's own `labels`, stand among the plant's."""
    if given is not None:
        signals = [given] if isinstance(given, str) else given
        return [place_of(signal, names, key) for signal in signals]
    # python-control calls the signals that nobody has named u[0], u[1] and so on.
    if all(label.endswith(f"[{place}]") for place, label in enumerate(labels)):
        return None
    if any(matching(label, names) for label in labels):
        return [place_of(label, names, key) for label in labels]
    if len(labels) > 1:
        warn(
            f"The system's signals {listed(labels)} are none of the plant's {key}, "
            f"{listed(names)}, so they are wired in that order. To choose, give {key}=[NAME, ...]."
        )
    return None


def _matrices(system: Any) -> tuple[Array, ...]:
    if not is_system(system):
        raise InputError("system must be a discrete linear system from SciPy or python-control.")
    try:
        form = system if hasattr(system, "A") else system.to_ss()
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"The controller has no state-space form: {error}") from None
    matrices = tuple(np.atleast_2d(finite(getattr(form, name), name)) for name in "ABCD")
    if not system.dt and not _is_static(matrices):
        raise InputError(
            "The controller is a continuous-time system. Discretise it for the log's period, with "
            "to_discrete() in SciPy or sample() in python-control."
        )
    return matrices


def _is_static(matrices: tuple[Array, ...]) -> bool:
    """Whether no state reaches the system's outputs. A plain gain is the same at any period."""
    _, _, C, _ = matrices
    return not C.any()
