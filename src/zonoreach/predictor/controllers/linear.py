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
    """A discrete linear system as a controller: inputs = start + its response from rest.

    It has no anti-windup.

    Parameters
    ----------
    system : a discrete system or a static gain from SciPy or python-control
        Its time step must be the log's period to within 5%, or True.
    setpoint : float, sequence or dict, optional
        The system reads the setpoints less the outputs, or without a setpoint the outputs
        themselves. Each is as for `PID`. With several outputs, give a list in the order of reading.
    start : float or (inputs,)
        What is added to the system's response.
    bounds : (low, high), optional
        The range of every input that it drives, with None for an open end.
    outputs, inputs : sequence of str or int, optional
        The signals that it reads and those that it drives. By default a python-control system is
        wired by its signals' names, if they are the plant's. Otherwise it reads all outputs, and
        drives all inputs that have no forecast.

    Raises
    ------
    InputError
        If the system is continuous or has no state-space form, or the settings do not fit its size.

    Examples
    --------
    >>> from scipy.signal import dlti
    >>> from zonoreach import LinearController
    >>> controller = LinearController(dlti([2.5, -2], [1, -1]), setpoint=45)  # a PI
    >>> inputs, state = controller([[43.0]])
    >>> inputs.tolist()
    [[5.0]]
    """

    system: Any
    _: KW_ONLY
    setpoint: Setpoint | Sequence[Setpoint] | None = None
    start: ArrayLike = 0.0
    bounds: Bounds | None = None
    outputs: Sequence[Signal] | None = None
    inputs: Sequence[Signal] | None = None

    def __post_init__(self) -> None:
        self._matrices = _matrices(self.system)
        self._ends = ends_of(self.bounds)
        self._start = finite(self.start, "start")
        driven, read = self._matrices[-1].shape
        self._setpoints = []
        if self.setpoint is not None:
            setpoints: Any = [self.setpoint] if read == 1 else self.setpoint
            if not isinstance(setpoints, Sequence | np.ndarray) or len(setpoints) != read:
                raise InputError(
                    f"The system reads {read} outputs, so setpoint needs {read} entries."
                )
            self._setpoints = [schedule(setpoint) for setpoint in setpoints]
        if self._start.size not in (1, driven):
            raise InputError(f"The system gives {driven} inputs, so start needs {driven} entries.")

    def __call__(self, outputs: Array, state: Any = None) -> tuple[Array, Any]:
        """Take one step: from outputs (..., n_y) and a state to the inputs and the next state.

        The state is None at first.
        """
        A, B, C, D = self._matrices
        read = np.asarray(outputs, dtype=np.float64)
        if self.outputs is not None:
            read = read[..., np.array(self.outputs)]
        if read.shape[-1] != D.shape[1]:
            raise InputError(
                f"The system reads {D.shape[1]} outputs, and the plant has {read.shape[-1]}. "
                "Name them, as in LinearController(system, outputs=[NAME])."
            )
        if state is None:
            state = (0, np.zeros((*read.shape[:-1], len(A))))
        step, x = state
        if self._setpoints:
            read = np.array([setpoint_at(step) for setpoint_at in self._setpoints]) - read
        inputs = (self._start + x @ C.T + read @ D.T).clip(*self._ends)
        return inputs, (step + 1, x @ A.T + read @ B.T)

    def response(self, z: Array, n_y: int) -> Array:
        """Return the transfer function from minus the outputs, (len(z), inputs, n_y)."""
        A, B, C, D = self._matrices
        transfer = C @ np.linalg.solve(z[:, None, None] * np.eye(len(A)) - A, B) + D
        selector = np.eye(n_y) if self.outputs is None else np.eye(n_y)[np.array(self.outputs)]
        return np.asarray((transfer if self._setpoints else -transfer) @ selector)

    def connected(self, layout: Layout, last: Array) -> tuple[Controller, list[int] | None]:
        """Return it ready for a plant, and the inputs that it names, if any."""
        dt = True if _is_static(self._matrices) else self.system.dt  # True suits any period
        if dt is not True and layout.period and abs(dt / layout.period - 1) > _PERIOD_TOLERANCE:
            raise InputError(
                f"The controller was discretised for a period of {dt:g}, and the log has "
                f"{layout.period:g}. Discretise it for that, or give it dt=True."
            )
        # The system's inputs are the plant's outputs, and the other way round.
        read_labels = getattr(self.system, "input_labels", [])
        driven_labels = getattr(self.system, "output_labels", [])
        read = _places(self.outputs, read_labels, layout.outputs, "outputs")
        driven = _places(self.inputs, driven_labels, layout.inputs, "inputs")
        return replace(self, outputs=read), driven

    def unbounded(self) -> LinearController:
        """Return it without `bounds`."""
        return replace(self, bounds=None)

    def input_range(self) -> tuple[float, float]:
        """Return the least and the largest input that it can give."""
        return self._ends


def is_system(value: Any) -> bool:
    """Return whether it comes from SciPy or python-control, whose systems all have a time step."""
    return hasattr(value, "dt") and any(hasattr(value, name) for name in ("A", "num", "to_ss"))


def _places(
    given: Sequence[Signal] | None, labels: list[str], names: Sequence[str], key: str
) -> list[int] | None:
    """Locate the `given` signals, or else the system's `labels`, among the plant's `names`."""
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
    """Return whether the system is a plain gain, which is the same at any period."""
    _, _, C, _ = matrices
    return not C.any()
