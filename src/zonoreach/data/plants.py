"""Simulated plants. Every noise factor is uniform on [-1, 1]."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, finite
from zonoreach.errors import InputError

PAPER_SENSORS = {
    "cross_block": ((0.6, 0.0, 0.8, 0.0, 0.0), (0.0, 0.8, 0.0, 0.0, 0.6)),
    "gradient": ((0.4, 0.3, 0.2, 0.1, 0.0), (0.0, 0.1, 0.2, 0.3, 0.4)),
    "pairwise": ((0.5, 0.5, 0.0, 0.0, 0.0), (0.0, 0.0, 0.3, 0.0, 0.7)),
}


@runtime_checkable
class Plant(Protocol):
    """What a simulator has to offer. Name your own with `plant._target_`."""

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Outputs (runs, rows, n_y) for states (runs, n_x) and inputs (runs, rows, n_u).

        Row 0 is measured at the initial state. Draw all noise from `rng`.
        """
        ...


class LinearPlant:
    """x[k+1] = A x[k] + B u[k] + w[k] and y[k] = C x[k] + D u[k] + v[k].

    With `dt`, A and B are in continuous time and are sampled with a zero-order hold.
    `process_noise` holds the generators of w, and `measurement_noise` the radii of v.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        dt: float | None = None,
        process_noise: ArrayLike | None = None,
        measurement_noise: float | Sequence[float] = 0.0,
    ) -> None:
        self.A = _matrix(A, "plant.A", None, None)
        states = len(self.A)
        if self.A.shape != (states, states):
            raise InputError(f"plant.A must be square; its shape is {self.A.shape}.")
        self.B = _matrix(np.zeros((states, 0)) if B is None else B, "plant.B", states, None)
        self.C = _matrix(C, "sensor.matrix", None, states)
        outputs, inputs = len(self.C), self.B.shape[1]
        self.D = _matrix(
            np.zeros((outputs, inputs)) if D is None else D, "plant.D", outputs, inputs
        )
        noise = np.zeros((states, 0)) if process_noise is None else process_noise
        self.process_noise = _matrix(noise, "plant.process_noise", states, None)
        radii = finite(measurement_noise, "sensor.noise")
        if radii.shape not in ((), (outputs,)) or (radii < 0).any():
            raise InputError(f"sensor.noise must be one radius >= 0, or {outputs} of them.")
        self.measurement_noise = np.broadcast_to(radii, (outputs,))
        if dt is not None:
            self._sample(dt)

    def _sample(self, dt: float) -> None:
        from scipy.linalg import expm

        if not dt > 0:
            raise InputError(f"plant.dt must be positive, or null for a discrete plant; got {dt}.")
        states, inputs = self.B.shape
        held = expm(dt * np.block([[self.A, self.B], [np.zeros((inputs, states + inputs))]]))
        self.A, self.B = held[:states, :states], held[:states, states:]

    @property
    def noise_factors(self) -> int:
        """Noise factors a step: those of w, then one for each output."""
        return int(self.process_noise.shape[1] + len(self.C))

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        noise = rng.uniform(-1, 1, (*inputs.shape[:2], self.noise_factors))
        return self.respond(initial, inputs, noise)

    def require_sizes(self, initial: Array, inputs: Array) -> None:
        if initial.shape[-1] != len(self.A) or inputs.shape[-1] != self.B.shape[1]:
            raise InputError(
                f"The plant has {len(self.A)} states and {self.B.shape[1]} inputs, but "
                f"plant.initial_set has {initial.shape[-1]} and plant.input_set {inputs.shape[-1]}."
            )

    def respond(self, initial: Array, inputs: Array, noise: Array) -> Array:
        """The outputs under given noise factors, (runs, rows, noise_factors)."""
        self.require_sizes(initial, inputs)
        split = self.process_noise.shape[1]
        drive = np.concatenate([self.B, self.process_noise], axis=1).T
        outputs = np.empty((*inputs.shape[:2], len(self.C)))
        state = initial
        for row in range(inputs.shape[1]):
            outputs[:, row] = state @ self.C.T + inputs[:, row] @ self.D.T
            pushed = np.concatenate([inputs[:, row], noise[:, row, :split]], axis=1)
            state = state @ self.A.T + pushed @ drive
        return np.asarray(outputs + noise[..., split:] * self.measurement_noise)


class SaturatingPlant:
    """A linear plant whose sensor clips at ±`limit`, before the measurement noise."""

    def __init__(self, linear: LinearPlant, limit: float) -> None:
        if not limit > 0:
            raise InputError(f"plant.limit must be positive; got {limit}.")
        self.linear, self.limit = linear, limit

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        noise = rng.uniform(-1, 1, (*inputs.shape[:2], self.linear.noise_factors))
        sensed = noise[..., -len(self.linear.C) :]
        measurement = sensed * self.linear.measurement_noise
        sensed[:] = 0
        signal = self.linear.respond(initial, inputs, noise)
        return np.asarray(np.clip(signal, -self.limit, self.limit) + measurement)


class DuffingPlant:
    """x'' + damping x' + stiffness x + cubic x³ = u + w, measured as y = x + v."""

    def __init__(
        self,
        damping: float,
        stiffness: float,
        cubic: float,
        dt: float,
        process_noise: float,
        measurement_noise: float,
    ) -> None:
        self.damping = damping
        self.stiffness = stiffness
        self.cubic = cubic
        self.dt = dt
        self.process_noise = process_noise
        self.measurement_noise = measurement_noise
        require_numbers(vars(self))

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        if initial.shape[-1] != 2 or inputs.shape[-1] != 1:
            raise InputError("A Duffing plant needs a 2-D plant.initial_set and a 1-D input_set.")
        forces = inputs[..., 0] + self.process_noise * rng.uniform(-1, 1, inputs.shape[:2])
        state = initial.T
        positions = []
        step = self.dt / 4
        for force in forces.T:
            positions.append(state[0])
            for _ in range(4):  # classical Runge-Kutta
                a = self._slope(state, force)
                b = self._slope(state + step / 2 * a, force)
                c = self._slope(state + step / 2 * b, force)
                d = self._slope(state + step * c, force)
                state = state + step / 6 * (a + 2 * b + 2 * c + d)
        noise = self.measurement_noise * rng.uniform(-1, 1, forces.shape)
        return np.asarray(np.stack(positions, axis=1) + noise)[..., None]

    def _slope(self, state: Array, force: Array) -> Array:
        position, speed = state
        spring = position * (self.stiffness + self.cubic * position * position)
        return np.stack([speed, force - self.damping * speed - spring])


