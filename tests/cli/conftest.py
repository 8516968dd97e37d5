import json
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

from zonoreach.cli import main

Result = namedtuple("Result", "status out err")
HEADER = "time,Q1,Q2,T1,T2"


@pytest.fixture(scope="session")
def heater():
    """The folder of the tutorial's files."""
    return Path(__file__).parents[2] / "examples" / "heater"


@pytest.fixture
def rows(heater):
    """Gives one of those files as an array."""
    return lambda name: np.loadtxt(heater / f"{name}.csv", delimiter=",", skiprows=1)


@pytest.fixture
def as_runs():
    """Cuts a log into pieces that show no sign of it: out of order, each with its own clock."""

    def cut(log, count):
        pieces = np.random.default_rng(0).permutation(np.split(log, count))
        pieces[:, :, 0] -= pieces[:, :1, 0]
        return pieces

    return cut


@pytest.fixture
def save(tmp_path):
    """Writes an array as CSV, and gives its path."""

    def save(values, header=HEADER, name="log.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        np.savetxt(path, values, "%.12g", ",", header=header, comments="", encoding="utf-8")
        return path

    return save


@pytest.fixture(scope="session")
def train_log(tmp_path_factory):
    """Trains on a log with the heater's columns, and gives the run folder and the metrics."""

    def train(path, *overrides, inputs="[Q1,Q2]", outputs="[T1,T2]"):
        folder = tmp_path_factory.mktemp("run")
        data = [f'data.path="{path}"', f"data.inputs={inputs}", f"data.outputs={outputs}"]
        fixed = ["train", "data=log", "experiment=smoke", f"hydra.run.dir={folder}"]
        assert main([*fixed, *data, *overrides]) == 0
        return folder, json.loads((folder / "metrics.json").read_bytes())

    return train


@pytest.fixture(scope="session")
def trained(train_log, heater):
    """The run folder of the tutorial's log."""
    return train_log(heater / "rig.csv", "order=5")[0]


@pytest.fixture
def command(capsys):
    """Runs a command in this process. Keywords become KEY=VALUE, unless they are None."""

    def run(*arguments, **options):
        capsys.readouterr()
        named = [f"{key}={value}" for key, value in options.items() if value is not None]
        return Result(main([*arguments, *named]), *capsys.readouterr())

    return run


@pytest.fixture
def refused():
    """Checks that a result is a refusal in one line that holds `words`."""

    def check(result, words):
        assert (result.status, result.out, len(result.err.splitlines())) == (2, "", 1), result
        assert words in result.err

    return check
