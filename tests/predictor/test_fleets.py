"""One predictor for many plants, against families whose truth is known."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import zonoreach
from zonoreach import PID, InputError, Limits, Monitor, Query, Runs, Zonotope
from zonoreach.cli import main
from zonoreach.cli.config import composed, resolve, settings_of
from zonoreach.data import Experiment, ProcessFamily
from zonoreach.data.logs import read_log
from zonoreach.data.logs.frames import log_of
from zonoreach.training.sources import gather
from zonoreach.training.study import Study

ORDER, HORIZON = 48, 6
ROWS = ORDER + HORIZON
LEVELS = Zonotope.box([0.525], 0.475)
ONE_PLANT = {
    "gain": (1, 1),
    "lag": (6, 6),
    "second_lag": (0.2, 0.2),
    "dead_time": (1, 1),
    "exponent": (1.5, 1.5),
    "offset": (0, 0),
    "load_noise": (0.005, 0.005),
    "sensor_noise": (0.005, 0.005),
}


def runs_of(count, rows=ROWS, seed=0, **ranges):
    experiment = Experiment(LEVELS, LEVELS, "steps")
    return experiment.run(ProcessFamily(**ranges), count, rows, np.random.default_rng(seed))


def task_of(runs, *overrides):
    typed = ["data=log", "data.path=arrays", "data.inputs=[]", "data.outputs=[]", "model=none"]
    typed += [f"horizon={HORIZON}", *overrides]
    settings = settings_of(resolve(composed(typed)[0], typed))
    log = runs if not isinstance(runs, Runs) else log_of(list(runs.outputs), list(runs.inputs))
    return gather(settings, log), settings


def trained(runs, *overrides):
    return Study(*task_of(runs, *overrides)).finish(None).saved


def measure(predictor, runs):
    """Each run's mean width, and the share of its steps that are held."""
    runs = runs[:, -predictor.order - HORIZON :]
    tube = predictor.transformer_tube(Query.measured(runs, predictor.order))
    held = tube.sets.contains(runs.outputs[:, -HORIZON:])
    return (tube.upper - tube.lower).mean(axis=(1, 2)), held.mean(axis=1)


def tubes(predictor, runs):
    rows = zip(runs.outputs, runs.inputs, strict=True)
    return [predictor.predict(y[:ORDER], u[:ORDER], u[ORDER:]) for y, u in rows]


@pytest.fixture(scope="module")
def fleet():
    return trained(runs_of(800))


@pytest.fixture(scope="module")
def question():
    run = runs_of(1, seed=5, **ONE_PLANT)[0]
    return run.outputs[:ORDER], run.inputs[:ORDER], np.full((HORIZON, 1), 0.9)


def test_a_fleet_is_found_and_covers_new_plants_in_a_fraction_of_the_pooled_width(fleet):
    assert fleet.fleet and fleet.order == ORDER and fleet.claim.guarantee == "conformal"
    new = runs_of(2000, seed=1)
    widths, held = measure(fleet, new)
    pooled = fleet.linear_tube(Query.measured(new, ORDER))
    assert 0.93 < held.mean() < 0.97
    assert widths.mean() < 0.35 * (pooled.upper - pooled.lower).mean()
    assert np.mean([tube.guarantee == "conformal" for tube in tubes(fleet, new[:50])]) > 0.9


@pytest.mark.parametrize("ranges", [{"gain": (1.6, 2)}, {"sensor_noise": (0.015, 0.02)}])
def test_the_hardest_plants_are_covered_too(fleet, ranges):
    assert measure(fleet, runs_of(500, seed=2, **ranges))[1].mean() > 0.9


def test_the_width_follows_a_plants_own_noise(fleet):
    quiet, noisy = (
        measure(fleet, runs_of(100, seed=3, sensor_noise=(size, size)))[0].mean()
        for size in (0.003, 0.018)
    )
    assert noisy > 2 * quiet


def test_a_history_that_shows_little_gets_a_wide_tube_that_holds(fleet, rng):
    inputs = np.full((500, ROWS, 1), 0.4)
    inputs[:, ORDER:] = 0.8
    still = Runs(inputs, ProcessFamily().simulate(inputs[:, 0], inputs, rng))
    widths, held = measure(fleet, still)
    assert widths.mean() > 1.5 * measure(fleet, runs_of(500, seed=4))[0].mean()
    assert held.mean() > 0.88


