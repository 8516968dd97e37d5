"""A label claims only what the data have earned, on the plant y' = 0.8 y + 0.2 f(u) + noise."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Limits, Monitor, Query, Runs, Zonotope
from zonoreach.cli import main
from zonoreach.conformal import Calibration

STORED = Path(__file__).parents[1] / "stored" / "format1"


def respond(inputs, noise, curve=lambda u: u):
    outputs = np.full(inputs.shape, 50.0)
    for row in range(1, inputs.shape[-2]):
        push = 0.2 * curve(inputs[..., row - 1, :]) + noise[..., row, :]
        outputs[..., row, :] = 0.8 * outputs[..., row - 1, :] + push
    return Runs(inputs, outputs)


def driven(rng, *shape):
    return respond(rng.uniform(0, 100, (*shape, 1)), rng.normal(0, 0.1, (*shape, 1)))


@pytest.fixture(scope="module")
def steady():
    return driven(np.random.default_rng(1), 4000)


@pytest.fixture(scope="module")
def short(learn, steady):
    return learn(steady.inputs, steady.outputs, "order=5")[0]


@pytest.mark.slow
def test_inside_speaks_of_the_whole_plan_and_risks_are_p_values(learn, steady, rng):
    predictor, _ = learn(steady.inputs, steady.outputs, "order=5", "horizon=30")
    predictor = predictor.recalibrate(driven(rng, 2000, 35), exchangeable=True)
    runs = driven(rng, 2000, 35)
    tubes = predictor.transformer_tube(Query.measured(runs, 5))
    outcomes = runs.outputs[:, 5:]
    assert 0.03 < (~tubes.joint.sets.contains(outcomes)).any(axis=1).mean() < 0.07
    assert (~tubes.sets.contains(outcomes)).any(axis=1).mean() > 0.4
    risks = []
    for run in range(400):  # limits that the run only just breaks
        tube = predictor.transformer_tube(Query.measured(runs[run], 5))
        verdict = tube.check(Limits.box(-np.inf, outcomes[run].max() - 1e-9))
        assert verdict.inside == (verdict.risk <= 0.05)
        risks.append(verdict.risk)
    assert all(np.mean(np.array(risks) <= level) <= level for level in (0.05, 0.2, 0.5))


@pytest.mark.parametrize("name", ["log", "labels", "outcomes", "nonlinear"])
def test_stored_predictors_judge_the_joint_tube(name):
    predictor, then = zonoreach.load(STORED / name), np.load(STORED / name / "answer.npz")
    if predictor.measured:
        tube = predictor.predict(then["outputs"], then["inputs"], then["plan"])
    else:
        tube = predictor(predictor.evidence.query)
        assert "drawn anew at each step" in tube.note
    assert ("every row" in tube.envelope.note) == (name == "log")
    limits = Limits.box(tube.lower.min(axis=0) - 1e-9, tube.upper.max(axis=0) + 1e-9)
    by_step = tube.check(limits, scope="step")
    assert by_step.inside and by_step.risk is None
    assert (tube.joint.upper >= tube.upper).all()
    assert (tube.joint.upper > tube.upper).any() == (predictor.rule().mode != "joint")
    assert tube.check(limits).inside == (tube.check(limits).risk <= predictor.delta)
    with pytest.raises(InputError, match="plan, step"):
        tube.check(limits, scope="run")


def test_the_joint_tube_of_a_range_holds_that_of_each_plan(short, steady, rng):
    history, plan = (steady.outputs[:5], steady.inputs[:5]), np.full((5, 1), 50.0)
    ranged = short.predict(*history, Zonotope.box(plan, 10)).joint
    plans = plan + rng.choice([-10, 10], (50, 5, 1))
    each = short.linear_tube(Query.of(*history, plans, short.dimensions)).joint
    assert (each.upper <= ranged.upper + 1e-9).all() and (each.lower >= ranged.lower - 1e-9).all()
    assert "all steps at once" in ranged.note


@pytest.mark.slow
@pytest.mark.parametrize("start", [850, 1200, 1800])  # validation, calibration and test rows
def test_no_row_leaves_a_deterministic_tube(fit, rng, start):
    inputs = rng.uniform(0, 50, (2000, 1))
    inputs[start : start + 60] += 40
    log = respond(inputs, rng.uniform(-0.05, 0.05, (2000, 1)), lambda u: u + (u - 50).clip(0))
    folder, windows = fit(log, "data.split=time"), log.windows(10)
    tube = zonoreach.load(folder).envelope_tube(Query.measured(windows, 5))
    methods = json.loads((folder / "metrics.json").read_bytes())["methods"]
    if start < 1500:
        assert tube.sets.contains(windows.outputs[:, 5:]).all()
    expected = "deterministic" if start < 1500 else "none"
    assert tube.guarantee == methods["matrix_zonotope"]["guarantee"] == expected


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["seed=0", "envelope.bound=1", "data.assume_linear=true"])
def test_a_plan_between_two_levels_needs_the_users_word(learn, rng, setting):
    inputs = np.repeat(rng.choice([0.0, 100.0], 700), 3)[:, None]
    log = respond(inputs, rng.uniform(-0.05, 0.05, inputs.shape), lambda u: u**2 / 100)
    predictor, _ = learn(log.inputs, log.outputs, "order=5", setting)
    for level in (0, 50, 100):
        tube = predictor.predict(log.outputs[:60], log.inputs[:60], np.full((5, 1), level))
        for found in (tube, tube.joint, tube.envelope):
            refused = level == 50 and "assume" not in setting
            assert (
                (found.guarantee == "none") == ("data.assume_linear=true" in found.note) == refused
            )


@pytest.mark.parametrize("stride", [1, 3, 10])
def test_recalibration_refuses_the_fitting_windows_every_time(short, steady, rng, stride, tmp_path):
    short.recalibrate(driven(rng, 100, 10)).save(tmp_path)
    for predictor in (short, zonoreach.load(tmp_path)):
        with pytest.raises(InputError, match="trained on"):
            predictor.recalibrate(steady[:1000].windows(10)[::stride])


@pytest.mark.slow
def test_new_windows_must_share_a_model_with_the_fitting_windows(learn, short, steady, rng):
    linear, _ = learn(steady.inputs, steady.outputs, "order=5", "envelope.lag=1")
    alike = driven(rng, 100, 10)
    changed = respond(rng.uniform(0, 100, (100, 10, 1)), np.full((100, 10, 1), 1.5))
    for predictor, cause in ((linear, "contradict"), (short, "bound is false")):
        renewed = predictor.recalibrate(alike)
        assert not renewed.envelope.status.objection
        assert cause in renewed.recalibrate(changed).envelope.status.objection


def misses(monitor, log):
    found = (monitor.update(*row) for row in zip(log.outputs, log.inputs, strict=True))
    return np.array([seen.missed for seen in found if seen is not None and len(seen.missed) == 5])


def test_work_after_a_rest_is_covered(short, rng):
    inputs, noise = rng.uniform(0, 100, (940, 1)), rng.normal(0, 0.1, (940, 1))
    inputs[:900], noise[:900] = 50, 0
    assert misses(Monitor(short), respond(inputs, noise))[-40:].mean() < 0.2


@pytest.mark.slow
def test_a_steady_monitor_misses_delta_of_the_steps_and_of_the_runs(short, rng):
    monitor, log = Monitor(short), driven(rng, 2000)
    assert 0.04 < misses(monitor, log).mean() < 0.06
    assert 0.035 < monitor.runs_missed / monitor.runs_seen < 0.065
    tube = monitor.predict(log.inputs[:5])
    verdict = tube.check(Limits.box(tube.joint.lower.min(), tube.joint.upper.max() + 1e-9))
    assert (verdict.guarantee, verdict.scope, verdict.risk) == ("long_run", "plan", None)
    assert "share of runs" in tube.joint.note


def rescored(predictor, value):
    old = predictor.evidence.calibration
    calibration = Calibration(old.rule, old.floor, np.full_like(old.scores, value))
    return replace(predictor, evidence=replace(predictor.evidence, calibration=calibration))


def test_a_threshold_of_zero_grows(short, rng):
    monitor = Monitor(rescored(short, 0))
    assert misses(monitor, driven(rng, 200))[60:].mean() < 0.15
    assert monitor.runs_missed < 0.5 * monitor.runs_seen


def test_an_exploded_set_says_why(short, steady):
    query = Query.measured(steady[2500:2510], 5)
    assert "range of the data" not in short(query).note + short(query).envelope.note
    assert "because calibration has widened" in rescored(short, 1e6)(query).note


@pytest.mark.slow
def test_an_experiment_with_held_inputs_covers_them(tmp_path, plant, experiment, rng):
    runs, coverage = replace(experiment, draw="corner").run(plant, 4000, 10, rng), {}
    for draw in ("fresh", "corner"):
        settings = [f"data.input_draw={draw}", "data.calibration_runs=1000", "order=5"]
        folder = f"hydra.run.dir={tmp_path / draw}"
        assert main(["train", "experiment=smoke", *settings, folder]) == 0
        predictor = zonoreach.load(tmp_path / draw)
        tube = predictor(predictor.evidence.query)
        coverage[draw] = tube.sets.contains(runs.outputs[:, 5:]).mean(axis=0).min()
    assert coverage["fresh"] < 0.85 and coverage["corner"] > 0.925
