from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Limits, Runs

STORED = Path(__file__).parents[2] / "stored"


def test_a_shorter_plan_is_the_start_of_the_trained_one(lag):
    plan = np.linspace(0.2, 0.8, 5)[:, None]
    whole, start = (lag.predictor.predict(*lag.history, own) for own in (plan, plan[:2]))
    np.testing.assert_allclose([start.lower, start.upper], [whole.lower[:2], whole.upper[:2]])
    np.testing.assert_allclose(start.envelope.upper, whole.envelope.upper[:2])
    assert (start.upper < start.joint.upper).all() and (
        start.joint.upper < whole.joint.upper[:2]
    ).all()


def test_a_longer_plan_keeps_its_calibrated_steps(lag):
    plan = np.linspace(0.2, 0.8, 30)[:, None]
    long, trained = (lag.predictor.predict(*lag.history, own) for own in (plan, plan[:5]))
    np.testing.assert_allclose([long.lower[:5], long.upper[:5]], [trained.lower, trained.upper])
    assert (long.joint.upper[:5] >= trained.joint.upper - 1e-12).all()
    assert np.isinf(long.envelope.upper[5:]).all() and long.envelope.guarantee == "none"


def test_a_long_plan_covers_the_true_plant_in_about_its_own_band(lag, rng):
    plan = np.repeat([0.2, 0.9, 0.5], 20)
    tube = lag.predictor.predict(*lag.history, plan[:, None])
    truth = lag.plant.follow(lag.start, plan, 2000, rng)[0]
    assert tube.guarantee == "approximate"
    assert 0.93 < tube.sets[:, None].contains(truth).mean() < 0.98
    # The log holds 40 such runs, so its 95% is known to about 4%.
    assert 0.87 < tube.joint.sets[:, None].contains(truth).all(axis=0).mean() < 0.999
    assert np.median(tube.sets.radius[:, 0] / (1.96 * truth[..., 0].std(axis=1))) < 1.3


def test_a_held_plan_of_a_thousand_steps_says_where_it_settles(squared, rng):
    tube = squared.predictor.predict(*squared.history, np.full((1000, 1), 0.7))
    truth = squared.plant.follow(squared.start, np.full(1000, 0.7), 300, rng)[0]
    assert tube.center[-1, 0] == pytest.approx(0.49, abs=0.005) and "settled" not in tube.note
    assert tube.joint.sets[:, None].contains(truth).all(axis=0).mean() > 0.9
    assert tube.check(Limits.box([0], [1])).risk > 0.3  # the log holds two such runs
    assert "not settled" in squared.predictor.predict(*squared.history, np.full((8, 1), 0.99)).note


def test_a_long_plan_that_leaves_the_log_late_loses_its_label(straight):
    tube = straight.predictor.predict(*straight.history, np.repeat([0.5, 3.0], [50, 2])[:, None])
    assert tube.guarantee == "none" and "reaches 3" in tube.note


def test_a_plan_past_the_limit_is_told_the_limit(straight):
    limit = straight.predictor.max_horizon
    assert 1000 <= limit < 2400
    with pytest.raises(InputError, match=f"long enough for {limit:,} steps"):
        straight.predictor.predict(*straight.history, np.ones((limit + 1, 1)))


def test_an_earlier_format_says_what_to_do():
    predictor, then = (
        zonoreach.load(STORED / "format2/log"),
        np.load(STORED / "format2/log/answer.npz"),
    )
    with pytest.raises(InputError, match="Train it on a log again"):
        predictor.predict(then["outputs"], then["inputs"], np.full((9, 2), 50.0))


def test_recalibration_reaches_past_the_horizon(straight, rng):
    inputs, outputs = type(straight.plant)(noise=0.03).record(800, rng)
    renewed = straight.predictor.recalibrate(Runs(inputs, outputs).windows(8))
    plan = np.full((40, 1), 0.5)
    old, new = (
        p.predict(*straight.history, plan).sets.radius[-1] for p in (straight.predictor, renewed)
    )
    assert new / old == pytest.approx(3, rel=0.25)
    assert renewed.max_horizon < 800


@pytest.mark.parametrize("how", [["data.split=time"], ["data.split=time", "data.loop=open"]])
def test_fixed_parts_answer_long_plans_too(straight, learn, how, rng):
    predictor, _ = learn(*straight.plant.record(2000, rng), "order=2", *how)
    plan = np.full(40, 0.6)
    tube = predictor.predict(*straight.history, plan[:, None])
    truth = straight.plant.follow(straight.start, plan, 1000, rng)[0]
    assert tube.guarantee == "approximate" and tube.sets[:, None].contains(truth).mean() > 0.9


def test_an_integrators_errors_outlast_a_short_log(learn, rng):
    inputs = np.repeat(rng.uniform(-1, 1, 200), 3)[:, None]
    outputs = np.cumsum(np.append(0, 0.1 * inputs[:-1]) + 0.02 * rng.normal(size=600))[:, None]
    predictor, _ = learn(inputs, outputs, "order=1")
    short, long = (predictor.predict(outputs, inputs, np.zeros((n, 1))) for n in (15, 390))
    assert short.guarantee == "approximate" and long.guarantee == "none"
