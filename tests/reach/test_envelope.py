import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.data import Experiment, LinearPlant, Runs
from zonoreach.data.plants import PAPER_SENSORS, paper_plant
from zonoreach.errors import InputError
from zonoreach.reach import Envelope, Guarantee, Query, exact_sets, least_valid_bound
from zonoreach.sets import Zonotope


@pytest.fixture(scope="module")
def runs(plant, experiment):
    return experiment.run(plant, 500, 8, np.random.default_rng(1))


@pytest.fixture(scope="module")
def envelope(runs):
    return Envelope.fit(runs, 5, lag=2)


@pytest.fixture
def assert_sound(rng, harsh_runs):
    """Under the least valid bound, both kinds of query give finite sets that hold harsh runs."""

    def check(plant, experiment, order=5, horizon=3, lag=1):
        rows, direct = order + horizon, bool(plant.D.any())
        bound = least_valid_bound(plant, experiment, order, horizon, lag)
        fitting = harsh_runs(plant, experiment, 400, rows, rng)
        envelope = Envelope.fit(fitting, order, bound=bound, lag=lag, feedthrough=direct)
        context = experiment.run(plant, 200, order, rng)
        query = Query.ensemble(context, experiment.input_set, order, horizon)
        fresh = harsh_runs(plant, experiment, 3000, rows, rng)
        recent = fresh.outputs[:, order - lag : order].reshape(3000, -1)
        for asked, held in [
            (query, fresh[query.recent_outputs(lag).contains(recent)]),
            (replace(query, joint=None), fresh[query.admits(fresh)]),
            (Query.measured(fresh, order), fresh),
        ]:
            tube = envelope(asked)
            assert len(held) > 1000
            assert tube.guarantee == Guarantee.DETERMINISTIC
            assert np.isfinite(tube.sets.radius).all()
            assert tube.sets.contains(held.outputs[:, order:]).all()

    return check


@pytest.mark.parametrize("lag", [1, 2, 5])
def test_extreme_runs_stay_inside_under_a_valid_bound(assert_sound, plant, experiment, lag):
    assert_sound(plant, experiment, lag=lag)


@pytest.mark.slow
def test_horizon_50(assert_sound, plant, experiment):
    assert_sound(plant, experiment, horizon=50, lag=3)


@pytest.mark.parametrize(("noise", "lag"), [(0, 1), (0, 2), (0.01, 2), (0.01, 5)])
def test_little_or_no_noise(assert_sound, experiment, noise, lag):
    assert_sound(paper_plant(noise=noise), experiment, horizon=2, lag=lag)


def test_no_inputs(assert_sound, plant, experiment):
    free = LinearPlant(plant.A, None, plant.C, measurement_noise=0.01)
    assert_sound(free, Experiment(experiment.initial_set, Zonotope.point([])), lag=2)


