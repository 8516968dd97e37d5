from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Limits, Zonotope

STORED = Path(__file__).parents[2] / "stored"


def within(center, radius, rng, count=400):
    factors = rng.uniform(-1, 1, (count, *center.shape))
    factors[::2] = np.sign(factors[::2])
    factors[0], factors[1] = 1, -1
    return center + radius * factors


def assert_snug(tube, each, most=1.3):
    for ranged, points in ((tube, each), (tube.joint, each.joint)):
        lower, upper = points.lower.min(axis=0), points.upper.max(axis=0)
        assert (ranged.lower <= lower).all() and (upper <= ranged.upper).all()
        assert (ranged.upper - ranged.lower).sum() <= most * (upper - lower).sum()


@pytest.mark.parametrize("radius", [1e-9, 0.01, 0.1])
def test_a_range_holds_the_tube_of_every_plan_in_it_and_little_more(lag, radius, rng):
    plan = np.full((5, 1), 0.85)
    tube = lag.predictor.predict(*lag.history, Zonotope.box(plan, radius))
    each = lag.predictor.predict(*lag.history, within(plan, radius, rng))
    assert_snug(tube, each, 1.02 if radius < 1e-6 else 1.3)
    assert tube.guarantee == "approximate" and "search" not in tube.note
    assert (tube.envelope.upper >= each.envelope.upper - 1e-12).all()
    assert (tube.envelope.lower <= each.envelope.lower + 1e-12).all()


def test_a_range_is_not_inside_where_its_middle_breaks_the_limit(squared, rng):
    plan = np.full((5, 1), 0.95)
    truth = squared.plant.follow(squared.start, plan[:, 0], 1000, rng)[0]
    tube = squared.predictor.predict(*squared.history, Zonotope.box(plan, 0.001))
    assert tube.sets[:, None].contains(truth).mean() > 0.9
    assert not tube.check(Limits.box([-np.inf], [np.median(truth[-1])]))


def test_ranges_in_the_history_go_through_the_model_too(squared, rng):
    outputs, inputs, plan = squared.outputs[-3:], squared.inputs[-3:], np.full((5, 1), 0.6)
    tube = squared.predictor.predict(Zonotope.box(outputs, 0.01), Zonotope.box(inputs, 0.02), plan)
    each = squared.predictor.predict(within(outputs, 0.01, rng), within(inputs, 0.02, rng), plan)
    assert_snug(tube, each)


@pytest.mark.parametrize("name", ["format1/nonlinear", "format2/nonlinear"])
def test_a_networks_ranges_are_searched_and_say_so(name, rng):
    predictor, then = zonoreach.load(STORED / name), np.load(STORED / name / "answer.npz")
    outputs, inputs, plan = (
        then[part].reshape(-1, *then[part].shape[-2:])[0] for part in ("outputs", "inputs", "plan")
    )
    radius = 0.03 * np.ptp(predictor.evidence.domain.ends[:, -1])
    tube = predictor.predict(outputs, inputs, Zonotope.box(plan, radius))
    assert_snug(tube, predictor.predict(outputs, inputs, within(plan, radius, rng)))
    assert tube.guarantee == "approximate" and "search" in tube.note


def test_a_batch_of_ranges_is_its_queries_one_by_one(squared):
    plans = Zonotope.box(np.array([0.3, 0.8])[:, None, None] * np.ones((5, 1)), 0.02)
    batch = squared.predictor.predict(*squared.history, plans)
    one = squared.predictor.predict(*squared.history, plans[1])
    for found, expected in ((batch, one), (batch.joint, one.joint), (batch.envelope, one.envelope)):
        np.testing.assert_allclose(found.upper[1], expected.upper)


@pytest.mark.parametrize("steps", [3, 5, 40])
def test_an_offset_holds_the_plan_shifted_by_any_one_amount(lag, steps):
    plan = np.linspace(0.3, 0.7, steps)[:, None]
    tube = lag.predictor.predict(*lag.history, plan, offset=0.05)
    each = lag.predictor.predict(*lag.history, plan + np.linspace(-0.05, 0.05, 5)[:, None, None])
    assert_snug(tube, each)
    assert tube.guarantee == "approximate"


@pytest.fixture(scope="module")
def room(learn):
    """The weather only ever moves slowly, and the room feels its change as well as its level."""
    rng, time = np.random.default_rng(0), np.arange(3000)
    weather = sum(np.sin(time / period + rng.uniform(0, 6)) for period in (23, 41, 97, 211))
    heater, temperature = np.repeat(rng.uniform(0, 1, 600), 5), np.zeros(3000)
    for k in range(1, 2999):
        pushed = heater[k] + weather[k] + 5 * (weather[k] - weather[k - 1])
        temperature[k + 1] = 0.9 * temperature[k] + 0.1 * pushed + 0.01 * rng.normal()
    inputs, outputs = np.column_stack([heater, weather]), temperature[:, None]
    predictor, _ = learn(inputs[:2500], outputs[:2500], "order=4", "horizon=8")
    return predictor, outputs[:2700], inputs[:2700], inputs[2700:2708]


def test_a_range_that_the_log_never_showed_names_its_input(room):
    predictor, outputs, inputs, plan = room
    assert predictor.predict(outputs, inputs, Zonotope.box(plan, [0.05, 0])).guarantee != "none"
    tube = predictor.predict(outputs, inputs, Zonotope.box(plan, [0.05, 0.3]))
    assert tube.guarantee == "none" and f'"{predictor.layout.inputs[1]}"' in tube.note
    assert f'"{predictor.layout.inputs[0]}"' not in tube.note


def test_an_offset_goes_by_name_and_is_narrower_than_a_free_range(room):
    predictor, outputs, inputs, plan = room
    named = predictor.predict(outputs, inputs, plan, offset={predictor.layout.inputs[1]: 0.3})
    placed = predictor.predict(outputs, inputs, plan, offset=[0, 0.3])
    free = predictor.predict(outputs, inputs, Zonotope.box(plan, [0, 0.3]))
    np.testing.assert_array_equal(named.upper, placed.upper)
    assert (named.upper <= free.upper + 1e-9).all()


@pytest.mark.parametrize("offset", [-1, [1, 2], "much", {"nobody": 1, "else": 2}, np.inf])
def test_a_bad_offset_is_refused(straight, offset):
    with pytest.raises(InputError, match="offset"):
        straight.predictor.predict(*straight.history, np.ones((5, 1)), offset=offset)


def test_an_ensemble_has_no_offset(straight):
    with pytest.raises(InputError, match="query=measured"):
        replace(straight.predictor, measured=False).predict(
            *straight.history, np.ones((5, 1)), offset=1
        )
