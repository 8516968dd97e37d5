"""Two nonlinear plants from the textbooks. Every noise factor is uniform on [-1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.plants import require_numbers
from zonoreach.errors import InputError

Slope = Callable[[Array, Array], Array]  # from states (2, runs) and one input a run to dx/dt


@dataclass(frozen=True)
class VanDerPolPlant:
    """The oscillator x'' - mu (1 - x²) x' + x = u + w, measured as y = x + v.

    Attributes
    ----------
    mu : float
    dt : float
        The positive time between rows.
    process_noise, measurement_noise : float
        The radii of w and v.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import VanDerPolPlant
    >>> plant = VanDerPolPlant(mu=1.0, dt=0.2, process_noise=0.02, measurement_noise=0.005)
    >>> plant.simulate(np.ones((3, 2)), np.zeros((3, 10, 1)), np.random.default_rng(0)).shape
    (3, 10, 1)
    """

    mu: float
    dt: float
    process_noise: float
    measurement_noise: float

    def __post_init__(self) -> None:
        require_numbers(vars(self))

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Return the measured position, (runs, rows, 1)."""
        forces = inputs + self.process_noise * rng.uniform(-1, 1, inputs.shape)
        positions = _sampled_states(self._slope, initial, forces, self.dt)[..., :1]
        return positions + self.measurement_noise * rng.uniform(-1, 1, positions.shape)

    def _slope(self, state: Array, force: Array) -> Array:
        position, speed = state
        return np.stack([speed, self.mu * (1 - position**2) * speed - position + force])


@dataclass(frozen=True)
class ReactorPlant:
    """A cooled, continuously stirred tank with an exothermic reaction of first order.

    The states are the concentration c and the temperature T, and the input u is the coolant's
    temperature. With the reaction's rate r = rate_factor exp(-activation / T) c:

        c' = dilution (feed_concentration - c) - r
        T' = dilution (feed_temperature - T) + heating r + cooling (u + w - T)

    Attributes
    ----------
    dilution, feed_concentration, feed_temperature, rate_factor, activation, heating, cooling
        The constants above. `plant=cstr` has the textbook's.
    dt : float
        The positive time between rows.
    process_noise, concentration_noise, temperature_noise : float
        The radii of w, and of the noise on the two measured states.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.data import ReactorPlant
    >>> plant = ReactorPlant(1, 1, 350, 7.2e10, 8750, 209.2, 2.092, 0.1, 0.2, 0.001, 0.05)
    >>> initial, coolant = np.array([[0.877, 324.5]]), np.full((1, 10, 1), 298.0)
    >>> plant.simulate(initial, coolant, np.random.default_rng(0)).shape
    (1, 10, 2)
    """

    dilution: float
    feed_concentration: float
    feed_temperature: float
    rate_factor: float
    activation: float
    heating: float
    cooling: float
    dt: float
    process_noise: float
    concentration_noise: float
    temperature_noise: float

    def __post_init__(self) -> None:
        require_numbers(vars(self))

    def simulate(self, initial: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Return the measured concentration and temperature, (runs, rows, 2)."""
        coolant = inputs + self.process_noise * rng.uniform(-1, 1, inputs.shape)
        states = _sampled_states(self._slope, initial, coolant, self.dt)
        radii = np.array([self.concentration_noise, self.temperature_noise])
        return np.asarray(states + radii * rng.uniform(-1, 1, states.shape))

    def _slope(self, state: Array, coolant: Array) -> Array:
        concentration, temperature = state
        rate = self.rate_factor * np.exp(-self.activation / temperature) * concentration
        fed = self.dilution * (self.feed_concentration - concentration)
        warmed = self.dilution * (self.feed_temperature - temperature)
        cooled = self.cooling * (temperature - coolant)
        return np.stack([fed - rate, warmed + self.heating * rate - cooled])


def _sampled_states(slope: Slope, initial: Array, inputs: Array, dt: float) -> Array:
    """Integrate all runs under a zero-order hold, and return their states, (runs, rows, 2).

    The step size adapts, since a reactor that ignites is a thousand times faster than a cold one.
    """
    from scipy.integrate import solve_ivp

    if initial.shape[-1] != 2 or inputs.shape[-1] != 1:
        raise InputError("This plant needs a 2-D plant.initial_set and a 1-D input_set.")

    def flat_slope(time: float, state: Array, held: Array) -> Array:
        return slope(state.reshape(2, -1), held).ravel()

    states = [initial.T.ravel()]
    for held in inputs[:, :-1, 0].T:
        solution = solve_ivp(
            flat_slope, (0, dt), states[-1], t_eval=[dt], args=(held,), rtol=1e-7, atol=1e-9
        )
        if not solution.success:
            raise InputError(f"plant: the simulation has failed. {solution.message}")
        states.append(solution.y[:, -1])
    return np.reshape(states, (len(states), 2, -1)).transpose(2, 0, 1)
