import json

import numpy as np
import pytest

import zonoreach
from zonoreach import Limits, Runs, Zonotope
from zonoreach.reach import Query

pytestmark = pytest.mark.slow

UNITS = np.array([1.0, 1000.0])


def twins(rows, seed):
    """Two sensors in unlike units that share a disturbance, each with a tenth of it as noise."""
    rng = np.random.default_rng(seed)
    inputs, outputs = rng.uniform(-1, 1, (rows, 1)), np.zeros((rows, 2))
    for k in range(rows - 1):
        outputs[k + 1] = 0.7 * outputs[k] + np.array([1, 0.6]) * inputs[k] + rng.uniform(-0.1, 0.1)
    return Runs(inputs, (outputs + rng.uniform(-0.01, 0.01, outputs.shape)) * UNITS)


@pytest.fixture(scope="module")
def folders(fit):
    return [fit(twins(3000, 0), f"shape={shape}") for shape in ("box", "zonotope")]


@pytest.fixture(scope="module")
def slanted(folders):
    return zonoreach.load(folders[1])


@pytest.fixture(scope="module")
def windows():
    return twins(3000, 1).windows(10)


def test_both_tubes_shed_most_of_the_box_at_the_same_coverage(folders, slanted, windows):
    query, outcomes = Query.measured(windows, 5), windows.outputs[:, 5:]
    box, tube = zonoreach.load(folders[0])(query), slanted(query)
    for sets in (tube.sets, slanted.linear_tube(query).sets):
        assert sets.volume().mean() < 0.3 * box.sets.volume().mean()
        assert sets.contains(outcomes).mean() == pytest.approx(0.95, abs=0.02)
    assert tube.joint.sets.contains(outcomes).all(axis=1).mean() == pytest.approx(0.95, abs=0.025)
    assert tube.envelope.sets.volume().mean() < 0.4 * box.envelope.sets.volume().mean()
    assert tube.envelope.sets.contains(outcomes).all()


def test_a_limit_on_the_difference_is_shown_inside_by_slanted_sets_alone(folders, slanted, rng):
    limits, idle = Limits([[1, -1e-3], [-1, 1e-3]], [0.2, 0.2]), np.zeros((5, 1))
    rest = rng.uniform(-0.005, 0.005, (5, 2)) * UNITS  # equal readings would be a frozen sensor
    box, tube = (p.predict(rest, idle, idle) for p in (zonoreach.load(folders[0]), slanted))
    assert tube.check(limits) and tube.envelope.check(limits)
    assert not box.check(limits) and not box.envelope.check(limits)


@pytest.mark.parametrize("mode", ["joint", "pac"])
def test_recalibration_keeps_the_slant(slanted, windows, mode):
    query = Query.measured(windows[1500:], 5)
    for data in (None, windows[:1400]):
        sets = slanted.recalibrate(data, mode=mode, delta=0.1).transformer_tube(query).sets
        held = sets.contains(windows.outputs[1500:, 5:])
        assert (held.all(axis=1) if mode == "joint" else held).mean() == pytest.approx(
            0.91, abs=0.035
        )
        assert (sets.volume() < 0.3 * sets.interval_hull().volume()).all()


def test_a_ranged_plan_holds_the_tubes_of_the_plans_in_it(slanted, windows):
    past = windows.outputs[0, :5], windows.inputs[0, :5]
    ranged = slanted.predict(*past, Zonotope.box(np.zeros((5, 1)), 0.1))
    query = Query.of(*past, np.full((5, 1), 0.1), slanted.dimensions)
    # An envelope is a zonotope around the polygon that is proved, and may pass that by a sliver.
    for wide, one in (
        (ranged, slanted(query).sets[4]),
        (ranged.envelope, slanted.envelope_tube(query).sets[4].scaled(0.97)),
    ):
        assert wide.sets[4].contains(one.vertices()).all()
        assert wide.sets[4].volume() < 0.6 * wide.sets[4].interval_hull().volume()


def test_a_monitor_notices_sensors_that_part_within_the_hull(slanted):
    monitor, log = zonoreach.Monitor(slanted), twins(30, 2)
    for row in range(29):
        monitor.update(log.outputs[row], log.inputs[row])
    assert not monitor.predictor.envelope.status.objection
    center = monitor.predict(np.zeros((5, 1))).center[0]
    assert monitor.update(center + 0.06 * UNITS * [1, -1], [0]).missed[0]
    assert "left the envelope" in monitor.predictor.envelope.status.objection


def test_the_report_says_that_slanted_sets_would_pay(folders):
    box = json.loads((folders[0] / "metrics.json").read_text())
    (choice,) = (c for c in box["choices"] if c["what"] == "shape")
    assert "shape=zonotope would pay" in choice["evidence"]


def test_the_metrics_give_the_volume_of_every_method(folders):
    box, slanted = (json.loads((f / "metrics.json").read_text())["methods"] for f in folders)
    assert box["linear"]["volume"] == pytest.approx(np.prod(box["linear"]["width_per_output"], 1))
    for name in ("linear", "transformer", "transformer_adaptive", "envelope"):
        assert (np.array(slanted[name]["volume"]) < 0.5 * np.array(box[name]["volume"])).all()
