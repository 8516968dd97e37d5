import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.integrate import solve_ivp

from zonoreach.data import (
    DuffingPlant,
    Experiment,
    LinearPlant,
    SaturatingPlant,
    Variation,
    random_sensor,
)
from zonoreach.data.plants import paper_plant
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope


def test_a_sampled_plant_responds_as_scipy_says(rng):
    A, B, C, D = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)])
    state, inputs = rng.normal(size=3), rng.normal(size=(12, 2))
    expected = signal.dlsim(signal.cont2discrete((A, B, C, D), 0.1), inputs, x0=state)[1]
    outputs = LinearPlant(A, B, C, D, dt=0.1).simulate(state[None], inputs[None], rng)
    assert_allclose(outputs[0], expected)


def test_process_noise_acts_a_step_later_than_measurement_noise():
    plant = LinearPlant([[0.5]], None, [[2]], process_noise=[[3]], measurement_noise=0.1)
    noise = np.array([[[1.0, 1.0], [0, 0], [0, -1]]])
    assert_allclose(plant.respond(np.zeros((1, 1)), np.zeros((1, 3, 0)), noise).flat, [0.1, 6, 2.9])


def test_a_sensor_clips_before_its_noise(plant, experiment):
    free, loose, clipped = (
        experiment.run(p, 200, 10, np.random.default_rng(1)).outputs
        for p in (plant, SaturatingPlant(plant, 100), SaturatingPlant(plant, 2))
    )
    assert_allclose(loose, free)
    assert 2.009 < clipped.max() <= 2.01


def test_duffing_follows_its_equation(rng):
    outputs = DuffingPlant(0.3, 1, 2, 0.1, 0, 0).simulate(np.ones((1, 2)), np.ones((1, 20, 1)), rng)

    def slope(_, x):
        return x[1], 1 - 0.3 * x[1] - x[0] - 2 * x[0] ** 3

    expected = solve_ivp(slope, (0, 2), [1, 1], t_eval=0.1 * np.arange(20), rtol=1e-9, atol=1e-9)
    assert_allclose(outputs.flat, expected.y[0], atol=1e-5)


def test_a_random_sensor_has_unit_rows_and_follows_its_seed():
    assert_allclose(np.linalg.norm(random_sensor(3, 5, 0), axis=1), 1)
    assert_array_equal(random_sensor(3, 5, 0), random_sensor(3, 5, 0))
    assert (random_sensor(3, 5, 0) != random_sensor(3, 5, 1)).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"A": [[1, 2]]}, "plant.A"),
        ({"B": [[1], [2]]}, "plant.B"),
        ({"C": [[1, 2]]}, "sensor.matrix"),
        ({"C": [1]}, "sensor.matrix"),
        ({"D": [[np.nan]]}, "plant.D"),
        ({"dt": 0}, "plant.dt"),
        ({"measurement_noise": -1}, "sensor.noise"),
    ],
)
def test_a_bad_setting_is_named(change, named):
    with pytest.raises(InputError, match=named):
        LinearPlant(**{"A": [[1]], "B": [[1]], "C": [[1]], **change})


def test_an_unknown_sensor_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="cross_block, gradient, pairwise"):
        paper_plant("cross")


@pytest.mark.parametrize("inputs", [0, 2])
def test_each_varied_experiment_runs_within_its_own_sets(rng, inputs):
    nominal = Experiment(Zonotope.box([1, 2], 0.1), Zonotope.box(np.ones(inputs), 0.5))
    varied = nominal.varied(Variation(3, (0.5, 2)), 6, rng)
    runs = varied.run(LinearPlant(np.eye(2), np.ones((2, inputs)), np.eye(2)), 50, 4, rng)
    assert runs.outputs.shape == (6, 50, 4, 2)
    assert varied.initial_set[:, None].contains(runs.outputs[:, :, 0]).all()
    assert varied.input_set[:, None, None].contains(runs.inputs).all()
    assert nominal.initial_set.scaled(3).contains(varied.initial_set.center).all()
    assert (np.abs(varied.initial_set.radius - 0.125) <= 0.075).all()


def test_a_simulator_that_misbehaves_is_refused(rng, experiment):
    class Flat:
        def simulate(self, initial, inputs, rng):
            return inputs[..., 0]

    with pytest.raises(InputError, match="returned the shape"):
        experiment.run(Flat(), 3, 4, rng)
    with pytest.raises(InputError, match="overflow"):
        experiment.run(LinearPlant(1e30 * np.eye(5), np.ones((5, 1)), np.eye(5)), 3, 20, rng)
    with pytest.raises(InputError, match="1 states"):
        experiment.run(LinearPlant([[1]], [[1]], [[1]]), 3, 4, rng)
