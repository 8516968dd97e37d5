import runpy
from pathlib import Path

import numpy as np
import pytest

from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import paper_plant
from zonoreach.reach.oracle import factor_count, respond_to_factors


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def plant():
    """The paper's plant behind its cross-block sensor."""
    return paper_plant()


@pytest.fixture(scope="session")
def experiment():
    return paper_experiment()


@pytest.fixture(scope="session")
def harsh_runs():
    """Makes runs of a linear plant; in half of them every input and noise factor is ±1."""

    def make(plant, experiment, count, rows, rng):
        factors = rng.uniform(-1, 1, (count, factor_count(plant, experiment, rows)))
        driven = factors[::2, experiment.initial_set.count :]
        driven[:] = np.sign(driven)
        return respond_to_factors(plant, experiment, rows, factors)

    return make


@pytest.fixture(scope="session")
def script():
    """Loads scripts/NAME.py, and gives its names."""
    return lambda name: runpy.run_path(str(Path(__file__).parents[1] / "scripts" / f"{name}.py"))
