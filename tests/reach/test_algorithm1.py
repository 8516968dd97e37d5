import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.data import Experiment, LinearPlant, Runs
from zonoreach.errors import InputError
from zonoreach.reach import Algorithm1, Guarantee, Query, least_valid_bound
from zonoreach.sets import Zonotope

ROTATION = [[0.8, 0.2], [-0.2, 0.8]]
WIDE = Experiment(Zonotope.box([0, 0], 1), Zonotope.box([0], 1))


def small_plant(noise=1e-3):
    return LinearPlant(ROTATION, [[1], [0.5]], [[1, 0]], measurement_noise=noise)


def lemma_1(plant):
    """The characteristic polynomial, and the matrices that an input of age 1, 2, .. meets."""
    a, states = np.poly(plant.A), len(plant.A)
    free = [plant.C @ np.linalg.matrix_power(plant.A, k) for k in range(states)]
    return a, [sum(a[j] * free[i - j] for j in range(i + 1)) for i in range(states)]


def test_lemma_1_is_an_identity(rng, plant):
    inputs, noise = rng.normal(size=(1, 12, 1)), rng.uniform(-1, 1, (1, 12, 3))
    y = plant.respond(rng.normal(size=(1, 5)), inputs, noise)[0]
    pushes = inputs[0] @ plant.B.T + noise[0, :, :1] @ plant.process_noise.T
    clean = y - noise[0, :, 1:] * plant.measurement_noise
    a, gains = lemma_1(plant)
    for k in range(5, 12):
        driven = sum(gain @ pushes[k - 1 - age] for age, gain in enumerate(gains))
        assert_allclose(a[::-1] @ clean[k - 5 : k + 1], driven, atol=1e-12)


@pytest.mark.parametrize("constant", [False, True])
def test_the_true_parameters_lie_in_the_model_set(rng, plant, experiment, harsh_runs, constant):
    a, gains = lemma_1(plant)
    bound = sum(np.abs(gain @ plant.process_noise).sum(axis=1) for gain in gains)
    bound = bound + np.abs(a).sum() * plant.measurement_noise
    assert ((bound > 0.305) & (bound < 0.345)).all()
    inputs = [gain @ plant.B for gain in gains[::-1]]
    true = np.hstack([np.kron(-a[:0:-1], np.eye(2)), *inputs, np.zeros((2, 2))])
    windows = harsh_runs(plant, experiment, 1, 55, rng).windows(6)
    model = Algorithm1.fit(windows, bound=bound, constant=constant)
    assert model.model_set().contains(true)
    assert not model.model_set().contains(true + 1e4)


def test_the_factored_product_equals_the_dense_one(rng):
    plant = LinearPlant(ROTATION, [[1], [0.5]], np.eye(2), measurement_noise=0.01)
    model = Algorithm1.fit(WIDE.run(plant, 10, 3, rng), bound=[0.03, 0.05])
    query = Query.ensemble(WIDE.run(plant, 20, 2, rng), WIDE.input_set, 2, 2)
    sets, directions = model(query).sets, rng.normal(size=(50, 2))
    # Each column is a factor of its own, and the state keeps them from step to step.
    state = query.outputs.flatten().product(query.inputs.flatten()).product(query.plan.flatten())
    state, outputs, inputs = state.product(Zonotope.point([1])), [0, 1, 2, 3], [4, 5, 6, 7]
    for step in range(2):
        regressor = state.project([*outputs[-4:], *inputs[step : step + 3], 8])
        new = model.model_set() @ regressor + Zonotope.box(np.zeros(2), model.bound)
        assert_allclose(sets[step].support(directions), new.support(directions))
        outputs += [state.dim, state.dim + 1]
        generators = np.vstack([state.padded(new.count).generators, new.generators])
        state = Zonotope(np.append(state.center, new.center), generators)


