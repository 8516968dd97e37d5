import numpy as np
import pytest
import torch

from zonoreach.data import Variation
from zonoreach.models.network import Architecture, Network
from zonoreach.reach import Algorithm1, Query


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


@pytest.fixture(scope="session")
def family(plant, experiment):
    """Forty experiments: their queries, their runs, and Algorithm 1 for them."""
    rng = np.random.default_rng(0)
    experiments = experiment.varied(Variation(1.0, (0.5, 1.5)), 40, rng)
    runs = experiments.run(plant, 100, 8, rng)
    query = Query.ensemble(runs, experiments.input_set, 5, 3, joint=False)
    windows = experiment.run(plant, 200, 8, rng).windows(6)
    return experiments, query, runs, Algorithm1.fit(windows[:400], held_out=windows[400:])
