from dataclasses import replace

import numpy as np
import pytest

from zonoreach.conformal import Rule
from zonoreach.data.examples import Examples
from zonoreach.errors import InputError
from zonoreach.models.protocols import Surrogate
from zonoreach.models.rollout import RolloutModel
from zonoreach.reach.certificates import Strips
from zonoreach.reach.labels import tighten
from zonoreach.sets import Zonotope


@pytest.fixture(scope="module")
def labels(family):
    _, query, runs, model = family
    outcomes = runs.outputs[:, :, 5:]
    return tighten(query, model(query).sets, Strips(outcomes.min(axis=1), outcomes.max(axis=1)))


@pytest.fixture(scope="module")
def coder(family, labels):
    return RolloutModel.fit(labels, family[3].nominal, 8, True, False)


def test_a_set_is_one_token_and_one_for_each_generator(coder, labels):
    samples = coder.samples(labels)
    assert samples.prompt.shape[:2] == (120, 45)
    assert samples.targets.shape == (120, 9, 2)
    hull = np.abs(samples.targets[:40, 1:]).sum(axis=1) * coder.size
    assert hull == pytest.approx(labels.sets.radius[:, 0], rel=1e-5)


def test_tokens_ignore_the_order_and_sign_of_generators(coder, labels, rng):
    sets = labels.sets
    mixed = sets.generators[..., rng.permutation(sets.count)] * rng.choice([-1, 1], sets.count)
    shuffled = coder.samples(replace(labels, sets=Zonotope(sets.center, mixed)))
    assert shuffled.targets == pytest.approx(coder.samples(labels).targets, abs=1e-5)
    assert shuffled.prompt == pytest.approx(coder.samples(labels).prompt, abs=1e-5)


def test_the_sides_of_a_box_keep_their_tokens(coder, labels, rng):
    boxes = Zonotope.box(labels.sets.center, coder.size * rng.uniform(0.9, 1.1, (40, 3, 2)))
    targets = coder.samples(replace(labels, sets=boxes)).targets
    assert targets[:, -2:].mean(axis=0) == pytest.approx(np.eye(2), abs=0.02)


def test_an_input_changes_only_later_sets(coder, labels, random_weights):
    weights, query = random_weights(coder.samples(labels)), labels.query[0]
    plan = Zonotope(query.plan.center, query.plan.generators * np.array([1, 2, 1])[:, None, None])
    before, after = coder.sets(weights, query), coder.sets(weights, replace(query, plan=plan))
    assert (before.generators != after.generators).any(axis=(1, 2)).tolist() == [False, False, True]


def test_inflated_feedback_gives_each_step_its_own_runs(
    family, plant, coder, labels, random_weights, rng
):
    surrogate = Surrogate(coder, random_weights(coder.samples(labels)), inflated_feedback=True)
    query, rule, floor = labels.query[0], Rule(0.1, score="inflation"), np.zeros(2)
    runs = family[0][0].run(plant, 6000, 8, rng)
    calibration = surrogate.calibrate(rule, floor, Examples.shared(query, runs[:3000]))
    assert calibration.scores.shape == (1000, 3)
    sets = calibration.apply(surrogate.scored_sets(query, calibration))
    assert sets.contains(runs.outputs[3000:, 5:]).mean(axis=0) == pytest.approx(0.9, abs=0.035)
    raw = surrogate(query).sets
    assert (sets.center != raw.center).any(axis=1).tolist() == [False, True, True]
    # Spoiling the runs of the last step leaves the earlier thresholds as they were.
    runs.outputs[2::3] += 5
    spoilt = surrogate.calibrate(rule, floor, Examples.shared(query, runs[:3000]))
    assert (spoilt.thresholds != calibration.thresholds).tolist() == [False, False, True]
    with pytest.raises(InputError, match="joint"):
        surrogate.calibrate(replace(rule, mode="joint"), floor, Examples.shared(query, runs))
