"""Each setting for Lightning has its effect, as a user's own callback sees it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from zonoreach.cli import main

pytestmark = pytest.mark.slow

SPY = """
import json, pytorch_lightning as pl, torch

class Spy(pl.Callback):
    def __init__(self):
        self.seen = {"types": [], "norms": [], "rates": [], "batches": 0}

    def on_train_start(self, trainer, module):
        note = lambda _, __, out: self.seen["types"].append(str(out.dtype))
        module.network.read_prompt.register_forward_hook(note)

    def on_train_batch_end(self, trainer, module, *_):
        self.seen["batches"] += 1
        norm = torch.nn.utils.get_total_norm([p.grad for p in module.parameters()])
        self.seen["norms"].append(float(norm))
        self.seen["rates"].append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_train_end(self, trainer, module):
        self.seen["steps"] = trainer.global_step
        self.seen["optimizer"] = type(trainer.optimizers[0]).__name__
        with open(f"{trainer.default_root_dir}/seen.json", "w") as file:
            json.dump(self.seen, file)
"""
BRIEF = "horizon=2 order=2 data.unseen_experiments=0 data.test_runs=200"  # 3 epochs of 3 batches


@pytest.fixture(scope="module")
def watched(train, tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (home / "spying.py").write_text(SPY)

    def run(overrides=""):
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(home)
            patch.setattr(sys, "path", sys.path.copy())
            metrics, folder = train(f"{BRIEF} +callbacks.mine._target_=spying.Spy {overrides}")
        return json.loads((folder / "seen.json").read_text()) | {
            "metrics": metrics,
            "folder": folder,
        }

    return run


@pytest.fixture(scope="module")
def usual(watched):
    return watched()


def test_steps_are_counted_and_logged(usual):
    assert (usual["batches"], usual["steps"], usual["optimizer"]) == (9, 9, "AdamW")
    assert torch.load(usual["folder"] / "checkpoints" / "last.ckpt")["global_step"] == 9
    heads = (usual["folder"] / "logs" / "version_0" / "metrics.csv").read_text().splitlines()[0]
    assert {"train_loss", "val_loss", "learning_rate", "test_coverage"} <= set(heads.split(","))
    assert usual["metrics"]["device"]["type"] == "cpu"


def test_mixed_precision_trains_in_bfloat16_and_calibrates_without(usual, watched):
    mixed = watched("trainer.precision=bf16-mixed")
    assert (set(usual["types"]), set(mixed["types"])) == ({"torch.float32"}, {"torch.bfloat16"})
    tubes = json.loads((mixed["folder"] / "tubes.json").read_text())
    saved = 2 * torch.tensor(tubes["transformer"]["generators"]).abs().sum(-1).mean(-1)
    assert mixed["metrics"]["methods"]["transformer"]["width"] == pytest.approx(
        saved.tolist(), 1e-5
    )


def test_accumulation_takes_fewer_steps_on_the_same_batches(watched):
    seen = watched("trainer.accumulate_grad_batches=3")
    assert (seen["batches"], seen["steps"]) == (9, 3)


def test_gradients_are_clipped(usual, watched):
    assert max(watched("trainer.gradient_clip_val=0.01")["norms"]) < 0.0101 < min(usual["norms"])


def test_batches_are_limited_and_the_schedule_still_ends(watched):
    seen = watched("+trainer.limit_train_batches=2")
    assert (seen["batches"], seen["steps"]) == (6, 6)
    assert seen["rates"][-1] < 0.05 * max(seen["rates"])


def test_sgd_at_a_constant_rate(usual, watched):
    seen = watched("optimizer=sgd scheduler=constant trainer.learning_rate=0.02")
    assert (seen["optimizer"], set(seen["rates"])) == ("SGD", {0.02})
    assert len(set(usual["rates"])) > 5


@pytest.mark.parametrize("plus", ["", "+"])
def test_an_unlisted_argument_passes_through(watched, plus):
    assert watched(f"{plus}trainer.max_steps=4")["steps"] == 4


def test_rare_validation_and_a_scheduler_by_epoch(watched):
    halving = "scheduler._target_=torch.optim.lr_scheduler.ExponentialLR +scheduler.gamma=0.5"
    seen = watched(
        f"trainer.check_val_every_n_epoch=2 {halving} ~scheduler.warm_up scheduler.interval=epoch"
    )
    history = seen["metrics"]["history"]
    assert [loss is None for loss in history["validation_loss"]] == [True, False, True]
    assert history["learning_rate"] == [0.005, 0.0025, 0.00125]


def test_tensorboard(watched):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    seen = watched("logger=tensorboard")
    events = reader.EventAccumulator(str(seen["folder"] / "tensorboard")).Reload()
    losses = [event.value for event in events.Scalars("val_loss")]
    assert losses == pytest.approx(seen["metrics"]["history"]["validation_loss"])


def test_a_relative_log_is_found_from_the_run_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2] / "examples")
    log = ["data=log", "data.path=heater/rig.csv", "data.inputs=[Q1]", "data.outputs=[T1]"]
    options = ["experiment=smoke", "order=2", "hydra.job.chdir=true", f"hydra.run.dir={tmp_path}"]
    assert main(["train", *log, *options]) == 0


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("zonoreach tr", "train"),
        ("zonoreach train optimizer=s", "optimizer=sgd"),
        ("zonoreach train seed=1 trainer.prec", "trainer.precision="),
    ],
)
def test_the_shell_completes(tmp_path, line, offered):
    program = tmp_path / "zonoreach"
    program.write_text(f"#!{sys.executable}\nfrom zonoreach.cli import main\nmain()\n")
    program.chmod(0o755)
    script = (
        'eval "$(zonoreach train -sc install=bash)"; complete -p zonoreach >&2 || exit; '
        f'COMP_LINE="{line}"; COMP_CWORD={line.count(" ")}; hydra_bash_completion; '
        'echo "${COMPREPLY[@]}"'
    )
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-c", script], env=os.environ | path, capture_output=True, text=True
    )
    assert done.stdout.split() == [offered], done.stderr
