"""Logs that were recorded under a controller."""

import json

import numpy as np
import pytest
from scipy import signal

import zonoreach
from zonoreach import Zonotope

pytestmark = pytest.mark.slow


def tank(level, valve):
    return 0.97 * level + 0.1 * valve


def pi_control(seed, size=3.0):
    rng, state = np.random.default_rng(seed), {"sum": 0.0, "setpoint": 0.0}

    def control(level, row):
        if row % 50 == 0:
            state["setpoint"] = rng.uniform(-size, size)
        state["sum"] += 0.05 * (state["setpoint"] - level)
        return 2 * (state["setpoint"] - level) + state["sum"]

    return control


@pytest.mark.parametrize("split", ["auto", "time"])
def test_a_held_input_is_covered_after_a_log_under_pi_control(learn, simulate, rng, split):
    log = simulate(tank, pi_control(0), 3000, 0.5)
    predictor, _ = learn(*log, "horizon=10", f"data.split={split}")
    inputs, outputs = simulate(tank, pi_control(1), 3000, 0.5, seed=1)
    held, enveloped = [], []
    for row in range(100, 3000, 10):
        valve = inputs[row - 1, 0]
        tube = predictor.predict(outputs[:row], inputs[:row], np.full((10, 1), valve))
        path = [outputs[row, 0]]
        for _ in range(9):
            path.append(tank(path[-1], valve) + rng.uniform(-0.5, 0.5))
        if tube.guarantee == "approximate":
            held.append(tube.sets.contains(np.c_[path]))
            enveloped.append(tube.envelope.sets.contains(np.c_[path]))
    assert len(held) > 0.8 * 290
    assert 0.92 < np.mean(held) < 0.985
    assert np.all(enveloped)


def test_a_log_without_excitation_says_so_and_answers_no_plan(learn, simulate):
    inputs, outputs = simulate(tank, lambda level, _: -2 * level, 1500, 0.5)
    predictor, notes = learn(inputs.round(2), outputs.round(2))
    assert any("cannot identify the plant" in text for text in notes.warnings)
    calm = int(np.abs(outputs[100:] - outputs[99:-1]).argmin()) + 101
    for valve in (0.0, 1.0):
        tube = predictor.predict(outputs[:calm], inputs[:calm], np.full((5, 1), valve))
        assert (tube.guarantee, tube.envelope.guarantee) == ("none", "none")
        assert "move the setpoint" in tube.note


def test_the_table_of_an_unidentified_plant_claims_nothing(simulate, tmp_path):
    inputs, outputs = simulate(tank, lambda level, _: -2 * level, 600, 0.5)
    with pytest.warns(UserWarning, match="cannot identify the plant|controller's reaction"):
        zonoreach.fit(outputs.round(2), inputs.round(2), experiment="smoke", folder=tmp_path)
    methods = json.loads((tmp_path / "metrics.json").read_text())["methods"]
    assert {methods[name]["guarantee"] for name in ("envelope", "linear", "transformer")} == {
        "none"
    }


def test_a_reaction_within_the_sample_is_not_taken_for_feedthrough(learn, simulate):
    log = simulate(tank, pi_control(0, 1.0), 1000, 0.5)
    predictor, notes = learn(*log)
    assert not predictor.feedthrough
    assert any("controller's reaction" in text for text in notes.warnings)
    assert not learn(*log, "data.loop=closed")[1].warnings


def test_feedthrough_is_found_in_a_designed_experiment(learn, simulate, rng):
    inputs, states = simulate(tank, lambda *_: rng.uniform(-1, 1), 3000, 0.01)
    assert learn(inputs, states + inputs)[0].feedthrough


@pytest.mark.parametrize(
    ("top", "bottom", "noise"),
    [
        (*signal.butter(2, 0.2, "highpass"), 1e-6),
        (*signal.butter(3, 0.4, "highpass"), 0.05),
        (*signal.butter(1, [0.2, 0.4], "bandpass"), 0.05),
        ([-0.6, 1], [1, -0.6], 1e-3),
    ],
)
def test_a_white_input_has_feedthrough_though_the_response_turns(learn, rng, top, bottom, noise):
    inputs = rng.normal(size=(1500, 1))
    outputs = signal.lfilter(top, bottom, inputs, axis=0)
    readings = outputs + rng.normal(0, noise, outputs.shape)
    predictor, notes = learn(inputs[:1000], readings[:1000])
    tube = predictor.predict(readings[:1200], inputs[:1200], inputs[1200:1205])
    assert predictor.feedthrough and not notes.warnings
    assert tube.guarantee == "approximate"
    assert tube.sets.radius.max() < 10 * noise and tube.sets.contains(outputs[1200:1205]).all()


@pytest.mark.parametrize("dither", [0.01, 0.1])
def test_a_white_reaction_to_sensor_noise_is_not_taken_for_feedthrough(learn, rng, dither):
    level, inputs, outputs = 0.0, np.zeros((1000, 1)), np.zeros((1000, 1))
    for row in range(1000):
        outputs[row] = level + rng.normal()
        inputs[row] = dither * rng.normal() - 0.1 * outputs[row]
        level = tank(level, inputs[row, 0])
    assert not learn(inputs, outputs)[0].feedthrough


