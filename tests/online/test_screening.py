"""Readings that fail, against plants whose true outputs are known."""

import numpy as np
import pytest

from zonoreach import InputError, Limits, Monitor, SafetyFilter, nearest_plan

BELOW = Limits.box(None, 0.4)
FAULT = 40  # the row from which a sensor fails


def reading(value, rows=1):
    """A sensor whose first output reads `value` for some rows."""

    def sensor(row, outputs):
        if FAULT <= row < FAULT + rows:
            outputs[0] = value
        return outputs

    return sensor


@pytest.mark.parametrize(("value", "rows"), [(0, 1), (-9999, 1), (85, 1), (0, 8), (-9999, 8)])
def test_a_failed_reading_heats_no_more_than_a_missing_one(rig, drive, value, rows):
    plant, predictor, *_ = rig("heater")

    def run(value):
        guard = SafetyFilter(predictor, Limits.box(None, {"T1": 44}))
        return drive(plant, [[100, 40]] * 65, guard, sensor=reading(value, rows))

    (outputs, steps), blind = run(value), run(np.nan)[0]
    assert 43 < outputs[FAULT:, 0].max() < blind[FAULT:, 0].max() + 0.05 < 44.5
    for step in steps[FAULT : FAULT + rows]:
        assert step.guarantee == "none" and f'"T1" read {value}, which is taken as' in step.note
    assert any(step.feasible for step in steps[-5:])


def test_a_jump_that_persists_is_believed(rig, drive):
    plant, predictor, *_ = rig("bounded")

    def shifted(row, outputs):
        return outputs + 0.3 * (row >= FAULT)

    guard = SafetyFilter(predictor, BELOW, require="both")
    outputs, steps = drive(plant, [[1]] * 60, guard, sensor=shifted)
    dropped = [row for row, step in enumerate(steps) if "failed reading" in step.note]
    assert dropped == [FAULT, FAULT + 1] and steps[FAULT + 2].input < -0.5
    assert outputs[-10:].mean() + 0.3 < 0.5  # unbelieved, the readings would stay at 0.7
    assert all("left the envelope" in step.note for step in steps[FAULT + 2 :])


def test_one_failed_reading_is_a_miss_but_leaves_the_envelope_its_guarantee(rig, drive):
    plant, predictor, *_ = rig("bounded")
    guard = SafetyFilter(predictor, BELOW, require="envelope")
    outputs, steps = drive(plant, [[1]] * 45, guard, sensor=reading(-9999))
    assert steps[FAULT + 1].guarantee == "deterministic" and outputs.max() < 0.42
    guard = SafetyFilter(predictor, BELOW)
    drive(plant, [[0]] * 3, guard)
    before = guard.factor
    guard.step([-9999], [0])
    assert guard.factor > before


def test_a_failed_reading_does_not_start_a_history(rig):
    _, predictor, outputs, inputs = rig("heater")
    guard = SafetyFilter(predictor, Limits.box(None, [99, 99]))
    assert "failed reading" in guard.step([-9999, 30], [50, 50]).note
    logged = outputs[:100].copy()
    logged[-2, 0] = -9999
    guard.restart(logged, inputs[:100])
    step = guard.step(outputs[100], inputs[100])
    assert "missing" in step.note and step.tube.center[0] == pytest.approx(outputs[101], abs=2)


def test_a_value_of_data_missing_is_never_believed(rig, drive):
    plant, predictor, *_ = rig("coded")
    guard = SafetyFilter(predictor, BELOW)
    outputs, steps = drive(plant, [[1]] * 55, guard, sensor=reading(0.35, 10))
    assert all("data.missing" in step.note for step in steps[FAULT : FAULT + 10])
    assert outputs[10:].max() < 0.43 and steps[-1].feasible
    monitor = Monitor(predictor)
    assert [monitor.update([y], [0]) is None for y in (0, 0, 0.01, 0.35)] == [1, 1, 0, 1]
    with pytest.raises(InputError, match="has 0 rows"):
        monitor.predict([[0]])


def answers(predictor, outputs, inputs):
    """What the monitor, the planner and the filter claim after this history."""
    wide, plan = Limits.box(-0.9, 0.9), np.tile(inputs[-1], (8, 1))
    monitor, guard = Monitor(predictor), SafetyFilter(predictor, wide)
    for row in zip(outputs, inputs, strict=True):
        monitor.update(*row)
    guard.restart(outputs[:-5], inputs[:-5])
    for row in range(-5, 0):
        step = guard.step(outputs[row], plan, applied=inputs[row - 1])
    tube, found = monitor.predict(plan), nearest_plan(predictor, outputs, inputs, plan, wide)
    return [
        (tube.check(wide).inside, tube.note),
        (found.feasible, found.cause),
        (step.feasible, step.note),
    ]


@pytest.mark.parametrize("name", ["late", "coarse"])
def test_a_frozen_sensor_takes_every_guarantee(rig, drive, name):
    plant, predictor, *_ = rig(name)
    inputs = np.repeat([[0.0], [0.95]], [20, 100], axis=0)
    outputs = drive(plant, inputs)[0]
    assert outputs[-1] > 0.85
    outputs[20:] = outputs[19]
    for inside, note in answers(predictor, outputs, inputs):
        assert not inside and "seems frozen" in note


def test_the_filter_does_not_steer_by_a_frozen_reading(learn, simulate, rng):
    levels = rng.uniform(0, 1, 100).repeat(15)
    log = simulate(lambda y, u: 0.9 * y + 0.1 * u, lambda y, row: levels[row], 1500, 0.004)
    guard = SafetyFilter(learn(*log, "order=2")[0], Limits.box(None, [0.7]), bounds=([0], [1]))
    truth = [0.4]
    for row in range(60):
        step = guard.step([truth[min(row, 10)]], [0.4 if row < 12 else 0.95])
        truth.append(0.9 * truth[-1] + 0.1 * step.input[0] + rng.uniform(-0.004, 0.004))
    assert max(truth) < 0.75 and not step.feasible


def test_a_frozen_sensor_that_drops_samples_is_still_frozen(rig):
    guard = SafetyFilter(rig("bounded").predictor, BELOW)
    steps = [guard.step([0.1] if row % 3 else None, [0.1]) for row in range(30)]
    assert not any(step.feasible for step in steps[15:]) and "frozen" in steps[-1].note


def test_a_coarse_sensor_on_a_plant_at_rest_is_no_fault(rig, drive):
    plant, predictor, *_ = rig("coarse")
    inputs = np.full((120, 1), 0.3)
    outputs = drive(plant, inputs)[0]
    assert predictor.sensors.repeated(outputs, 0)
    assert all(inside for inside, _ in answers(predictor, outputs, inputs))


@pytest.mark.parametrize("name", ["late", "coarse"])
def test_the_monitor_calls_a_sensor_frozen_when_predict_does(rig, drive, name):
    plant, predictor, *_ = rig(name)
    inputs = np.repeat([[0.0], [0.95]], [20, 100], axis=0)
    outputs, monitor, counts = drive(plant, inputs)[0], Monitor(predictor), set()
    outputs[20:] = outputs[19]
    for row in range(len(inputs)):
        seen = monitor.update(outputs[row], inputs[row])
        if row >= 10:
            note = predictor.predict(outputs[: row + 1], inputs[: row + 1], inputs[:1]).note
            assert (seen.tube.guarantee == "none") == ("seems frozen" in note)
            counts |= {(monitor.seen[0], monitor.factors[0])} if "frozen" in note else set()
    assert len(counts) == 1 and "seems frozen" in seen.tube.note
