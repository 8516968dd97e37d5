from dataclasses import replace

import numpy as np
import pytest

from zonoreach.conformal import Rule
from zonoreach.data.examples import Examples
from zonoreach.errors import InputError
from zonoreach.models.rollout import RolloutModel
from zonoreach.predictor.scoring import Scoring, inflation
from zonoreach.reach.certificates import Strips
from zonoreach.reach.tightening import tighten
from zonoreach.sets import Zonotope


@pytest.fixture(scope="module")
def labels(family):
    _, query, runs, algorithm1 = family
    outcomes = runs.outputs[:, :, 5:]
    return tighten(
        query, algorithm1(query).sets, Strips(outcomes.min(axis=1), outcomes.max(axis=1))
    )


@pytest.fixture(scope="module")
def model(family, labels):
    return RolloutModel.fit(labels, family[3].nominal, 8, True, False)


def test_a_set_is_one_token_and_one_for_each_generator(model, labels):
    samples = model.samples(labels)
    assert samples.prompt.shape[:2] == (120, 45)
    assert samples.targets.shape == (120, 9, 2)
    hull = np.abs(samples.targets[:40, 1:]).sum(axis=1) * model.size
    assert hull == pytest.approx(labels.sets.radius[:, 0], rel=1e-5)


def test_tokens_ignore_the_order_and_sign_of_generators(model, labels, rng):
    sets = labels.sets
    mixed = sets.generators[..., rng.permutation(sets.count)] * rng.choice([-1, 1], sets.count)
    shuffled = model.samples(replace(labels, sets=Zonotope(sets.center, mixed)))
    assert shuffled.targets == pytest.approx(model.samples(labels).targets, abs=1e-5)
    assert shuffled.prompt == pytest.approx(model.samples(labels).prompt, abs=1e-5)


def test_the_sides_of_a_box_keep_their_tokens(model, labels, rng):
    boxes = Zonotope.box(labels.sets.center, model.size * rng.uniform(0.9, 1.1, (40, 3, 2)))
    targets = model.samples(replace(labels, sets=boxes)).targets
    assert targets[:, -2:].mean(axis=0) == pytest.approx(np.eye(2), abs=0.02)


def test_an_input_changes_only_later_sets(model, labels, random_weights):
    trained, query = replace(model, network=random_weights(model.samples(labels))), labels.query[0]
    plan = Zonotope(query.plan.center, query.plan.generators * np.array([1, 2, 1])[:, None, None])
    before, after = trained.sets(query), trained.sets(replace(query, plan=plan))
    assert (before.generators != after.generators).any(axis=(1, 2)).tolist() == [False, False, True]


def test_inflated_feedback_gives_each_step_its_own_runs(
    family, plant, model, labels, random_weights, rng
):
    trained = replace(model, network=random_weights(model.samples(labels)))
    query, rule, floor = labels.query[0], Rule(0.1, score="inflation"), np.zeros(2)
    runs = family[0][0].run(plant, 6000, 8, rng)

    def calibrate(rule, runs):
        scoring = Scoring(rule, floor, least=None, dependent=False, widening=np.ones(3))
        return scoring.of_examples(trained, Examples.shared(query, runs), None, separate_runs=True)

    calibration = calibrate(rule, runs[:3000])
    assert calibration.scores.shape == (1000, 3)
    sets = calibration.apply(trained.sets(query, inflation(calibration)))
    assert sets.contains(runs.outputs[3000:, 5:]).mean(axis=0) == pytest.approx(0.9, abs=0.035)
    raw = trained.sets(query)
    assert (sets.center != raw.center).any(axis=1).tolist() == [False, True, True]
    # Spoiling the runs of the last step leaves the earlier thresholds as they were.
    runs.outputs[2::3] += 5
    spoilt = calibrate(rule, runs[:3000])
    assert (spoilt.thresholds != calibration.thresholds).tolist() == [False, False, True]
    with pytest.raises(InputError, match="joint"):
        calibrate(replace(rule, mode="joint"), runs)