def test_a_smooth_input_that_leads_its_response_has_feedthrough(learn, rng):
    fine = signal.lfilter(*signal.butter(8, 0.05), rng.normal(size=30_000))
    top, bottom, _ = signal.cont2discrete(([0.5], [1, 0.5, 0.5]), 0.1)
    pair = (fine, signal.lfilter(top[0], bottom, fine))
    inputs, outputs = (x[::10, None] + rng.normal(0, 1e-3, (3000, 1)) for x in pair)
    assert learn(inputs, outputs)[0].feedthrough
    assert not learn(inputs, outputs, "data.loop=closed")[0].feedthrough


def test_a_regulator_with_smooth_dither_has_no_feedthrough(learn, rng):
    dither = signal.lfilter(*signal.butter(6, 0.3), 5 * rng.normal(size=3000))
    level, inputs, outputs = 0.0, np.zeros((3000, 1)), np.zeros((3000, 1))
    for row in range(3000):
        outputs[row] = level + 0.1 * rng.normal()
        inputs[row] = dither[row] - 3 * outputs[row]
        level = tank(level, inputs[row, 0])
    predictor, notes = learn(inputs, outputs)
    assert not predictor.feedthrough
    assert any("controller's reaction" in text for text in notes.warnings)


def test_widths_do_not_read_the_plan(learn, simulate):
    inputs, outputs = simulate(tank, pi_control(0), 1000, 0.5)
    predictor, _ = learn(inputs, outputs)
    plans = np.stack([np.zeros((5, 1)), np.arange(5.0)[:, None]])
    tube = predictor.predict(outputs[:500], inputs[:500], plans)
    assert not np.allclose(tube.center[0], tube.center[1])
    np.testing.assert_array_equal(tube.sets.radius[0], tube.sets.radius[1])


def test_a_nonlinear_plant_under_feedback_gets_under_half_the_linear_width(learn, simulate):
    def valve(level, opening):
        return 0.9 * level + 0.4 * np.tanh(opening)

    predictor, _ = learn(*simulate(valve, pi_control(0, 2.0), 2000, 0.02))
    windows = zonoreach.Runs(*simulate(valve, pi_control(1, 2.0), 2000, 0.02, seed=1))
    windows = windows.windows(predictor.order + 5)
    query = zonoreach.Query.measured(windows, predictor.order)
    tube = predictor.transformer_tube(query)
    assert tube.sets.radius.mean() < 0.5 * predictor.linear_tube(query).sets.radius.mean()
    assert tube.sets.contains(windows.outputs[:, predictor.order :]).mean() > 0.92


def test_inputs_that_always_moved_together_may_not_part(learn, simulate, rng):
    inputs, outputs = simulate(tank, lambda *_: rng.uniform(-1, 1), 3000, 0.01)
    twins = np.hstack([inputs, inputs + 1e-3 * rng.normal(size=inputs.shape)])
    predictor, _ = learn(twins, outputs)
    together, apart = np.full((5, 2), 0.5), np.tile([0.5, -0.5], (5, 1))
    assert predictor.predict(outputs, twins, together).guarantee == "approximate"
    ranges = Zonotope.box(together * [1, 0], [0, 0.5]), Zonotope.box(0 * apart, 0.5)
    causes = ["does not determine", "does not determine", "does not show the response"]
    for plan, cause in zip((apart, *ranges), causes, strict=True):
        tube = predictor.predict(outputs, twins, plan)
        assert tube.guarantee == "none" and cause in tube.note


def test_a_noisy_sensor_in_the_loop_gets_a_history_that_filters_it(learn, study, rng):
    """One row would roll out as well on the log, and cover a held input far too seldom."""
    loop = study("feedback").Loop("linear", "PI", "dither", 0.82, 0.4, 2.0, 0.02, 0.006, 0.15)
    outputs, inputs, _ = loop.record(3000, rng)
    predictor, _ = learn(inputs, outputs, "horizon=20")
    seen, applied, states = loop.record(6000, rng)
    held = []
    for end in range(100, 6000, 20):
        tube = predictor.predict(seen[:end], applied[:end], np.tile(applied[end - 1], (20, 1)))
        state, truth = states[end], []
        for _ in range(20):
            truth.append([loop.read(state, rng)])
            state = loop.step(state, applied[end - 1, 0], rng)
        if tube.guarantee != "none":
            held.append(tube.sets.contains(np.array(truth)))
    assert len(held) > 150
    assert np.mean(held) > 0.9


def regulated(pole, rows, rng, dither=0.5):
    """Inputs, readings and states of x' = pole x + u + noise, under P control through noise."""
    state, found = 0.0, []
    for _ in range(rows):
        seen = state + rng.normal()
        applied = (0.5 - pole) * seen + dither * rng.normal()
        found.append([applied, seen, state])
        state = pole * state + applied + rng.normal()
    return np.hsplit(np.array(found), 3)


