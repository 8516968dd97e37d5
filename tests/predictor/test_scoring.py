import numpy as np

from zonoreach.conformal import Calibration, Rule
from zonoreach.predictor.scoring import newest_block_factors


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
