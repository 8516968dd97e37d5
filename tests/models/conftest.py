import pytest
import torch

from zonoreach.models.network import Architecture, Network


@pytest.fixture(scope="session")
def random_weights():
    """Makes a network for some samples whose head is not zero, so that it has opinions."""

    def make(samples):
        torch.manual_seed(0)
        shapes = (samples.prompt.shape[1:], samples.queries.shape[1:], samples.targets.shape[2])
        network = Network(Architecture(16, 2, 2, 32, *shapes))
        torch.nn.init.normal_(network.head, std=0.3)
        return network.weights()

    return make
