import pickle

import numpy as np
import pandas as pd
import pytest

from zonoreach import InputError, Limits, Monitor, Runs
from zonoreach.data.runs import Windows
from zonoreach.evaluation.tally import evaluate_adaptive

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def feed(monitor, log):
    found = (monitor.update(*row) for row in zip(log.outputs, log.inputs, strict=True))
    return [observation for observation in found if observation is not None]


@pytest.fixture
def predictor(rig):
    return rig("heater").predictor


@pytest.fixture
def log(rig):
    return Runs(rig("heater").inputs, rig("heater").outputs)


@pytest.mark.parametrize("name", ["heater", "instant", "curved", "network"])
def test_row_by_row_gives_the_misses_that_were_evaluated(rig, stored, rng, name):
    if name == "network":
        predictor, log = stored("nonlinear"), Runs(*rng.uniform(-1, 1, (2, 100, 1)))
    else:
        _, predictor, outputs, inputs = rig(name)
        log = Runs(inputs, outputs + rng.normal(0, 0.01 * outputs.std(), outputs.shape))[:200]
    steps, method = predictor.horizon, predictor.transformer_tube
    windows = Windows([log], predictor.order + steps)
    tally, _ = evaluate_adaptive(method, windows, predictor.order, predictor.delta)
    seen = feed(Monitor(predictor), log)
    missed = [[seen[w + k].missed[k] for k in range(steps)] for w in range(len(tally.held))]
    assert np.any(missed) and not np.all(missed)
    np.testing.assert_array_equal(missed, ~tally.held)


def test_a_predicted_tube_is_the_one_that_is_later_judged(predictor, log):
    monitor = Monitor(predictor)
    feed(monitor, log[1100:1200])
    tube = monitor.predict(log.inputs[1200:1205])
    assert tube.guarantee == "long_run"
    for step, seen in enumerate(feed(monitor, log[1200:1205])):
        np.testing.assert_allclose(seen.tube.upper[step], tube.upper[step], rtol=1e-6)
    assert monitor.predict(np.full((5, 2), 500)).guarantee == "none"


def test_its_state_does_not_grow(predictor, log):
    monitor, sizes = Monitor(predictor), []
    for part in (log[:300], log[300:600]):
        feed(monitor, part)
        sizes.append(len(pickle.dumps(vars(monitor) | {"predictor": None})))
    assert sizes[1] < sizes[0] + 32  # counters may take more bytes, but not those of one row


def test_an_output_outside_the_envelope_takes_its_guarantee(predictor, log):
    monitor, plan = Monitor(predictor), log.inputs[1200:1205]
    feed(monitor, log[1100:1200])
    assert monitor.predict(plan).envelope.guarantee == "deterministic"
    assert monitor.update([1e308, 30], plan[0]).missed.all()
    monitor.restart()
    feed(monitor, log[1190:1200])
    assert monitor.predict(plan).envelope.guarantee == "none"
    assert not predictor.envelope.status.objection


@pytest.mark.parametrize("outputs", [[np.nan, 30], [30]])
def test_a_refused_row_is_a_gap(predictor, log, outputs):
    monitor = Monitor(predictor)
    feed(monitor, log[:10])
    with pytest.raises(InputError):
        monitor.update(outputs, [50, 50])
    with pytest.raises(InputError, match="has 0 rows"):
        monitor.predict(log.inputs[:5])
    assert len(feed(monitor, log[11:20])) == 4


def test_rows_and_plans_go_by_name(predictor, log):
    frame = pd.DataFrame(np.hstack([log.outputs, log.inputs]), columns=predictor.names)
    frame, plain, named = frame.iloc[:, ::-1], Monitor(predictor), Monitor(predictor)
    feed(plain, log[:10])
    for _, row in frame[:10].iterrows():
        named.update(row, row.to_dict())
    expected = plain.predict(log.inputs[10:15])
    np.testing.assert_array_equal(named.predict(frame[10:15]).upper, expected.upper)
    assert expected.check(Limits.box(None, {"T2": expected.joint.upper[:, 1].max() + 0.1}))


def test_a_short_plan_gives_the_first_steps_and_a_long_one_is_refused(predictor, log):
    monitor = Monitor(predictor)
    feed(monitor, log[:50])
    full, short = (monitor.predict(log.inputs[50:end]) for end in (55, 53))
    assert short.guarantee == "long_run"
    for part in (lambda tube: tube, lambda tube: tube.joint, lambda tube: tube.envelope):
        np.testing.assert_allclose(part(short).upper, part(full).upper[:3])
    with pytest.raises(InputError, match="first 5 rows, or train with horizon=6"):
        monitor.predict(log.inputs[50:56])


def test_its_tubes_are_open_at_the_end_of_a_sensor(rig, drive):
    plant, predictor, *_ = rig("clipped")
    monitor, inputs = Monitor(predictor), np.ones((15, 1))  # the plant is then near 0.95
    seen = feed(monitor, Runs(inputs, drive(plant, inputs)[0]))[-1]
    for tube in (seen.tube, monitor.predict(inputs[:8]), monitor.predict(inputs[:3]).joint):
        assert not tube.check(Limits.box(None, 0.9)) and tube.check(Limits.box(0, None))


def test_an_update_rolls_the_model_out_once(rig, monkeypatch):
    _, predictor, outputs, inputs = rig("curved")
    model, calls = type(predictor.model), []
    sets = model.sets
    monkeypatch.setattr(model, "sets", lambda *given: calls.append(1) or sets(*given))
    monitor = Monitor(predictor)
    assert len(feed(monitor, Runs(inputs, outputs)[:10])) == len(calls)
    assert not monitor.predictor.envelope.status.objection


def test_arguments_of_a_wrong_type_are_refused(predictor):
    for arguments in (["folder"], [predictor, "fast"], [predictor, None]):
        with pytest.raises(InputError):
            Monitor(*arguments)
    for outputs in ("warm", object(), [1j, 2], np.array([1j, 2]), [10**400, 2]):
        with pytest.raises(InputError, match="real numbers"):
            Monitor(predictor).update(outputs, [50, 50])
