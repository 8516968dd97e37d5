import numpy as np
import pytest
import torch

from zonoreach.models.network import Architecture, Network
from zonoreach.models.samples import Samples


@pytest.fixture
def samples(rng):
    return Samples(*(rng.normal(size=(7, *shape)) for shape in ((4, 3), (5, 2), (5, 6))))


@pytest.mark.parametrize("token", range(5))
def test_a_query_token_reaches_only_itself_and_later_ones(samples, random_weights, token):
    weights, changed = random_weights(samples), samples.queries.copy()
    changed[:, token] += 1
    moved = weights(samples.prompt, changed) - weights(samples.prompt, samples.queries)
    assert not moved[:, :token].any()
    assert np.abs(moved[:, token:]).max(axis=(0, 2)).min() > 1e-5


def test_prompt_tokens_do_not_see_later_ones():
    torch.manual_seed(0)
    block = Network(Architecture(16, 2, 2, 32, (4, 3), (2, 2), 1)).blocks[0]
    tokens = torch.randn(3, 6, 16)
    changed = tokens.clone()
    changed[:, 2] = torch.randn(3, 16)
    moved = (block(changed, 6) - block(tokens, 6)).abs().amax(dim=(0, 2))
    assert (moved > 0).tolist() == [False, False, True, True, True, True]
    assert torch.allclose(block(tokens, 2), block(tokens, 6)[:, -2:], atol=1e-6)


def test_a_new_network_corrects_nothing(samples):
    weights = Network(Architecture(16, 2, 1, 32, (4, 3), (5, 2), 6)).weights()
    assert not weights(samples.prompt, samples.queries).any()


def test_an_answer_does_not_depend_on_the_batch_or_touch_the_generator(samples, random_weights):
    weights = random_weights(samples)
    before = torch.get_rng_state()
    many = weights(np.tile(samples.prompt, (200, 1, 1)), np.tile(samples.queries, (200, 1, 1)))
    assert many[-1] == pytest.approx(weights(samples.prompt[-1], samples.queries[-1]), abs=1e-5)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("layers", "asked", "batch"), [(1, 1, ()), (2, 1, (3, 2)), (3, 5, (200,))])
def test_numpy_answers_as_torch_does(rng, layers, asked, batch):
    torch.manual_seed(0)
    network = Network(Architecture(16, 2, layers, 32, (4, 3), (asked, 2), 6))
    for parameter in network.parameters():
        parameter.data += 0.5 * torch.randn_like(parameter)
    parts = [rng.normal(size=(*batch, *shape)) for shape in ((4, 3), (asked, 2))]
    expected = network(*(torch.tensor(p).float().reshape(-1, *p.shape[-2:]) for p in parts))
    expected = expected.detach().numpy().reshape(*batch, asked, 6)
    assert network.weights()(*parts) == pytest.approx(expected, rel=1e-4, abs=1e-4)
