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
    """What a simulator has to offer. Name your own with `plant._target_`.

    Examples
    --------
    >>> from zonoreach.data import Plant
    >>> class Integrator:
    ...     def simulate(self, initial, inputs, rng):
    ...         return initial[:, None] + inputs.cumsum(axis=1) - inputs
    >>> isinstance(Integrator(), Plant)
    True
    """

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Simulate a batch of runs.

        Parameters
        ----------
        initial : (runs, n_x)
        inputs : (runs, rows, n_u)
        rng : numpy.random.Generator
            The source of all noise.

        Returns
        -------
        (runs, rows, n_y)
            The outputs. Row 0 is measured at the initial state.
        """
        ...


class LinearPlant:
    """The plant x[k+1] = A x[k] + B u[k] + w[k], measured as y[k] = C x[k] + D u[k] + v[k].

    Parameters
    ----------
    A, B, C, D : (n_x, n_x), (n_x, n_u), (n_y, n_x) and (n_y, n_u)
        B is None without inputs, and D is zero by default.
    dt : float, optional
        With it, A and B are in continuous time, and are sampled with a zero-order hold.
    process_noise : (n_x, count), optional
        The generators of w.
    measurement_noise : float or (n_y,)
        The radii of v.

    Raises
    ------
    InputError
        If the shapes disagree, a value is not finite, a radius is negative or `dt` is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import LinearPlant
    >>> plant = LinearPlant([[0.5]], [[1.0]], [[1.0]])
    >>> plant.simulate(np.zeros((1, 1)), np.ones((1, 3, 1)), np.random.default_rng(0)).ravel()
    array([0. , 1. , 1.5])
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
        outputs = len(self.C)
        inputs = self.B.shape[1]
        feedthrough = np.zeros((outputs, inputs)) if D is None else D
        self.D = _matrix(feedthrough, "plant.D", outputs, inputs)
        noise = np.zeros((states, 0)) if process_noise is None else process_noise
        self.process_noise = _matrix(noise, "plant.process_noise", states, None)
        radii = finite(measurement_noise, "sensor.noise")
        if radii.shape not in ((), (outputs,)) or (radii < 0).any():
            raise InputError(f"sensor.noise must be one radius >= 0, or {outputs} of them.")
        self.measurement_noise = np.broadcast_to(radii, (outputs,))
        if dt is not None:
            self._discretise(dt)

    def _discretise(self, dt: float) -> None:
        from scipy.linalg import expm

        if not dt > 0:
            raise InputError(f"plant.dt must be positive, or null for a discrete plant; got {dt}.")
        states, inputs = self.B.shape
        held = expm(dt * np.block([[self.A, self.B], [np.zeros((inputs, states + inputs))]]))
        self.A = held[:states, :states]
        self.B = held[:states, states:]

    @property
    def noise_factors(self) -> int:
        """Noise factors a step: those of w, then one for each output."""
        return int(self.process_noise.shape[1] + len(self.C))

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Return the outputs under random noise, (runs, rows, n_y)."""
        noise = rng.uniform(-1, 1, (*inputs.shape[:2], self.noise_factors))
        return self.respond(initial, inputs, noise)

    def require_sizes(self, initial: Array, inputs: Array) -> None:
        """Refuse states or inputs of another size than the plant's."""
        if initial.shape[-1] != len(self.A) or inputs.shape[-1] != self.B.shape[1]:
            raise InputError(
                f"The plant has {len(self.A)} states and {self.B.shape[1]} inputs, but "
                f"plant.initial_set has {initial.shape[-1]} and plant.input_set {inputs.shape[-1]}."
            )

    def respond(self, initial: Array, inputs: Array, noise: Array) -> Array:
        """Return the outputs under given noise factors, which are (runs, rows, noise_factors)."""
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
    """A linear plant whose sensor clips, before the measurement noise.

    Parameters
    ----------
    linear : LinearPlant
    limit : float
        The sensor clips at ±`limit`. One that is not positive raises an InputError.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import LinearPlant, SaturatingPlant
    >>> plant = SaturatingPlant(LinearPlant([[0.5]], [[1.0]], [[1.0]]), limit=1.2)
    >>> plant.simulate(np.zeros((1, 1)), np.ones((1, 3, 1)), np.random.default_rng(0)).ravel()
    array([0. , 1. , 1.2])
    """

    def __init__(self, linear: LinearPlant, limit: float) -> None:
        if not limit > 0:
            raise InputError(f"plant.limit must be positive; got {limit}.")
        self.linear = linear
        self.limit = limit

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Return the clipped and noisy outputs, (runs, rows, n_y)."""
        noise = rng.uniform(-1, 1, (*inputs.shape[:2], self.linear.noise_factors))
        n_y = len(self.linear.C)
        measurement = noise[..., -n_y:] * self.linear.measurement_noise
        noise[..., -n_y:] = 0  # it is added after clipping
        signal = self.linear.respond(initial, inputs, noise)
        return np.asarray(np.clip(signal, -self.limit, self.limit) + measurement)


class DuffingPlant:
    """The oscillator x'' + damping x' + stiffness x + cubic x³ = u + w, measured as y = x + v.

    Parameters
    ----------
    damping, stiffness, cubic : float
    dt : float
        The positive time between rows.
    process_noise, measurement_noise : float
        The radii of w and v.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import DuffingPlant
    >>> plant = DuffingPlant(0.3, 1.0, 1.0, dt=0.2, process_noise=0.02, measurement_noise=0.005)
    >>> plant.simulate(np.zeros((3, 2)), np.ones((3, 10, 1)), np.random.default_rng(0)).shape
    (3, 10, 1)
    """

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
        """Return the measured position, (runs, rows, 1). The state is (position, speed)."""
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
    """Build the paper's five-state plant, with its noise times `noise`, behind this sensor."""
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
    """Draw a sensor matrix whose rows are independent and uniform on the unit sphere.

    Parameters
    ----------
    outputs, states : int
    seed : int

    Returns
    -------
    (outputs, states)

    Raises
    ------
    InputError
        If `outputs` is below 1, or `seed` is negative.

    Examples
    --------
    >>> from zonoreach.data import random_sensor
    >>> random_sensor(outputs=2, states=5, seed=0).shape
    (2, 5)
    """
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