def paper_plant(sensor: str | ArrayLike = "cross_block", noise: float = 1.0) -> LinearPlant:
    """The paper's five-state plant behind a named sensor or any matrix, its noise times `noise`."""
    if isinstance(sensor, str) and sensor not in PAPER_SENSORS:
        raise InputError(f'sensor must be one of {", ".join(PAPER_SENSORS)}; got "{sensor}".')
    A = np.diag([-1.0, -1.0, -3.0, -3.0, -2.0])
    A[0, 1], A[1, 0], A[2, 3], A[3, 2] = -4, 4, 1, -1
    return LinearPlant(
        A,
        np.ones((5, 1)),
        PAPER_SENSORS[sensor] if isinstance(sensor, str) else sensor,
        dt=0.05,
        process_noise=np.full((5, 1), 0.005 * noise),
        measurement_noise=0.01 * noise,
    )


def random_sensor(outputs: int, states: int, seed: int) -> Array:
    """A sensor matrix with independent random rows of length one."""
    if outputs < 1 or seed < 0:
        raise InputError("sensor.outputs must be at least 1, and sensor.seed at least 0.")
    matrix = np.random.default_rng(seed).normal(size=(outputs, states))
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))


def require_numbers(settings: Mapping[str, Any]) -> None:
    """Refuse a plant's settings unless they are finite numbers, with a positive `dt`."""
    for name, value in settings.items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"plant.{name} must be a finite number; got {value!r}.")
    if settings["dt"] <= 0:
        raise InputError(f"plant.dt must be positive; got {settings['dt']}.")


def _matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    matrix = finite(value, name)
    if matrix.ndim != 2 or not len(matrix):
        raise InputError(f"{name} must be a matrix, written row by row as [[..],[..]].")
    for wanted, size, what in zip((rows, columns), matrix.shape, ("rows", "columns"), strict=True):
        if wanted not in (None, size):
            raise InputError(f"{name} has {size} {what}, but this plant needs {wanted}.")
    return matrix
