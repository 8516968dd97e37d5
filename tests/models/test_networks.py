import copy
import pickle

import numpy as np
import pytest
import torch

from zonoreach.compat.weights import Architecture, Weights
from zonoreach.models.networks import MLP, Transformer
from zonoreach.models.samples import Samples
from zonoreach.training.conversion import converted


@pytest.fixture
def samples(rng):
    return Samples(*(rng.normal(size=(7, *shape)) for shape in ((4, 3), (5, 2), (5, 6))))


def opinionated(network):
    torch.manual_seed(0)
    for parameter in network.parameters():
        parameter.data = 0.5 * torch.randn_like(parameter)
    return network


@pytest.mark.parametrize("kind", [Transformer, MLP])
def test_a_query_token_reaches_only_itself_and_later_ones(samples, kind):
    network = converted(opinionated(kind((4, 3), (5, 2), 6, width=16)), samples, "it")
    assert network.causal
    for token in range(5):
        changed = samples.queries.copy()
        changed[:, token] += 1
        moved = network(samples.prompt, changed) - network(samples.prompt, samples.queries)
        assert not moved[:, :token].any()
        assert np.abs(moved[:, token:]).max(axis=(0, 2)).min() > 1e-5


def test_prompt_tokens_do_not_see_later_ones():
    torch.manual_seed(0)
    block = Transformer((4, 3), (2, 2), 1, width=16).blocks[0]
    tokens = torch.randn(3, 6, 16)
    changed = tokens.clone()
    changed[:, 2] = torch.randn(3, 16)
    moved = (block(changed, 6) - block(tokens, 6)).abs().amax(dim=(0, 2))
    assert (moved > 0).tolist() == [False, False, True, True, True, True]
    assert torch.allclose(block(tokens, 2), block(tokens, 6)[:, -2:], atol=1e-6)


@pytest.mark.parametrize("kind", [Transformer, MLP])
def test_a_new_network_corrects_nothing(samples, kind):
    network = kind((4, 3), (5, 2), 6)
    assert not network(torch.tensor(samples.prompt), torch.tensor(samples.queries)).any()


def test_an_answer_does_not_depend_on_the_batch(samples, random_weights):
    network, parts = random_weights(samples), (samples.prompt, samples.queries)
    many = network(*(np.tile(part, (2, 100, 1, 1)) for part in parts))
    assert many[-1, -1] == pytest.approx(network(*(part[-1] for part in parts)), abs=1e-5)
    assert network(*(part[:0] for part in parts)).shape == (0, 5, 6)


def test_a_network_that_has_answered_can_be_pickled_and_copied(samples, random_weights):
    network = random_weights(samples)
    answer = network(samples.prompt, samples.queries)
    for other in (pickle.loads(pickle.dumps(network)), copy.deepcopy(network)):
        assert np.array_equal(other(samples.prompt, samples.queries), answer)


@pytest.mark.parametrize(("layers", "asked", "batch"), [(1, 1, ()), (2, 1, (3, 2)), (3, 5, (200,))])
def test_earlier_stored_weights_answer_as_torch_does(rng, layers, asked, batch):
    network = opinionated(Transformer((4, 3), (asked, 2), 6, 16, 2, layers, 32))
    state = {name: value.numpy() for name, value in network.state_dict().items()}
    weights = Weights(Architecture(16, 2, layers, 32, (4, 3), (asked, 2), 6), state)
    parts = [rng.normal(size=(*batch, *shape)) for shape in ((4, 3), (asked, 2))]
    expected = network(*(torch.tensor(p).float().reshape(-1, *p.shape[-2:]) for p in parts))
    expected = expected.detach().numpy().reshape(*batch, asked, 6)
    assert weights(*parts) == pytest.approx(expected, rel=1e-4, abs=1e-4)