@pytest.mark.parametrize("kind", ["reversed", "strong", "noisy"])
def test_a_plant_unlike_the_fleet_is_refused(fleet, kind):
    changed = {"strong": {"gain": (6, 6)}, "noisy": {"sensor_noise": (0.06, 0.06)}}.get(kind, {})
    runs = runs_of(20, seed=6, **(ONE_PLANT | changed))
    outputs = runs.outputs - runs.outputs.mean(axis=1, keepdims=True)
    runs = Runs(runs.inputs, 0.6 + (-outputs if kind == "reversed" else outputs))
    assert np.mean(["fleet's plants" in tube.note for tube in tubes(fleet, runs)]) >= 0.9


def test_the_deviation_is_that_of_rollouts_of_the_posterior(fleet, question, rng):
    shrunk, count = replace(fleet.model.shrunk, correlated=False), 4000
    found = shrunk.predict(Query.of(*question, fleet.dimensions))
    posterior, small = found.posterior, 1e-3  # so that first order is exact
    z = rng.multivariate_normal(posterior.mean[0], small**2 * posterior.covariance[0], count)
    recent = np.tile(found.rows[-shrunk.features.lags :], (count, 1, 1))
    paths = shrunk.rolled_out(
        shrunk.prior.weights(z[:, None]), recent, np.tile(found.plan, (count, 1, 1))
    )
    assert paths.var(axis=0) / small**2 == pytest.approx(found.from_model, rel=0.1)


def test_the_noise_is_the_impulse_response_weighted_by_the_residuals_autocovariance(
    fleet, question
):
    shrunk = fleet.model.shrunk
    found = shrunk.predict(Query.of(*question, fleet.dimensions))
    posterior, lags = found.posterior, shrunk.features.lags
    on_outputs = shrunk.prior.weights(posterior.mean)[0, lags:0:-1]  # newest first
    poles = np.append(1, -on_outputs - np.eye(lags)[0])
    impulse = lfilter([1], poles, np.eye(HORIZON)[0])
    residuals = posterior.scaled_residuals[0]
    autocovariance = np.correlate(residuals, residuals, "full")[len(residuals) - 1 :]
    autocovariance[0] = posterior.noise[0]
    expected = [
        impulse[:steps] @ toeplitz(autocovariance[:steps]) @ impulse[:steps]
        for steps in range(1, HORIZON + 1)
    ]
    assert found.from_noise[:, 0] == pytest.approx(expected, rel=1e-9)


def test_the_width_follows_a_slow_load_larger_than_any_in_the_fleet(fleet):
    assert measure(fleet, runs_of(1000, seed=7, load_noise=(0.1, 0.1)))[1].mean() > 0.86


def test_runs_of_one_plant_are_no_fleet_and_answer_as_without_the_trial(question):
    runs = runs_of(80, 80, **ONE_PLANT)
    tried, plain = trained(runs), trained(runs, "fleet=false")
    assert not tried.fleet
    assert np.array_equal(tried.predict(*question).upper, plain.predict(*question).upper)


def test_one_plant_without_noise_is_no_fleet():
    exact = ONE_PLANT | {
        "exponent": (1, 1),
        "load_noise": (1e-15,) * 2,
        "sensor_noise": (1e-15,) * 2,
    }
    assert task_of(runs_of(40, 90, **exact))[0].fleet is None


