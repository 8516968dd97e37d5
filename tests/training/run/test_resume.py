import multiprocessing
import os
import shutil
import signal
from importlib import import_module

import pytest

from zonoreach.training.learners.labels import Teacher
from zonoreach.training.run.folder import RunFolder

pytestmark = pytest.mark.slow

# A fork of a process that has loaded these saves each stage several seconds.
LOADED = ["torch._dynamo", "wandb", "zonoreach.cli.job", "zonoreach.training.run.fit"]
EARLY = ["objective=outcomes", "trainer.patience=1", "trainer.max_epochs=20"]


def snapshot(folder):
    return {p: (p.stat().st_mtime_ns, p.read_bytes()) for p in folder.rglob("*") if p.is_file()}


@pytest.fixture(scope="module")
def original(train, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert train(folder, *EARLY) == 0
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_a_run_killed_at_every_stage_ends_as_an_unbroken_one(
    command, train, read, dashboard, tmp_path, monkeypatch
):
    options, broken = ["objective=labels", "trainer.max_epochs=5"], tmp_path / "broken"
    assert train(tmp_path / "whole", *options) == 0
    options.append("logger=wandb")

    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(LOADED)

    def stopped(number, name, count):
        printed = tmp_path / "printed.txt"
        arguments = (number, name, count, command(broken, *options), dict(os.environ), printed)
        process = forks.Process(target=import_module("signalled").run, args=arguments)
        process.start()
        process.join()
        assert process.exitcode == -number, printed.read_text()
        assert any(broken.rglob(f".{name}.*.partial"))
        return printed.read_text()

    stopped(signal.SIGKILL, "labels.json", 1)
    stopped(signal.SIGKILL, "best.ckpt", 2)
    assert "Resuming after epoch 1" in stopped(signal.SIGKILL, "last.ckpt", 2)
    (first_part,) = broken.glob("wandb/offline-run-*")
    assert "Resuming after epoch 2" in stopped(signal.SIGTERM, "last.ckpt", 2)
    assert "Resuming after epoch 3" in stopped(signal.SIGKILL, "predictor.json", 1)

    monkeypatch.setattr(Teacher, "prepare", lambda *_: pytest.fail("labels made again"))
    assert train(broken, *options) == 0
    for name in ("metrics.json", "predictor/predictor.json"):
        assert read(broken / name) == read(tmp_path / "whole" / name)
    assert not any(broken.rglob("*.partial"))
    board = dashboard(broken)
    assert first_part.name.endswith(board.run.run_id)
    assert [row["epoch"] for row in board.history if "epoch" in row] == [1, 2, 3, 4, 5]


def test_a_run_that_stopped_early_trains_no_further(train, read, original, finished):
    (finished / "metrics.json").unlink()
    assert train(finished, *EARLY) == 0
    metrics = read(finished / "metrics.json")
    assert metrics == read(original / "metrics.json")
    assert len(metrics["history"]["epoch"]) < 20


def test_a_finished_run_is_shown_and_left_alone(train, finished, capsys):
    before = snapshot(finished)
    assert train(finished, *EARLY) == 0
    assert "transformer" in capsys.readouterr().out
    assert snapshot(finished) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("seed=1", "holds a run with seed=0, not 1"),
        ("sensor=gradient", "holds a run with plant."),
        ("+plant.extra=1", "plant.extra=unset, not 1"),
        ("delta=7", "delta cannot be 7"),
    ],
)
def test_another_config_is_refused_with_nothing_touched(train, finished, capsys, change, message):
    before = snapshot(finished)
    assert train(finished, *EARLY, change) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert snapshot(finished) == before


def test_a_folder_in_use_is_refused_with_nothing_touched(train, finished, capsys):
    before = snapshot(finished)
    with RunFolder(finished, {}).locked():
        assert train(finished, *EARLY) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "in use" in line
    assert snapshot(finished) == before


def test_a_damaged_checkpoint_is_never_loaded(train, finished, capsys):
    (finished / "metrics.json").unlink()
    path = finished / "checkpoints" / "last.ckpt"
    path.write_bytes(path.read_bytes()[:5000])
    assert train(finished, *EARLY) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "last.ckpt is damaged" in line
