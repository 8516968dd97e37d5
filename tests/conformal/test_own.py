import sys
from types import SimpleNamespace

import numpy as np
import pytest

from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.own import OwnScore
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope


class Boxes:
    """Outcomes are scored in `unit`, and sets are resized in `resized_unit`."""

    def __init__(self, unit, resized_unit=None):
        self.unit, self.resized_unit = unit, resized_unit or unit

    def __call__(self, sets, outcomes):
        return (np.abs(outcomes - sets.center) / self.unit(sets)).max(axis=-1)

    def resize(self, sets, threshold):
        return Zonotope.box(sets.center, self.resized_unit(sets) * threshold[..., None])


@pytest.fixture
def calibrate(rng, monkeypatch):
    sets = Zonotope.box(rng.normal(size=(300, 2, 2)), rng.uniform(1, 2, (300, 2, 2)))
    outcomes = sets.center + rng.normal(size=sets.center.shape)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def calibrate(score):
        monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(make=lambda: score))
        rule = Rule(score=OwnScore("mine:make") if not isinstance(score, str | OwnScore) else score)
        return Calibration.fit(rule, np.full(2, 0.1), sets, outcomes).thresholds

    return calibrate


def test_a_sound_score_calibrates_as_the_shipped_one_does(calibrate):
    expected = calibrate("scale")
    assert calibrate(Boxes(lambda sets: sets.radius + 0.1)) == pytest.approx(expected)
    assert calibrate(OwnScore("zonoreach.conformal.scores.ScaleScore")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (Boxes(lambda sets: sets.radius, lambda sets: 0.9 * sets.radius), "lies outside"),
        (Boxes(lambda sets: 1 + np.abs(sets.center)), "must move with its set"),
        (Boxes(lambda sets: 1 / sets.radius), "a smaller set"),
        (Boxes(lambda sets: sets.radius[None]), "scores of the shape"),
    ],
)
def test_a_score_that_would_claim_too_much_is_refused(calibrate, score, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(score)