def test_a_plants_daily_files_are_joined(tmp_path):
    runs = runs_of(3, 40)
    frame = pd.DataFrame({"time": np.tile(range(40), 3), "pump": np.repeat(list("abc"), 40)})
    frame = frame.assign(u=runs.inputs.ravel(), y=runs.outputs.ravel())
    for day, rows in frame.groupby(frame["time"] // 20):
        rows.to_csv(tmp_path / f"{day}.csv", index=False)
    log = read_log(tmp_path, ["u"], ["y"], unit="pump")
    assert np.array([segment.outputs for segment in log.segments]) == pytest.approx(runs.outputs)


def test_few_plants_earn_no_proof_and_no_plant_serves_two_stages():
    task, settings = task_of(runs_of(24, 300), f"order={ORDER}")
    stages = [{segment.run for segment in part.segments} for part in task.split.log.parts.values()]
    assert sum(map(len, stages)) == len(set().union(*stages)) == 24
    predictor = Study(task, settings).finish(None).saved
    assert predictor.fleet and predictor.claim.guarantee == "approximate"
    assert measure(predictor, runs_of(1000, seed=7))[1].mean() > 0.9


@pytest.mark.parametrize(("split", "proven"), [("auto", False), ("runs", True)])
def test_a_proof_from_barely_enough_long_runs_must_be_asked_for(split, proven):
    task, _ = task_of(runs_of(80, 150), "fleet=true", f"data.split={split}")
    assert task.split.exchangeable == proven


@pytest.mark.parametrize(
    ("count", "override", "words"),
    [
        (10, "seed=0", "10 plants of 54 rows or more, and a fleet needs 20"),
        (30, "order=4", "fleet=true rules out order=4"),
        (30, "data.split=blocks", "split by plant"),
        (30, "objective=labels", "assumes one plant"),
    ],
)
def test_a_fleet_that_cannot_be_is_refused_with_the_cause(count, override, words):
    with pytest.raises(InputError, match=words):
        task_of(runs_of(count), "fleet=true", override)


def test_the_runs_of_one_unit_count_as_one_plant_through_all_files(tmp_path):
    runs = runs_of(12, 20)
    for file in range(2):
        frames = [
            pd.DataFrame({"pump": f"P{pump}", "run": run, "u": own.inputs[:, 0]}).assign(
                y=own.outputs[:, 0]
            )
            for pump in range(3)
            for run in range(2)
            for own in [runs[6 * file + 2 * pump + run]]
        ]
        pd.concat(frames).to_csv(tmp_path / f"{file}.csv", index=False)
    log = read_log(tmp_path, ["u"], ["y"], run="run", unit="pump")
    assert [segment.run for segment in log.segments] == [0] * 4 + [1] * 4 + [2] * 4
    expected = runs.outputs[[0, 1, 6, 7, 2, 3, 8, 9, 4, 5, 10, 11]]
    assert np.array([segment.outputs for segment in log.segments]) == pytest.approx(expected)
    with pytest.raises(InputError, match="one array for each plant"):
        zonoreach.fit(list(runs.outputs), list(runs.inputs), overrides=["data.unit=pump"])


def under_control(count, seed, plan_from=None, swing=0.05, signs=(1,)):
    """Lags under PI control of their own, which hold their inputs from the row `plan_from`."""
    rng = np.random.default_rng(seed)
    gain, lag = rng.uniform(0.5, 2, count), rng.uniform(3, 15, count)
    gain = gain * rng.choice(signs, count)
    state, load, integral, setpoint, applied = np.zeros((5, count))
    inputs, outputs = np.zeros((2, count, 30 + ROWS, 1))
    for row in range(30 + ROWS):
        outputs[:, row, 0] = reading = state + 0.005 * rng.normal(size=count)
        setpoint = np.where(rng.random(count) < 0.04, rng.uniform(-swing, swing, count), setpoint)
        if plan_from is None or row < 30 + plan_from:
            integral = integral + 0.3 * (setpoint - reading) / gain
            applied = integral + 0.3 * lag * (setpoint - reading) / gain
        inputs[:, row, 0] = applied
        load = 0.95 * load + 0.02 * rng.normal(size=count)
        state = state + (gain * applied + load - state) / lag
    return Runs(inputs, outputs)[:, 30:]


@pytest.mark.parametrize("fleet", ["true", "auto"])
def test_controllers_that_nothing_excites_leave_no_guarantee(fleet):
    predictor = trained(under_control(200, 0, swing=0), f"fleet={fleet}")
    (tube,) = tubes(predictor, under_control(1, 1, plan_from=ORDER, swing=0))
    assert tube.guarantee == "none" and "cannot identify" in tube.note


@pytest.mark.parametrize("signs", [(1,), (1, -1)])
def test_a_fleet_under_feedback_covers_plans_that_leave_the_controller(signs):
    predictor = trained(under_control(800, 0, signs=signs), "fleet=true")
    assert predictor.claim.guarantee == "approximate" and "feedback" in predictor.claim.note
    assert measure(predictor, under_control(1000, 1, ORDER, signs=signs))[1].mean() > 0.92


def test_verdicts_ranges_and_safe_plans_work(fleet, question):
    outputs, inputs, plan = question
    tube = fleet.predict(*question)
    assert tube.check(Limits.box(None, [2.0])).inside
    ranged = fleet.predict(outputs, inputs, Zonotope.box(plan, 0.05))
    for shift in (-0.05, 0.05):
        own = fleet.predict(outputs, inputs, plan + shift)
        assert (ranged.lower <= own.lower).all() and (own.upper <= ranged.upper).all()
    limits = Limits.box(None, [tube.joint.upper.max() - 0.05])
    found = zonoreach.nearest_plan(fleet, outputs, inputs, plan, limits)
    assert found.feasible and found.changed
    assert fleet.predict(outputs, inputs, found.plan).check(limits).inside


def test_the_monitor_keeps_its_rate_on_one_plant(fleet):
    run, monitor = runs_of(1, 400, seed=8, **ONE_PLANT)[0], Monitor(fleet)
    for measured, applied in zip(run.outputs, run.inputs, strict=True):
        monitor.update(measured, applied)
    assert 0.005 < (monitor.misses / monitor.seen).mean() < 0.1


def test_long_plans_and_controllers_are_refused_with_the_cause(fleet, question):
    outputs, inputs, _ = question
    with pytest.raises(InputError, match=r"A fleet's predictor .* fleet=false"):
        fleet.predict(outputs, inputs, np.full((HORIZON + 1, 1), 0.5))
    with pytest.raises(InputError, match=r"A fleet's predictor .* not a controller"):
        fleet.closed_loop(outputs, inputs, PID(1, 0.1, setpoint=0.5), 20)


def test_one_plant_is_described_and_run_freely_from_its_history(fleet, tmp_path, capsys):
    straight = ONE_PLANT | {"gain": (1.6, 1.6), "exponent": (1, 1), "load_noise": (0.002, 0.002)}
    run = runs_of(1, 200, seed=11, **straight)[0]
    free = fleet.simulate(run.outputs[:ORDER], run.inputs[:ORDER], run.inputs[ORDER:])
    assert (free - run.outputs[ORDER:]).std() < 0.15 * run.outputs.std()

    fleet.save(tmp_path)
    history = pd.DataFrame({"u1": run.inputs[:ORDER, 0], "y1": run.outputs[:ORDER, 0]})
    history.to_csv(tmp_path / "history.csv", index=False)
    command = ["describe", f"predictor={tmp_path}", "format=json"]
    assert main(command) == 2 and "history=FILE" in capsys.readouterr().err
    assert main([*command, f"history={tmp_path / 'history.csv'}"]) == 0
    middle = json.loads(capsys.readouterr().out)["responses"][1]
    assert middle["gain"] == pytest.approx(1.6, rel=0.15)
    assert middle["time_constant"] == pytest.approx(6.3, rel=0.2)


def test_a_fleet_with_a_network_that_format_4_stored_answers_as_it_did():
    folder = Path(__file__).parents[1] / "stored" / "format4" / "fleet"
    then = np.load(folder / "tube.npz")
    tube = zonoreach.load(folder).predict(then["outputs"], then["inputs"], then["plan"])
    assert tube.guarantee == "conformal"
    np.testing.assert_allclose([tube.lower, tube.upper], [then["lower"], then["upper"]], atol=1e-6)


def test_it_is_saved_recalibrated_and_exported(fleet, question, tmp_path):
    fleet.save(tmp_path)
    loaded = zonoreach.load(tmp_path)
    assert np.array_equal(loaded.predict(*question).upper, fleet.predict(*question).upper)
    stricter = loaded.recalibrate(runs_of(600, seed=9), delta=0.02, exchangeable=True)
    assert 0.965 < measure(stricter, runs_of(2000, seed=10))[1].mean() < 0.995
    assert "no claim for each" in stricter.claim.note
    trial = zonoreach.export_onnx(loaded, tmp_path / "fleet.onnx")
    assert 0 < trial.guaranteed < trial.queries and trial.error < 1e-6


def test_a_new_plant_gets_a_free_run_and_alarms(fleet):
    run = runs_of(1, 300, seed=6, **ONE_PLANT)[0]
    free = fleet.simulate(run.outputs[:ORDER], run.inputs[:ORDER], run.inputs[ORDER : ORDER + 40])
    assert (free - run.outputs[ORDER : ORDER + 40]).std() < 0.3 * run.outputs.std()
    monitor, raised = Monitor(fleet), []
    for row, (outputs, inputs) in enumerate(zip(run.outputs, run.inputs, strict=True)):
        monitor.update(outputs + 0.1 * (row >= 280), inputs)
        raised.append(bool(monitor.alarms))
    assert not any(raised[:280]) and raised[282]
