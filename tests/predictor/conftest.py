import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.cli import main
from zonoreach.models.direct import DirectModel

HEATER = Path(__file__).parents[2] / "examples" / "heater"


def read(name):
    rows = np.loadtxt(HEATER / f"{name}.csv", delimiter=",", skiprows=1)
    return zonoreach.Runs(rows[:, 1:3], rows[:, 3:])


@pytest.fixture(scope="session")
def rig():
    return read("rig")


@pytest.fixture(scope="session")
def later():
    """The same rig with noisier sensors."""
    return read("later")


@pytest.fixture(scope="session")
def record():
    """Simulates more rows of the rig."""
    return runpy.run_path(str(HEATER / "make_log.py"))["record"]


@pytest.fixture(scope="session")
def fit(tmp_path_factory):
    """Trains on a recording at order and horizon 5, and gives the run folder."""

    def fit(log, *overrides):
        folder = tmp_path_factory.mktemp("run")
        np.savez(folder / "log.npz", u=log.inputs, y=log.outputs)
        data = ["data=log", f"data.path={folder / 'log.npz'}", "data.inputs=u", "data.outputs=y"]
        rest = ["experiment=smoke", "order=5", f"hydra.run.dir={folder}", *overrides]
        assert main(["train", *data, *rest]) == 0
        return folder

    return fit


@pytest.fixture(scope="session")
def folder(fit, rig):
    return fit(rig)


@pytest.fixture(scope="session")
def unseen(record):
    """More rows of the rig as it was, which no predictor has been trained on."""
    rows = record(500, 0.1, np.random.default_rng(1))
    return zonoreach.Runs(rows[:, 1:3], rows[:, 3:])


@pytest.fixture(scope="session")
def with_network(unseen):
    """On a linear plant training keeps the linear answer. This gives the network its full say."""

    def load(folder, log=unseen):
        found = zonoreach.load(folder)
        if isinstance(found.model, DirectModel):
            model = replace(found.model, center_share=1.0, size_share=1.0)
        else:
            model = replace(found.model, dynamics=replace(found.model.dynamics, share=1.0))
        return replace(found, model=model).recalibrate(log.windows(10))

    return load


@pytest.fixture(scope="session")
def predictor(folder, with_network):
    return with_network(folder)
