import json
import os
import struct
from types import SimpleNamespace

import pytest
from joblib.externals.loky import get_reusable_executor

from zonoreach.cli import main

SMALL = [
    "trainer.threads=1",
    "horizon=2",
    "data.test_runs=200",
    "data.unseen_experiments=0",
]
NO_FIGURES = "+callbacks.plain._target_=no_figures.NoFigures"


@pytest.fixture(scope="module", autouse=True)
def without_a_wandb_login(tmp_path_factory):
    """Whoever runs the tests, wandb finds no login, reports nothing and writes nowhere else."""
    home = tmp_path_factory.mktemp("wandb")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("NETRC", str(home / "netrc"))
        for name in ("DATA", "CACHE", "CONFIG"):
            patch.setenv(f"WANDB_{name}_DIR", str(home))
        yield


@pytest.fixture
def joblib():
    """The launcher's overrides. Its workers would keep one test's environment for the next."""
    yield ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    get_reusable_executor(reuse=True).shutdown()


@pytest.fixture(scope="session")
def command():
    """Makes the arguments of a small run or, with -m, a sweep in a folder."""

    def make(folder, *overrides, experiment="smoke", figures=False):
        place = f"hydra.{'sweep' if '-m' in overrides else 'run'}.dir='{folder}'"
        small = SMALL if figures else [*SMALL, NO_FIGURES]
        return ["train", f"experiment={experiment}", *small, *overrides, place]

    return make


@pytest.fixture(scope="session")
def train(command):
    return lambda *arguments, **options: main(command(*arguments, **options))


@pytest.fixture(scope="session")
def read():
    return lambda path: json.loads(path.read_bytes())


@pytest.fixture(scope="session")
def dashboard():
    """Reads the one offline wandb run in a run folder."""

    def read(folder):
        (path,) = folder.glob("wandb/offline-run-*/*.wandb")
        records = list(_records(path.read_bytes()))

        def parts(kind):
            return [getattr(r, kind) for r in records if r.WhichOneof("record_type") == kind]

        (run,) = parts("run")
        return SimpleNamespace(
            run=run,
            files=path.parent / "files",
            config=_values(run.config.update),
            history=[_values(row.item) for row in parts("history")],
            summary=_values(item for part in parts("summary") for item in part.update),
            artifacts={artifact.type: artifact for artifact in parts("artifact")},
            exits=[part.exit_code for part in parts("exit")],
        )

    return read


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def _records(data):
    """wandb's file is a LevelDB log behind a header of 7 bytes, with a protobuf in each record."""
    from wandb.proto.wandb_internal_pb2 import Record

    block, head, place, content = 32768, 7, 7, b""
    while place + head <= len(data):
        if (left := -place % block) < head and left:
            place += left
            continue
        _, size, kind = struct.unpack_from("<IHB", data, place)
        content += data[place + head : place + head + size]
        place += head + size
        if kind in (1, 4):  # a whole record, or the last piece of one
            yield Record.FromString(content)
            content = b""
