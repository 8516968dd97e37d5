from dataclasses import replace

import numpy as np
import pytest

from zonoreach.conformal import JointLevels, Rule


@pytest.mark.parametrize("make", [JointLevels.of_runs, JointLevels.of_steps])
@pytest.mark.parametrize("mode", ["per_step", "joint", "pac"])
def test_the_risk_is_the_least_delta_that_fits(rng, make, mode):
    scores, rule = rng.exponential(size=(500, 3)), Rule(0.05, mode)
    for room in (3.5, 4.5, 5.5):

        def fits(thresholds, room=room):
            return (thresholds <= room).all()

        risk = make(rule, scores).risk(fits)
        assert fits(make(replace(rule, delta=risk * 1.0001), scores).thresholds)
        assert not fits(make(replace(rule, delta=risk * 0.9999), scores).thresholds)


def test_the_risk_runs_from_one_over_n_plus_one_to_one(rng):
    levels = JointLevels.of_runs(Rule(), rng.exponential(size=(99, 3)))
    assert (levels.risk(lambda _: True), levels.risk(lambda _: False)) == (0.01, 1)


@pytest.mark.parametrize(
    ("make", "least"), [(JointLevels.of_runs, 0.09), (JointLevels.of_steps, 0.08)]
)
def test_whole_runs_are_missed_at_delta(rng, make, least):
    thresholds = [make(Rule(0.1), rng.random((99, 5))).thresholds for _ in range(2000)]
    assert least < 1 - np.prod(thresholds, axis=1).mean() < 0.103


@pytest.mark.parametrize("make", [JointLevels.of_runs, JointLevels.of_steps])
def test_pac_covers_whole_runs_with_its_confidence(rng, make):
    rule = Rule(0.2, "pac", 0.9)
    coverage = [make(rule, rng.random((200, 4))).thresholds.prod() for _ in range(500)]
    assert np.mean(np.array(coverage) >= 0.8) > 0.87


def test_a_union_bound_with_too_few_runs_is_unbounded_and_says_so(rng):
    levels = JointLevels.of_steps(Rule(), rng.random((98, 5)))
    assert np.isinf(levels.thresholds).all()
    assert "needs 99 calibration runs" in levels.describe()
