from dataclasses import replace

import numpy as np
import pytest
import torch

from zonoreach.data import Runs
from zonoreach.data.examples import Examples
from zonoreach.models.blend import choose_blend
from zonoreach.models.direct import DirectModel
from zonoreach.models.linear import LinearModel
from zonoreach.reach import Query


def fitted(examples, feedthrough=False):
    return DirectModel.fit(
        examples.query, LinearModel.fit(examples, feedthrough, 0.05), feedthrough
    )


@pytest.mark.parametrize("feedthrough", [False, True])
def test_no_set_depends_on_a_later_input(plant, experiment, random_weights, rng, feedthrough):
    runs = experiment.run(plant, 200, 9, rng)
    examples = Examples.measured(runs, 5)
    model = fitted(examples, feedthrough)
    model, before = replace(model, network=random_weights(model.samples(examples))), runs[:1]
    after = Runs(before.inputs + 0.1 * (np.arange(9) == 6)[:, None], before.outputs)
    first, second = (model.sets(Query.measured(x, 5))[0] for x in (before, after))
    for moved in (first.center != second.center, first.radius != second.radius):
        assert moved.any(axis=1).tolist() == [False, feedthrough, True, True]


def test_the_loss_is_least_at_the_mean_and_the_deviation():
    answer = torch.tensor([[[0.7, np.log(3.0)]]], requires_grad=True)
    loss = DirectModel.loss(answer, torch.tensor([[[0.7, 9.0]]]))
    loss.backward()
    assert loss.item() == pytest.approx(3.0)
    assert answer.grad.abs().max() < 1e-6


def noisy_where_the_input_is_large(rng, count):
    inputs = rng.uniform(-1, 1, (count, 2, 1))
    return Examples.measured(
        Runs(inputs, np.exp(2 * inputs[:, ::-1]) * rng.normal(size=inputs.shape)), 1
    )


def test_a_true_correction_is_taken_and_a_false_one_is_not(random_weights, rng):
    fitting, validation = (noisy_where_the_input_is_large(rng, n) for n in (4000, 2000))
    model = fitted(fitting)

    def knowing(prompt, queries):
        applied = queries[..., 1:2] * model.future.unit[0, 1] + model.future.mean[0, 1]
        return np.concatenate([rng.normal(size=applied.shape), 2 * applied], axis=-1)

    blend, chosen, _ = choose_blend(replace(model, network=knowing), fitting, validation, 0.05)
    assert (blend.center_share, blend.size_share > 0) == (0, True)
    assert "0% of the network's correction to the centre" in chosen

    def guessing(prompt, queries):
        return rng.normal(size=(*queries.shape[:-1], 2))

    blend, chosen, _ = choose_blend(replace(model, network=guessing), fitting, validation, 0.05)
    assert chosen == "the linear answer"
    sets, linear = blend.sets(validation.query), model.linear.sets(validation.query)
    assert (sets.center == linear.center).all() and (sets.radius == linear.radius).all()
