import pickle

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Monitor
from zonoreach.data.runs import Windows
from zonoreach.evaluation.tally import evaluate_adaptive

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def feed(monitor, log):
    found = (monitor.update(*row) for row in zip(log.outputs, log.inputs, strict=True))
    return [observation for observation in found if observation is not None]


@pytest.fixture(params=["outcomes", "feedthrough", "labels"])
def any_predictor(request, fit, with_network, rig):
    if request.param == "labels":
        return zonoreach.load(fit(rig, "objective=labels"))
    if request.param == "feedthrough":
        return with_network(fit(rig, "feedthrough=true", "data.loop=open"))
    return request.getfixturevalue("predictor")


def test_row_by_row_gives_the_misses_that_were_evaluated(any_predictor, later):
    log, method = later[:200], any_predictor.transformer_tube
    tally, _ = evaluate_adaptive(method, Windows([log], 10), 5, any_predictor.delta)
    seen = feed(Monitor(any_predictor), log)
    missed = [[seen[w + step].missed[step] for step in range(5)] for w in range(len(tally.held))]
    assert np.any(missed)
    np.testing.assert_array_equal(missed, ~tally.held)


def test_a_predicted_tube_is_the_one_that_is_later_judged(predictor, rig):
    monitor = Monitor(predictor)
    feed(monitor, rig[1100:1200])
    tube = monitor.predict(rig.inputs[1200:1205])
    assert tube.guarantee == "long_run"
    for step, seen in enumerate(feed(monitor, rig[1200:1205])):
        np.testing.assert_allclose(seen.tube.upper[step], tube.upper[step], rtol=1e-6)
    assert monitor.predict(np.full((5, 2), 500)).guarantee == "none"


def test_its_state_does_not_grow(predictor, rig):
    monitor, sizes = Monitor(predictor), []
    for part in (rig[:20], rig[20:500]):
        feed(monitor, part)
        sizes.append(len(pickle.dumps(vars(monitor) | {"predictor": None})))
    assert sizes[1] < sizes[0] + 32  # counters may take more bytes, but not those of one row


def test_an_output_outside_the_envelope_takes_its_guarantee(predictor, rig):
    monitor, plan = Monitor(predictor), rig.inputs[1200:1205]
    feed(monitor, rig[1100:1200])
    assert monitor.predict(plan).envelope.guarantee == "deterministic"
    assert monitor.update([1e308, 30], plan[0]).missed.all()
    monitor.restart()
    feed(monitor, rig[1190:1200])
    assert monitor.predict(plan).envelope.guarantee == "none"
    assert not predictor.envelope.status.objection


@pytest.mark.parametrize("outputs", [[np.nan, 30], [30]])
def test_a_refused_row_is_a_gap(predictor, rig, outputs):
    monitor = Monitor(predictor)
    feed(monitor, rig[:10])
    with pytest.raises(InputError):
        monitor.update(outputs, [50, 50])
    with pytest.raises(InputError, match="has 0 rows"):
        monitor.predict(rig.inputs[:5])
    assert len(feed(monitor, rig[11:20])) == 4
