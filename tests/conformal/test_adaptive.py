import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zonoreach.conformal import AdaptiveScale, Rule
from zonoreach.errors import InputError

TIME = np.linspace(0, 1, 4000)[:, None]
DRIFTS = {
    "growing": 1 + 9 * TIME,
    "jumping": np.where(TIME < 0.5, 1.0, 30.0),
    "swinging": np.exp(1 + 2 * np.sin(30 * TIME)),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_adaptation_restores_the_coverage_that_drift_takes(rng, drift):
    threshold = Rule().thresholds(np.abs(rng.normal(size=(500, 4))))
    scores = np.abs(rng.normal(size=(4000, 4))) * DRIFTS[drift] / threshold
    assert (scores <= 1).mean() < 0.7
    assert_allclose((scores <= AdaptiveScale(4, 0.05).replay(scores)).mean(0), 0.95, atol=0.015)


@pytest.mark.parametrize("quiet", [0, 2500])
def test_the_miss_rate_obeys_its_bound_whatever_the_data(rng, quiet):
    scores = rng.pareto(1, (3000, 6)) * np.repeat(rng.choice([0.01, 100], 30), 100)[:, None]
    scores[:quiet] = 0
    tracker = AdaptiveScale(6, 0.05, rate=0.2)
    excess = (scores > tracker.replay(scores)).mean(axis=0) - 0.05
    assert (excess <= np.log(tracker.factors) / (0.2 * 3000) + 1e-12).all()
    assert (np.log(tracker.factors) <= np.log(scores.max()) + 0.2 * np.arange(1, 7)).all()


def test_an_outcome_acts_only_once_it_has_happened():
    scores = np.zeros((20, 4))
    calm = AdaptiveScale(4, 0.05).replay(scores)
    scores[5] = 100
    changed = AdaptiveScale(4, 0.05).replay(scores) != calm
    assert_array_equal(changed.argmax(axis=0), [6, 7, 8, 9])


def test_a_long_calm_leaves_the_sets_near_their_size():
    tracker = AdaptiveScale(1, 0.05)
    tracker.replay(np.zeros((3000, 1)))
    assert_allclose(tracker.factors, 0.85)


@pytest.mark.parametrize("score", [np.inf, np.nan])
def test_hopeless_scores_end_in_the_whole_space_and_the_tracker_recovers(score):
    tracker = AdaptiveScale(1, 0.05, rate=1)
    assert np.isinf(tracker.replay(np.full((600, 1), score))).any()
    assert np.isfinite(tracker.replay(np.ones((50, 1)))[-1])


@pytest.mark.parametrize(("delta", "rate"), [(0, 0.1), (1, 0.1), (0.05, 0), (0.05, 2)])
def test_impossible_settings_are_refused(delta, rate):
    with pytest.raises(InputError):
        AdaptiveScale(1, delta, rate)


def test_a_glitch_is_no_reason_to_jump_but_lasting_misses_are():
    scores = np.full((40, 1), 0.5)
    scores[5:10], scores[20:] = 1e6, 1e3
    factors = AdaptiveScale(1, 0.05).replay(scores)[:, 0]
    assert factors[:30].max() < 5
    assert_allclose(factors[30], 1e3)
