import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.scores import SCORES, ScaleScore
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize(("dim", "count"), [(1, 2), (2, 0), (2, 1), (2, 4), (3, 2), (6, 6)])
def test_a_score_is_the_least_threshold_that_holds_the_outcome(rng, name, dim, count):
    sets = Zonotope(rng.normal(size=(10, dim)), 0.1 * rng.normal(size=(10, dim, count)))
    outcomes, score = (
        sets.center + 2 + rng.uniform(size=(10, dim)),
        SCORES[name](np.full(dim, 0.01)),
    )
    scores = score(sets, outcomes)
    assert np.isfinite(scores).all()
    assert score.resize(sets, scores).contains(outcomes).all()
    assert not score.resize(sets, 0.9999 * scores).contains(outcomes).any()


def test_the_scale_score_ignores_units(rng):
    sets = Zonotope(rng.normal(size=(9, 2)), rng.normal(size=(9, 2, 3)))
    outcomes, unit = rng.normal(size=(9, 2)), np.array([1e-6, 1e6])
    converted = ScaleScore(0.01 * unit)(sets.map(np.diag(unit)), outcomes * unit)
    assert_allclose(converted, ScaleScore(np.full(2, 0.01))(sets, outcomes))


@pytest.mark.parametrize(("score", "radius"), [("scale", 0.95), ("inflation", 10)])
def test_only_the_scale_score_shrinks_a_set(rng, score, radius):
    sets, outcomes = Zonotope.box([[0.0]], 10), rng.uniform(-1, 1, (5000, 1, 1))
    calibration = Calibration.fit(Rule(score=score), np.zeros(1), sets, outcomes)
    assert_allclose(calibration.apply(sets).radius, radius, rtol=0.02)


def test_sets_that_no_factor_mends_become_the_whole_space(rng):
    sets = Zonotope.point(np.zeros((3, 2)))
    calibration = Calibration.fit(Rule(), np.zeros(2), sets, rng.normal(size=(30, 3, 2)))
    assert_array_equal(calibration.apply(sets).radius, np.inf)


def test_too_few_runs_are_refused():
    with pytest.raises(InputError, match="at least 19"):
        Calibration(Rule(), np.zeros(1), np.ones((18, 2)))


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("mode", ["per_step", "joint", "pac"])
def test_coverage_over_repeated_calibrations_follows_its_law(rng, mode, score):
    """Outcomes are uniform in a square, so each calibration's coverage is known exactly."""
    rule, sets, coverage = Rule(0.1, mode, 0.9, score), Zonotope.box(np.zeros((3, 2)), 0.5), []
    for _ in range(1000):
        calibration = Calibration.fit(rule, np.zeros(2), sets, rng.uniform(-1, 1, (59, 3, 2)))
        shares = calibration.apply(sets).radius.prod(axis=1)
        coverage.append(shares.prod() if mode == "joint" else shares[0])
    rank = 57 if mode == "pac" else 54
    assert stats.kstest(coverage, stats.beta(rank, 60 - rank).cdf).pvalue > 1e-3
    if mode == "pac":
        assert 0.9 <= np.mean(np.array(coverage) >= 0.9) <= 0.98
    else:
        assert np.mean(coverage) == pytest.approx(0.9, abs=0.005)


@pytest.mark.slow
def test_the_coverage_study_agrees_with_the_theory(study, capsys):
    assert study("coverage").main(["--size", "0.03"]) == 0
    assert capsys.readouterr().out.count("| `") == 6
