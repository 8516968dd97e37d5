import numpy as np
import pytest

import zonoreach
from zonoreach.evaluation.results import Results
from zonoreach.models.network import Architecture, Network
from zonoreach.predictor.assembly import calibrated, completed


@pytest.fixture(scope="session")
def learn(tmp_path_factory):
    """The predictor of a log and its run's notes, with an untrained network to save time."""

    def learn(inputs, outputs, *overrides, evaluated=False):
        path = tmp_path_factory.mktemp("log") / "log.npz"
        np.savez(path, u=inputs, y=outputs)
        data = zonoreach.datamodule(
            "data=log", f"data.path={path}", "data.inputs=u", "data.outputs=y", *overrides
        )
        sizes = {k: tuple(v) if isinstance(v, list) else v for k, v in data.sizes.items()}
        weights = Network(Architecture(4, 1, 1, 4, **sizes)).weights()
        tested = calibrated(weights, data.curriculum, data.material, data.baselines, data.settings)
        if evaluated:
            Results(tested, data.baselines, data.material, data.settings)
        return completed(tested, data.curriculum, data.material, data.settings), data.material.notes

    return learn


@pytest.fixture(scope="session")
def simulate():
    """Rows of y' = step(y, u) + noise, where control(y, row) gives u."""

    def simulate(step, control, rows, noise, seed=0, start=0.0):
        rng, y, found = np.random.default_rng([seed, 1]), start, []
        for row in range(rows):
            u = control(y, row)
            found.append((u, y))
            y = step(y, u) + rng.uniform(-noise, noise)
        return np.array(found)[:, :1], np.array(found)[:, 1:]

    return simulate


@pytest.fixture(scope="session")
def ask():
    """The tube for the rows from `row` on, under the logged inputs."""

    def ask(predictor, inputs, outputs, row):
        plan = inputs[row : row + predictor.horizon]
        return predictor.predict(outputs[:row], inputs[:row], plan)

    return ask
