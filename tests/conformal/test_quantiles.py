from fractions import Fraction
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest

from zonoreach.conformal import Rule
from zonoreach.conformal.intervals import clopper_pearson
from zonoreach.errors import InputError


@pytest.mark.parametrize("percent", [1, 5, 7, 10, 30, 45, 70])
def test_the_rank_is_the_least_that_covers(percent):
    rule = Rule(percent / 100)
    for count in range(rule.needed, 1000):
        rank = rule.rank(count)
        assert 1 <= rank <= count
        assert 100 * (rank - 1) < (100 - percent) * (count + 1) <= 100 * rank


@pytest.mark.parametrize(("delta", "confidence"), [("0.05", "0.95"), ("0.2", "0.99")])
@pytest.mark.parametrize("count", [59, 60, 93, 200])
def test_the_pac_rank_is_the_least_that_is_confident(delta, confidence, count):
    miss = Fraction(delta)
    terms = [comb(count, k) * (1 - miss) ** k * miss ** (count - k) for k in range(count + 1)]
    rank = Rule(float(delta), "pac", float(confidence)).rank(count)
    assert sum(terms[: rank - 1]) < Fraction(confidence) <= sum(terms[:rank])


@pytest.mark.parametrize(
    ("rule", "needed"),
    [(Rule(), 19), (Rule(0.001), 999), (Rule(0.03, "joint"), 33), (Rule(mode="pac"), 59)],
)
def test_too_few_scores_are_refused_with_the_number_needed(rule, needed):
    assert rule.rank(needed) == needed
    with pytest.raises(InputError, match=f"at least {needed} calibration runs"):
        rule.rank(needed - 1)


@pytest.mark.parametrize("mode", ["per_step", "joint"])
def test_leaving_each_run_out_covers_exactly_the_rank(rng, mode):
    scores, rule = rng.exponential(size=(48, 3)) * [1, 2, 3], Rule(0.1, mode)
    held = np.array([scores[i] <= rule.thresholds(np.delete(scores, i, 0)) for i in range(48)])
    assert_array_equal(held.all(axis=1).sum() if mode == "joint" else held.sum(axis=0), 44)


def test_a_nan_score_counts_as_a_miss():
    scores = np.arange(19.0)[:, None]
    scores[3] = np.nan
    assert Rule().thresholds(scores) == np.inf


@pytest.mark.parametrize(
    "setting",
    [{"delta": 0}, {"delta": np.nan}, {"confidence": 1}, {"mode": "all"}, {"score": "size"}],
)
def test_impossible_rules_are_refused(setting):
    with pytest.raises(InputError):
        Rule(**setting)


@pytest.mark.parametrize("hits", [0, 1, 37, 50])
def test_the_interval_is_the_exact_binomial_one(hits):
    assert_allclose(clopper_pearson(hits / 50, 50), binomtest(hits, 50).proportion_ci(), atol=1e-9)