def test_it_reproduces_an_independent_library():
    case = json.loads(Path(__file__).with_name("algorithm1.json").read_text())
    windows = Runs(case["inputs"], case["outputs"]).windows(case["order"] + 1)
    model = Algorithm1.fit(windows, bound=case["residual_box_radius"], constant=False)
    outputs = Zonotope.concatenate([Zonotope(**z)[None] for z in case["initial_output_sets"]])
    applied = Zonotope(**case["input_set"])
    tube = model(Query(outputs, applied.broadcast_to((5,)), applied.broadcast_to((3,))))
    assert_allclose(tube.center, case["expected"]["center"], rtol=1e-8)
    assert_allclose(tube.upper - tube.lower, case["expected"]["interval_hull_width"], rtol=1e-8)
    assert tube.guarantee == Guarantee.NONE
    assert "contradict the given residual bound" in tube.note


@pytest.mark.parametrize("level", [0, 1e8])
def test_extreme_runs_stay_inside_under_a_valid_bound(rng, harsh_runs, level):
    def runs(count, rows):
        made = harsh_runs(small_plant(), WIDE, count, rows, rng)
        return Runs(made.inputs, made.outputs + level)

    model, fresh = Algorithm1.fit(runs(60, 3), bound=3.29e-3), runs(2000, 6)  # 1 + 1.6 + 0.68
    ensemble = Query.ensemble(runs(100, 2), WIDE.input_set, 2, 4)
    fresh = fresh[ensemble.admits(fresh)]
    for query in (ensemble, Query.measured(fresh, 2)):
        tube = model(query)
        assert tube.guarantee == Guarantee.DETERMINISTIC
        assert tube.sets.contains(fresh.outputs[:, 2:]).all()
    assert tube.sets.radius.max() < 1


def test_the_papers_plant_is_held_under_its_least_valid_bound(rng, plant, experiment, harsh_runs):
    runs = harsh_runs(plant, experiment, 500, 6, rng)
    bound = least_valid_bound(plant, experiment, 5, 1, 5)
    tube = Algorithm1.fit(runs[:50], bound=bound[0])(Query.measured(runs, 5))
    assert tube.guarantee == Guarantee.DETERMINISTIC
    assert tube.sets.contains(runs.outputs[:, 5:]).all()


def test_a_bound_of_zero_still_covers_rounding(rng):
    runs = WIDE.run(small_plant(0), 300, 3, rng)
    tube = Algorithm1.fit(runs[:30], bound=0)(Query.measured(runs, 2))
    assert tube.guarantee == Guarantee.DETERMINISTIC
    assert tube.sets.contains(runs.outputs[:, 2:]).all()


def test_an_estimated_bound_says_so_and_other_data_can_contradict_it(rng):
    runs = WIDE.run(small_plant(), 300, 3, rng)
    model, query = Algorithm1.fit(runs[:50], held_out=runs[50:]), Query.measured(runs, 2)
    assert "estimated" in model(query).note
    assert model.tested(runs)(query).guarantee == Guarantee.DETERMINISTIC
    assert model.tested(WIDE.run(small_plant(0.1), 99, 3, rng))(query).guarantee == Guarantee.NONE
    with pytest.raises(InputError, match="needs a bound"):
        Algorithm1.fit(runs)
    with pytest.raises(InputError, match="margin"):
        Algorithm1.fit(runs, held_out=runs, margin=0.5)


def test_the_rank_check_names_the_cause(rng):
    still = Experiment(WIDE.initial_set, Zonotope.point([2.0]))
    for windows, cause in [
        (WIDE.run(small_plant(), 5, 3, rng), "5 samples, and at least 6"),
        (still.run(small_plant(), 50, 3, rng), '"valve" is constant'),
        (WIDE.run(small_plant(0), 50, 4, rng), "lags are redundant"),
    ]:
        with pytest.raises(InputError, match=cause):
            Algorithm1.fit(windows, bound=1, names=["level", "valve"])


