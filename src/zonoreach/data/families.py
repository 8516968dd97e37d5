"""Simulated families of plants: every run is of another plant."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.data.plants import LinearPlant
from zonoreach.errors import InputError

_LOAD_MEMORY = 0.95  # of a process's load, from one row to the next


class Family(ABC):
    """The base class of a plant whose `simulate` draws its parameters anew for each run.

    Training takes such runs as a fleet, unless a setting rules that out.

    Examples
    --------
    >>> from zonoreach.data import Family
    >>> class UnknownGain(Family):
    ...     def simulate(self, initial, inputs, rng):
    ...         return rng.uniform(1, 2, (len(inputs), 1, 1)) * inputs
    """

    @abstractmethod
    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Draw a plant for each run, and simulate it as `Plant.simulate` does."""


class ProcessFamily(Family):
    """Processes y = lags(gain · delayed(u^exponent) + load) + offset + noise.

    Each argument is the range (least, most) of a parameter. The second lag, the dead time and the
    offset are drawn uniformly, and the others uniformly in their logarithm.

    Parameters
    ----------
    gain, exponent, offset
    lag, second_lag
        The first time constant in rows, and the second as a share of it.
    dead_time
        In whole rows.
    load_noise, sensor_noise
        Standard deviations of normal noise. The load is its noise through a slow lag.

    Raises
    ------
    InputError
        If a range is not ordered, or reaches below what its parameter allows.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import ProcessFamily
    >>> family = ProcessFamily(dead_time=(0, 2))
    >>> family.simulate(np.zeros((3, 1)), np.ones((3, 50, 1)), np.random.default_rng(0)).shape
    (3, 50, 1)
    """

    def __init__(
        self,
        gain: Sequence[float] = (0.5, 2.0),
        lag: Sequence[float] = (3.0, 20.0),
        second_lag: Sequence[float] = (0.0, 0.5),
        dead_time: Sequence[int] = (0, 4),
        exponent: Sequence[float] = (0.6, 1.7),
        offset: Sequence[float] = (-0.5, 0.5),
        load_noise: Sequence[float] = (0.002, 0.02),
        sensor_noise: Sequence[float] = (0.002, 0.02),
    ) -> None:
        positive = {"gain": gain, "lag": lag, "exponent": exponent}
        positive |= {"load_noise": load_noise, "sensor_noise": sensor_noise}
        self._positive = {name: _range(ends, name, 1e-300) for name, ends in positive.items()}
        self._second_lag = _range(second_lag, "second_lag", 0)
        self._dead_time = _range(dead_time, "dead_time", 0)
        self._offset = _range(offset, "offset", -np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the parameters of `count` plants, by the names of the arguments."""
        plants = {
            name: np.exp(rng.uniform(np.log(least), np.log(most), count))
            for name, (least, most) in self._positive.items()
        }
        plants["second_lag"] = rng.uniform(*self._second_lag, count)
        least, most = map(round, self._dead_time)
        plants["dead_time"] = rng.integers(least, most + 1, count)
        plants["offset"] = rng.uniform(*self._offset, count)
        return plants

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Simulate a new plant for each run, from rest with its input at `initial`."""
        if initial.shape[-1] != 1 or inputs.shape[-1] != 1:
            raise InputError("A process needs a 1-D plant.initial_set and a 1-D input_set.")
        return self.respond(self.draw(len(inputs), rng), initial, inputs, rng)

    def respond(
        self, plants: dict[str, Array], initial: Array, inputs: Array, rng: np.random.Generator
    ) -> Array:
        """Simulate the `plants` that `draw` has given, as `simulate` does."""
        count, rows = inputs.shape[:2]
        applied = np.hstack([initial, inputs[..., 0]])
        delayed = (1 + np.arange(rows) - plants["dead_time"][:, None]).clip(0)
        curve = np.sign(applied) * np.abs(applied) ** plants["exponent"][:, None]
        drive = np.take_along_axis(curve, delayed.astype(int), axis=1)
        first_pole = np.exp(-1 / plants["lag"])
        second_pole = np.exp(-1 / (plants["lag"] * plants["second_lag"] + 1e-9))

        load = plants["load_noise"] * rng.normal(size=count) / np.sqrt(1 - _LOAD_MEMORY**2)
        first = second = plants["gain"] * curve[:, 0] + load
        outputs = np.empty((count, rows))
        for row in range(rows):
            outputs[:, row] = second
            load = _LOAD_MEMORY * load + plants["load_noise"] * rng.normal(size=count)
            first = first + (1 - first_pole) * (plants["gain"] * drive[:, row] + load - first)
            second = second + (1 - second_pole) * (first - second)
        noise = plants["sensor_noise"][:, None] * rng.normal(size=(count, rows))
        return np.asarray(outputs + plants["offset"][:, None] + noise)[..., None]


class LinearFamily(Family):
    """Plants around a linear one, as it is after sampling.

    With `sensor`, each row of C is drawn with a random direction and the length that it had. Each
    entry of A - I and of B is multiplied by a uniform factor within 1 ± `dynamics`.
    """

    def __init__(self, nominal: LinearPlant, sensor: bool, dynamics: float) -> None:
        self.nominal = nominal
        self.sensor = sensor
        self.dynamics = dynamics

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Simulate a new plant for each run, and return the outputs, (runs, rows, n_y)."""
        nominal = self.nominal
        count = len(inputs)
        identity = np.eye(len(nominal.A))

        def perturbed(matrix: Array) -> Array:
            return matrix * (1 + self.dynamics * rng.uniform(-1, 1, (count, *matrix.shape)))

        A = identity + perturbed(nominal.A - identity)
        B = perturbed(nominal.B)
        C = nominal.C
        if self.sensor:
            drawn = rng.normal(size=(count, *C.shape))
            C = drawn * (np.linalg.norm(C, axis=-1) / np.linalg.norm(drawn, axis=-1))[..., None]
        noise = rng.uniform(-1, 1, (*inputs.shape[:2], nominal.noise_factors))
        nominal.require_sizes(initial, inputs)
        process, measurement = np.split(noise, [nominal.process_noise.shape[1]], axis=-1)
        pushes = inputs @ B.mT + process @ nominal.process_noise.T
        states = [initial]
        for push in pushes.swapaxes(0, 1)[:-1]:
            states.append((A @ states[-1][..., None])[..., 0] + push)
        outputs = np.stack(states, axis=1) @ C.mT + inputs @ nominal.D.T
        return np.asarray(outputs + measurement * nominal.measurement_noise)


def _range(ends: Sequence[float], name: str, least: float) -> tuple[float, float]:
    pair = finite(ends, f"plant.{name}")
    if pair.shape != (2,) or not least <= pair[0] <= pair[1]:
        bound = "" if least < 0 else ", above 0" if least else ", from 0"
        raise InputError(f"plant.{name} must be a range [least, most]{bound}; got {ends}.")
    return float(pair[0]), float(pair[1])
