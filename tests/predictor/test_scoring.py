from types import SimpleNamespace

import numpy as np
import pytest

from zonoreach.conformal import Calibration, Rule
from zonoreach.predictor.scoring import newest_block_factors, width_at_coverage
from zonoreach.sets import Zonotope


def test_a_newest_block_that_is_missed_more_sets_the_width(rng):
    def thresholds(scores):
        return Calibration(Rule(0.05), np.ones(1), scores).thresholds

    steady = np.abs(rng.normal(size=(2000, 2)))
    steady[1600:] = steady[:400]
    drifting = steady * np.where(np.arange(2000) < 1600, 1, 3)[:, None]
    assert (newest_block_factors(steady, 0.05, 2000) == 1).all()
    assert (drifting[1600:] > thresholds(drifting)).mean() > 0.15
    widened = drifting * newest_block_factors(drifting, 0.05, 2000)
    assert (drifting[1600:] > thresholds(widened)).mean() <= 0.05


class Thin:
    """Its first set is thin along one output, and its second is twice what is fed back."""

    def sets(self, query, feedback=None):
        first = Zonotope.box(np.zeros((4000, 2)), [1.0, 0.01])
        fed = first if feedback is None else feedback(0, first)
        return Zonotope.concatenate([first[..., None], fed.scaled(2)[..., None]], axis=-1)


@pytest.mark.parametrize(
    ("score", "separate_runs", "widths"),
    [
        ("scale", False, [95 * 1.01, 95 * 1.01]),
        ("inflation", False, [1.01 + 2 * 0.94, 2.02 + 2 * 0.93]),
        ("inflation", True, [1.01 + 2 * 0.94, 2.02 + 4 * 0.94]),
    ],
)
def test_a_width_for_validation_is_that_of_the_rules_score(rng, score, separate_runs, widths):
    examples = SimpleNamespace(query=None, outcomes=rng.uniform(-1, 1, (4000, 1, 2, 2)))
    found = width_at_coverage(
        Thin(), examples, Rule(score=score), np.zeros(2), separate_runs=separate_runs
    )
    assert found == pytest.approx(np.mean(widths), rel=0.02)
