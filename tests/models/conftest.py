import pytest
import torch

from zonoreach.models.networks import Transformer
from zonoreach.training.conversion import converted


@pytest.fixture(scope="session")
def random_weights():
    """Makes a network for some samples whose head is not zero, so that it has opinions."""

    def make(samples):
        torch.manual_seed(0)
        shapes = (samples.prompt.shape[1:], samples.queries.shape[1:], samples.targets.shape[2])
        network = Transformer(*shapes, width=16, heads=2, hidden=32)
        torch.nn.init.normal_(network.head, std=0.3)
        return converted(network, samples, "Transformer")

    return make