@pytest.mark.parametrize("constant", [False, True])
def test_an_input_set_aside_keeps_its_effect_and_may_not_move(rng, constant):
    plant = LinearPlant([[0.8]], [[1, 0.05]], [[1]], measurement_noise=1e-3)
    runs = Experiment(Zonotope.box([0], 1), Zonotope.box([0, 1], [1, 0])).run(plant, 300, 2, rng)
    model = Algorithm1.fit(runs[:8], bound=2e-3, constant=constant, set_aside=[1])
    assert model(Query.measured(runs, 1)).sets.contains(runs.outputs[:, 1:]).all()
    moved = model(Query.measured(Runs(runs.inputs + 0.1, runs.outputs), 1))
    assert_array_equal(moved.sets.radius, np.inf)
    with pytest.raises(InputError, match='"u1" moves'):
        Algorithm1.fit(runs, bound=1, set_aside=[0])


@pytest.mark.filterwarnings("error")
def test_overflow_ends_in_the_whole_space(rng, plant, experiment):
    model = Algorithm1.fit(experiment.run(plant, 1, 55, rng).windows(6), bound=1e3)
    runs = experiment.run(plant, 2, 105, rng)
    tube = model(Query.measured(runs, 5))
    assert np.isfinite(tube.sets.radius[:, 0]).all()
    assert np.isinf(tube.sets.radius[:, -1]).all()
    assert tube.sets.contains(runs.outputs[:, 5:]).all()
    assert "overflow" in tube.note


def test_it_needs_no_inputs(rng):
    plant = LinearPlant(ROTATION, None, [[1, 0]], measurement_noise=1e-3)
    runs = Experiment(WIDE.initial_set, Zonotope.point([])).run(plant, 300, 5, rng)
    tube = Algorithm1.fit(runs[:30, :3], bound=3.29e-3)(Query.measured(runs, 2))
    assert tube.sets.contains(runs.outputs[:, 2:]).all()


def slanted_runs(rng, generators, count):
    """y' = 0.5 y + u, with a residual at a corner of the zonotope."""
    inputs, outputs = rng.uniform(-1, 1, (2, count, 4, 2))
    corners = rng.choice([-1, 1], (count, 4, len(generators[0]))) @ np.transpose(generators)
    for row in range(1, 4):
        outputs[:, row] = 0.5 * outputs[:, row - 1] + inputs[:, row - 1] + 0.01 * corners[:, row]
    return Runs(inputs, outputs)


@pytest.mark.parametrize("shape", [[[1], [1]], [[1, 0.2], [1, -0.2]], [[1, 0.1, 0], [1, 0, 0.1]]])
def test_a_residual_zonotope_holds_its_runs_and_is_refuted_across_its_sides(rng, shape):
    windows, runs = slanted_runs(rng, shape, 40)[:, :2], slanted_runs(rng, shape, 200)
    model = Algorithm1.fit(windows, bound=0.01, generators=shape).tested(runs[:, :2])
    tube = model(Query.measured(runs, 1))
    assert tube.guarantee == Guarantee.DETERMINISTIC
    assert tube.sets.contains(runs.outputs[:, 1:]).all()
    first = Query.measured(runs[0, :2], 1)
    regressor = Zonotope.point(np.append(first.regressor_center(1), 1))
    dense = model.model_set() @ regressor + Zonotope(np.zeros(2), model.residual)
    directions = rng.normal(size=(20, 2))
    assert_allclose(model(first).sets[0].support(directions), dense.support(directions))
    across = slanted_runs(rng, [[0.5], [-0.5]], 200)[:, :2]  # well within the box around it
    assert "contradict" in model.tested(across).status.objection


@pytest.mark.parametrize("shape", [[1, 1], [[1], [1], [1]], [[1], [0]], np.ones((2, 999))])
def test_bad_generators_are_named(rng, shape):
    with pytest.raises(InputError, match=r"algorithm1\.generators"):
        Algorithm1.fit(slanted_runs(rng, [[1], [1]], 40)[:, :2], bound=0.01, generators=shape)


def test_exploding_sets_say_why(rng):
    runs = WIDE.run(small_plant(), 40, 12, rng)
    model = Algorithm1.fit(runs[:, :3], bound=0.1)
    assert "because each step multiplies" in model(Query.measured(runs, 2)).note
    assert "because" not in model(Query.measured(runs[:, :3], 2)).note