def test_feedthrough(assert_sound, rng, plant, experiment):
    direct = LinearPlant(plant.A, plant.B, plant.C, [[2], [-1]], measurement_noise=0.01)
    assert_sound(direct, experiment)
    bound, runs = least_valid_bound(direct, experiment, 5, 1, 5), experiment.run(direct, 99, 6, rng)
    assert Envelope.fit(runs, 5, bound=bound).status.objection


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), ((1e-6, 1e6), 0), (1, 1e6)])
def test_units_change_nothing(runs, experiment, scale, shift):
    def tube(runs):
        query = Query.ensemble(runs, experiment.input_set, 5, 3)
        return Envelope.fit(runs, 5, typical=query)(query)

    plain, converted = tube(runs), tube(Runs(runs.inputs, runs.outputs * scale + shift))
    assert_allclose((converted.lower - shift) / scale, plain.lower, atol=1e-4)
    assert_allclose((converted.upper - shift) / scale, plain.upper, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaled_outputs_stay_sound(assert_sound, plant, experiment, scale):
    scaled = LinearPlant(plant.A, plant.B, scale * plant.C, measurement_noise=0.01 * scale)
    assert_sound(scaled, experiment)


def test_noise_free_data_need_no_full_rank_and_give_the_exact_output(rng, experiment):
    runs = experiment.run(paper_plant(noise=0), 600, 8, rng)
    tube = Envelope.fit(runs[:100], 5, bound=0)(Query.measured(runs, 5))
    assert tube.guarantee == Guarantee.DETERMINISTIC
    assert tube.sets.contains(runs.outputs[:, 5:]).all()
    assert tube.sets.radius.max() < 1e-6


@pytest.mark.parametrize("sensor", PAPER_SENSORS)
def test_the_default_is_tight_and_holds_fresh_runs(rng, experiment, sensor):
    plant = paper_plant(sensor)
    fitting, context, fresh = (experiment.run(plant, n, 10, rng) for n in (2000, 500, 20_000))
    query = Query.ensemble(context, experiment.input_set, 5, 5)
    tube = Envelope.fit(fitting, 5, typical=query)(query)
    exact = exact_sets(plant, experiment, 10)[5:]
    assert (tube.sets.radius.mean(axis=1) < 2 * exact.radius.mean(axis=1)).all()
    assert tube.sets.contains(fresh.outputs[:, 5:]).all(axis=1).mean() >= 0.9999
    assert "estimate is not a worst case" in tube.note
    assert "joint set" in tube.note


def test_a_set_query_holds_what_each_of_its_points_would_be_told(rng, runs, envelope):
    history, spread = runs[0], np.full((3, 1), 0.2)
    ranged = envelope.predict(history.outputs[:5], history.inputs[:5], Zonotope.box(10, spread))
    plans = 10 + spread * rng.choice([-1, 1], (40, 3, 1))
    each = envelope.predict(history.outputs[:5], history.inputs[:5], plans)
    assert (each.lower >= ranged.lower - 1e-12).all()
    assert (each.upper <= ranged.upper + 1e-12).all()


def test_measured_queries_solve_no_programs(runs, envelope, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    batch = envelope(Query.measured(runs, 5))
    assert_allclose(envelope(Query.measured(runs[7], 5)).upper, batch.upper[7])


def test_the_papers_bound_is_contradicted(runs):
    tube = Envelope.fit(runs, 5, bound=0.006)(Query.measured(runs, 5))
    assert tube.guarantee == Guarantee.NONE
    assert "fitting data contradict the given residual bound" in tube.note


def test_held_out_data_take_the_guarantee_only_if_no_model_fits(rng, runs, envelope, experiment):
    assert np.abs(envelope.residual_ratios(runs)).max() == pytest.approx(1 / 1.5, rel=1e-5)
    few = Envelope.fit(runs[:12], 5, bound=0.3, lag=2)
    last = np.eye(8)[:, 7:]
    odd = Runs(runs.inputs, runs.outputs + 0.25 * last * rng.choice([-1, 1], (500, 8, 1)))
    assert np.abs(few.residual_ratios(odd)).max() > 1
    assert not few.tested(runs[:12], odd).status.objection
    noisy = experiment.run(paper_plant(noise=5), 500, 8, rng)
    tube = envelope.tested(runs, noisy)(Query.measured(runs, 5))
    assert tube.guarantee == Guarantee.NONE
    assert "held-out data contradict the estimated" in tube.note


def test_an_input_that_never_moved_leaves_later_steps_unbounded(rng, plant, experiment):
    runs = Experiment(experiment.initial_set, Zonotope.point([10.0])).run(plant, 200, 8, rng)
    envelope = Envelope.fit(runs, 5, names=["a", "b", "valve"])
    plans = [[[10], [10], [10]], [[10], [10.001], [10]]]
    tube = envelope.predict(runs.outputs[0, :5], runs.inputs[0, :5], plans)
    assert_array_equal(np.isinf(tube.sets.radius[..., 0]), [[0, 0, 0], [0, 0, 1]])
    assert tube.note.startswith('unbounded: the query moves "valve", which never moved')


def test_inputs_that_moved_together_may_not_part(rng):
    plant = LinearPlant([[0.5]], [[1, -1]], [[1]], measurement_noise=0.01)
    runs = Experiment(Zonotope.box([0], 1), Zonotope([0, 0], [[1], [2]])).run(plant, 99, 2, rng)
    tube = Envelope.fit(runs, 1).predict([[0]], [[[3, 6]], [[0.1, 0.1]]], [[0, 0]])
    assert_array_equal(np.isinf(tube.sets.radius).flat, [False, True])
    assert "inputs that move together" in tube.note


def test_too_few_windows_give_no_finite_guess(runs):
    tube = Envelope.fit(runs[:6], 5, bound=1)(Query.measured(runs[6:], 5))
    assert_array_equal(tube.sets.radius, np.inf)
    with pytest.raises(InputError, match="needs at least"):
        Envelope.fit(runs[:6], 5)


@pytest.mark.filterwarnings("error")
def test_an_output_that_never_moves(runs):
    stuck = Runs(runs.inputs, runs.outputs * [1, 0])
    tube = Envelope.fit(stuck, 5)(Query.measured(stuck, 5))
    assert tube.sets.contains(stuck.outputs[:, 5:]).all()
    assert tube.sets.radius[..., 1].max() < 1e-90


@pytest.mark.parametrize(
    "setting",
    [{"margin": 0.9}, {"lag": 0}, {"lag": 6}, {"bound": -1}, {"bound": [1] * 7}, {"bound": np.nan}],
)
def test_a_bad_setting_is_named(runs, setting):
    with pytest.raises(InputError, match=f"envelope.{next(iter(setting))}"):
        Envelope.fit(runs, 5, **setting)


def test_a_query_of_another_size_is_refused(runs, envelope):
    with pytest.raises(InputError, match="but the model has"):
        envelope(Query.measured(runs, 4))


def test_the_documented_example_runs_without_torch():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    code += "import sys, zonoreach.reach; assert 'torch' not in sys.modules"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.returncode == 0, printed.stderr
    assert printed.stdout.startswith("deterministic")


@pytest.mark.slow
def test_the_soundness_study_finds_no_escape(study, capsys):
    soundness = study("soundness")
    assert [soundness.escapes(0.02, 0, shape) for shape in soundness.SHAPES] == [0, 0]
    assert soundness.hard_cases(0.02, 0) == 0
    assert capsys.readouterr().out.count("\n| --- ") == 3
