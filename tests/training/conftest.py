import json

import pytest

from zonoreach.cli import main


@pytest.fixture(scope="session")
def train(tmp_path_factory):
    """Runs `zonoreach train` on top of experiment=smoke, and gives the metrics and the folder."""

    def run(overrides="", base="experiment=smoke"):
        folder = tmp_path_factory.mktemp("run")
        assert main(["train", *base.split(), *overrides.split(), f"hydra.run.dir={folder}"]) == 0
        return json.loads((folder / "metrics.json").read_text()), folder

    return run


@pytest.fixture(scope="session")
def smoke(train, drawing):
    with drawing():
        return train()
