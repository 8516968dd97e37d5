from dataclasses import replace

import numpy as np
import pytest

from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.shaping import Shaping
from zonoreach.sets import Zonotope

UNITS = np.array([1e-6, -1.0, 1e6])
FLOOR = 1e-9 * np.abs(UNITS)


def draw(rng, count, noise=0.1):
    errors = (rng.normal(size=(count, 2, 1)) + noise * rng.normal(size=(count, 2, 3))) * UNITS
    return errors, np.broadcast_to(np.abs(UNITS), errors.shape)


def calibrate(rule, slant, errors, radii):
    return Calibration.fit(rule, FLOOR, Zonotope.box(0 * errors, radii), errors, slant)


@pytest.mark.parametrize("mode", ["per_step", "joint", "pac"])
def test_slanted_sets_cover_as_boxes_do_in_far_less_volume(mode):
    rng, rule = np.random.default_rng(0), Rule(0.1, mode)
    slant = Shaping(rule, None, True).fit(*draw(rng, 500)).slant
    seen, (errors, radii) = draw(rng, 4000), draw(rng, 20_000)
    raw = Zonotope.box(0 * errors, radii)
    box, slanted = (calibrate(rule, s, *seen).apply(raw) for s in (None, slant))
    held = slanted.contains(errors)
    assert (held.all(axis=1) if mode == "joint" else held).mean() == pytest.approx(0.9, abs=0.02)
    assert (slanted[0].volume() < 0.05 * box[0].volume()).all()


@pytest.mark.parametrize("score", ["scale", "inflation"])
def test_a_resized_set_holds_exactly_the_outcomes_of_lower_score(score):
    rng, rule = np.random.default_rng(1), Rule(0.2, score=score)
    errors, radii = (part / np.abs(UNITS) for part in draw(rng, 300))
    radii = radii * rng.uniform(0.5, 2, radii.shape)
    found = calibrate(rule, Shaping(rule, None, True).fit(errors, radii).slant, errors, radii)
    held = found.apply(Zonotope.box(0 * errors, radii)).contains(errors)
    assert (held == (found.scores <= found.thresholds)).all()


def test_a_slanted_set_holds_the_next_tick_of_every_sensor():
    rng, least = np.random.default_rng(2), 0.5 * np.abs(UNITS)
    errors, radii = draw(rng, 300)
    slant = Shaping(Rule(), None, True).fit(errors, radii).slant
    found, raw = calibrate(Rule(), slant, errors, radii), Zonotope.box(0 * errors[0], radii[0])
    corners = rng.choice([-1, 1], (50, 1, 3)) * least
    assert not found.apply(raw).contains(corners).all()
    assert replace(found, least=least).apply(raw).contains(corners).all()


def test_a_few_unrelated_errors_leave_the_box():
    errors = np.random.default_rng(3).uniform(-1, 1, (60, 2, 12))
    assert Shaping(Rule(), None, True).fit(errors, np.ones_like(errors)).slant is None


def test_no_pooled_score_comes_from_a_slant_that_saw_it():
    errors, radii = draw(np.random.default_rng(4), 500)
    errors[:100, :, 0] *= -1  # the first block leans the other way
    found = Shaping(Rule(0.4), None, True).fit(errors, radii)
    pooled = found.calibration(Rule(0.4), FLOOR, errors, radii).scores
    assert (
        pooled[:100].mean()
        > 3 * calibrate(Rule(0.4), found.slant, errors, radii).scores[:100].mean()
    )