def coverage_without_the_controller(predictor, pole, rng):
    """Of the plans that it would give if nothing disturbed the plant."""
    (inputs, outputs, states), held = regulated(pole, 4000, rng), []
    for end in range(100, 4000, 20):
        expected, state = pole * outputs[end - 1, 0] + inputs[end - 1, 0], states[end, 0]
        plan, truth = (0.5 - pole) * expected * 0.5 ** np.arange(predictor.horizon), []
        for applied in plan:
            truth.append([state + rng.normal()])
            state = pole * state + applied + rng.normal()
        tube = predictor.predict(outputs[:end], inputs[:end], plan[:, None])
        if tube.guarantee != "none":
            held.append(tube.sets.contains(np.array(truth)))
    assert len(held) > 50
    return np.mean(held)


@pytest.mark.parametrize("pole", [1.0, 1.05, 1.2])
def test_the_controller_s_work_is_not_taken_for_a_stable_plant(learn, rng, pole):
    """A short, stable model rolls out far better on such a log."""
    predictor, _ = learn(*regulated(pole, 3000, rng)[:2], "horizon=20")
    assert coverage_without_the_controller(predictor, pole, rng) > 0.92


@pytest.mark.parametrize("loop", ["auto", "closed"])
def test_a_weakly_excited_log_is_widened_for_the_unstable_plants_that_fit_it(learn, rng, loop):
    shares = []
    for _ in range(4):
        log = regulated(1.1, 1200, rng, dither=0.35)[:2]
        predictor, notes = learn(*log, "horizon=20", f"data.loop={loop}")
        if predictor.evidence.domain.identified:
            assert any("The tubes are widened" in text for text in notes.warnings)
            assert "less stable" in predictor.envelope.status.objection
            shares.append(coverage_without_the_controller(predictor, 1.1, rng))
    assert len(shares) > 1 and np.mean(shares) > 0.9


def test_a_model_that_runs_away_sizes_the_sets_and_answers_for_controllers(learn, rng):
    inputs, outputs, _ = regulated(1.3, 3000, rng)
    predictor, notes = learn(inputs, outputs, "horizon=20")
    assert any("Set data.loop=open" in text for text in notes.warnings)
    assert coverage_without_the_controller(predictor, 1.3, rng) > 0.92
    assert np.abs(np.linalg.eigvals(predictor.linearize(outputs, inputs).A)).max() > 1.2
    assert predictor.evidence.domain.widening[-1] > 3

    opened, notes = learn(inputs, outputs, "horizon=20", "data.loop=open")
    assert (opened.evidence.domain.widening == 1).all()
    assert not any("widened" in text for text in notes.warnings)


def test_a_regulator_whose_input_comes_out_white_has_no_feedthrough(learn, rng):
    """Its reaction to the sensor's noise and to the setpoint cancel in the input's correlation."""
    level, found = 0.0, []
    for setpoint in np.repeat(rng.uniform(-6, 6, 60), 50):
        seen = level + rng.normal(0, 0.5)
        found.append([0.6 * (setpoint - seen) + rng.normal(0, 0.5), seen])
        level = 0.97 * level + found[-1][0] + rng.normal(0, 0.3)
    assert not learn(*np.hsplit(np.array(found), 2))[0].feedthrough


def test_a_short_order_under_feedback_is_warned_of(learn, rng):
    log = regulated(0.9, 1000, rng)[:2]
    assert any("With order=2" in text for text in learn(*log, "order=2")[1].warnings)
    assert not any("With order" in text for text in learn(*log, "order=10")[1].warnings)


def weakly_excited_integrator(rows, rng):
    """Inputs and readings of y' = y + 0.1 u + noise, under PI control of a quiet setpoint."""
    level, integral, table = 0.0, 0.0, []
    for setpoint in np.repeat(rng.uniform(-0.03, 0.03, rows // 40), 40):
        seen = level + rng.normal(0, 0.03)
        integral += 0.5 * (setpoint - seen)
        applied = integral + 4 * (setpoint - seen)
        table.append([applied, seen])
        level += 0.1 * applied + rng.normal(0, 0.03)
    return np.hsplit(np.array(table), 2)


@pytest.mark.parametrize("seed", [22, 24])
def test_a_linear_plant_under_feedback_keeps_no_network_that_wins_only_rollouts(tmp_path, seed):
    """This one corrects nothing, but its base from fewer rows happens to suit the controller."""
    inputs, outputs = weakly_excited_integrator(4000, np.random.default_rng(seed))
    np.savez(path := tmp_path / "log.npz", u=inputs, y=outputs)
    settings = "data=log", f"data.path={path}", "data.inputs=u", "data.outputs=y", "horizon=20"
    study = zonoreach.datamodule(*settings).study
    trained = study.finish(lambda prompt, queries: np.zeros((*queries.shape[:-1], 1)))
    assert trained.saved.model.affine and trained.saved.replay.dynamics.linear
