import os
import signal
import time
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import zonoreach
from zonoreach.errors import InputError
from zonoreach.training.run.hardware import (
    accelerator,
    devices,
    limited_threads,
    thread_share,
    unused_gpus,
)
from zonoreach.training.run.processes import ProcessError, run_in_processes
from zonoreach.training.settings.training import Trainer, Transformer


def trainer_of(**given):
    """Of the settings, just those that the hardware depends on."""
    return Trainer.model_construct(**{"accelerator": "cpu", "num_nodes": 1} | given)


UNEVEN = ["trainer.epoch_samples=35", "trainer.batch_size=5"]  # shares of three and two
DDP = [*UNEVEN, "trainer=ddp", "trainer.accelerator=cpu", "logger=wandb"]


@pytest.mark.slow
def test_ddp_learns_as_one_process_does_and_writes_once(
    train, read, dashboard, joblib, tmp_path, capfd
):
    assert train(tmp_path / "single", *UNEVEN) == 0
    expected = read(tmp_path / "single" / "metrics.json")["history"]
    capfd.readouterr()
    sweep = ["-m", *joblib, "seed=0,-1"]
    for name, options, job, status in (("alone", [], ".", 0), ("sweep", sweep, "0", 1)):
        folder = tmp_path / name
        assert train(folder, *DDP, *options) == status
        out, err = capfd.readouterr()
        assert (out.count("Calibrating"), len(err.splitlines())) == (1, status)
        assert list(folder.rglob("report.html")) == [folder / job / "report.html"]
        (predictor,) = (p for p in folder.rglob("predictor") if "wandb" not in p.parts)
        assert zonoreach.load(predictor).horizon == 2
        assert dashboard(folder / job).exits == [0]
        history = read(folder / job / "metrics.json")["history"]
        for loss in ("train_loss", "validation_loss"):
            assert history[loss] == pytest.approx(expected[loss], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-true", "bf16-mixed"])
def test_two_processes_end_with_equal_weights(train, tmp_path, precision):
    options = ["trainer=ddp", "trainer.accelerator=cpu", f"trainer.precision={precision}"]
    options += ["objective=outcomes", "+callbacks.weights._target_=last_weights.LastWeights"]
    assert train(tmp_path, *options) == 0
    (start, first), (_, second) = (torch.load(tmp_path / f"weights-{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first, start)
    assert torch.equal(first, second)


@pytest.mark.slow
def test_an_error_inside_ddp_is_one_line_and_ends_the_wandb_run(train, dashboard, tmp_path, capfd):
    assert train(tmp_path, *DDP, "trainer.learning_rate=1e30") == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("zonoreach: The validation loss was never finite.")
    assert dashboard(tmp_path).exits == [1]


def test_a_missing_gpu_is_refused_before_any_work(train, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert train(tmp_path, "trainer=gpu") == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert "needs a CUDA GPU" in line
    assert not out
    assert not (tmp_path / "checkpoints").exists()


def test_ddp_takes_gpus_only_if_there_are_enough(monkeypatch):
    chosen = trainer_of(accelerator="auto", devices=2)
    for count, name in ((0, "cpu"), (2, "cuda")):
        monkeypatch.setattr(torch.cuda, "device_count", partial(int, count))
        assert accelerator(chosen) == name
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match="finds 1"):
        accelerator(chosen)


@pytest.mark.parametrize(
    ("kind", "asked", "found", "given", "processes"),
    [
        ("cpu", "auto", 4, 1, 1),
        ("auto", "auto", 0, 1, 1),
        ("gpu", "auto", 4, 4, 4),
        ("auto", -1, 2, 2, 2),
        ("gpu", [3, 1], 4, [3, 1], 2),
        ("auto", [0, 1], 0, 2, 2),
    ],
)
def test_devices_may_be_left_open_or_listed(monkeypatch, kind, asked, found, given, processes):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: found)
    chosen = trainer_of(accelerator=kind, devices=asked)
    assert (devices(chosen), chosen.processes) == (given, processes)


def test_a_listed_gpu_must_be_there(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with pytest.raises(InputError, match="needs 3 GPUs"):
        accelerator(trainer_of(accelerator="gpu", devices=[2]))


@pytest.mark.parametrize(
    ("kind", "devices", "found", "said"),
    [
        ("cpu", 1, 0, ""),
        ("cpu", 1, 1, "0 of the 1"),
        ("gpu", 1, 4, "1 of the 4"),
        ("auto", 2, 2, ""),
    ],
)
def test_an_idle_gpu_is_named(monkeypatch, kind, devices, found, said):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: found)
    warning = unused_gpus(trainer_of(accelerator=kind, devices=devices))
    assert said in warning and bool(warning) == bool(said)


@pytest.mark.parametrize(
    ("width", "threads", "devices", "allotted", "share"),
    [
        (64, None, 1, "", 1),
        (64, 3, 2, "1", 3),
        (128, None, 1, "", 8),
        (128, None, 2, "", 4),
        (128, None, 2, "4", 2),
        (128, None, 16, "", 1),
    ],
)
def test_only_a_wide_network_shares_the_cores(
    monkeypatch, width, threads, devices, allotted, share
):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    trainer = trainer_of(threads=threads, devices=devices)
    with limited_threads(8):
        assert (
            thread_share(
                SimpleNamespace(trainer=trainer, model=Transformer.model_construct(width=width))
            )
            == share
        )


def test_calls_run_in_processes_of_their_own():
    assert len({os.getpid(), *run_in_processes([os.getpid, os.getpid])}) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(int, "x"), "ValueError: invalid literal"),
        (partial(signal.raise_signal, signal.SIGKILL), "signal 9"),
    ],
)
def test_the_first_failure_ends_the_other_calls(call, message, monkeypatch):
    monkeypatch.setattr("zonoreach.training.run.processes._let_finish", lambda _: None)  # it waits
    with pytest.raises(ProcessError, match=message):
        run_in_processes([partial(time.sleep, 3600), call])
