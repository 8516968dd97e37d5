import runpy
import sys
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import zonoreach
from zonoreach.errors import InputError
from zonoreach.models.networks import MLP
from zonoreach.training import Calibrate, Coverage, SurrogateModule
from zonoreach.training.learners.labels import Teacher

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_trainer.py"
RIG = Path(__file__).parents[1] / "stored" / "rig.csv"
LOG = f"data=log data.path={RIG} data.inputs=[Q1,Q2] data.outputs=[T1,T2]"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::pytorch_lightning")]


@pytest.fixture(scope="module")
def example(tmp_path_factory, drawing):
    folder = tmp_path_factory.mktemp("example")
    with chdir(folder), drawing(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["own_trainer.py", "experiment=smoke"])
        patch.setattr(pl, "seed_everything", torch.manual_seed)  # which sets no variable
        return SimpleNamespace(**runpy.run_path(str(EXAMPLE)), folder=folder)


def test_the_example_trains_calibrates_and_tests(example):
    logged, methods = example.trainer.callback_metrics, example.coverage.metrics["methods"]
    assert example.trainer.global_step == 10 * 4
    assert logged["test_coverage"] == pytest.approx(0.95, abs=0.03)
    assert logged["test_width"] == pytest.approx(np.mean(methods["transformer"]["width"]))
    assert logged["mean_width/tightened"] < logged["mean_width/matrix_zonotope"] / 10
    assert (example.folder / "outputs" / "own" / "figures" / "route.png").exists()


def test_a_checkpoint_alone_gives_the_calibrated_network_back(example):
    path = example.folder / example.trainer.checkpoint_callback.best_model_path
    module = SurrogateModule.load_from_checkpoint(path, weights_only=True)
    prompt, queries, _ = next(iter(example.data.val_dataloader()))
    saved = example.predictor.model.network(prompt.numpy(), queries.numpy())
    assert saved == pytest.approx(module(prompt, queries).detach().numpy(), abs=1e-4)
    with pytest.raises(InputError, match="Add the Calibrate callback"):
        pl.Trainer(**QUIET).test(module, datamodule=example.data)
    (again,) = pl.Trainer(callbacks=[Calibrate()], **QUIET).test(module, datamodule=example.data)
    assert again["test_width"] == pytest.approx(example.trainer.callback_metrics["test_width"])


def test_a_test_calibrates_again_only_if_the_weights_have_changed(example):
    module, calibrate = SurrogateModule(sizes=example.data.sizes), Calibrate()

    def tested():
        pl.Trainer(callbacks=[calibrate], **QUIET).test(module, datamodule=example.data)
        return calibrate.predictor

    first = tested()
    assert tested() is first
    module.network.head.data += 0.01
    assert tested() is not first


def test_the_cache_serves_the_same_data_and_no_others(example, monkeypatch):
    def made_again(*_):
        raise LookupError

    def prepare(*overrides):
        cache = example.folder / "outputs" / "labels"
        zonoreach.datamodule("experiment=smoke", *overrides, cache=cache).prepare_data()

    monkeypatch.setattr(Teacher, "prepare", made_again)
    prepare("sensor=gradient", "trainer.batch_size=8")
    with pytest.raises(LookupError):
        prepare("sensor=pairwise")


def test_the_module_has_the_commands_defaults(example):
    settings, module = (
        zonoreach.datamodule("experiment=smoke", "model=small").settings,
        SurrogateModule(),
    )
    assert settings.model.model_dump().items() <= module.hparams.items()
    for name, value in module.optimizer.keywords.items():
        assert np.array_equal(settings.optimizer[name], value)


@pytest.mark.parametrize("network", [None, MLP])
@pytest.mark.parametrize("source", ["objective=labels", "objective=outcomes", LOG])
def test_no_tensor_is_made_on_another_device(source, network):
    data = zonoreach.datamodule("experiment=smoke", "order=2", "horizon=2", *source.split())
    module = SurrogateModule(sizes=data.sizes, network=network).to("meta")
    prompt, queries, targets = (x.to("meta") for x in next(iter(data.train_dataloader())))
    data.study.learner.loss(module(prompt, queries), targets).backward()
    assert all(parameter.grad.is_meta for parameter in module.parameters())


@pytest.mark.parametrize("callback", [Calibrate, Coverage])
def test_a_plain_module_is_refused_before_it_trains(example, callback):
    class Plain(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = SurrogateModule(sizes=example.data.sizes).network

        def forward(self, prompt, queries):
            return self.network(prompt, queries)

        def training_step(self, batch, index):
            pytest.fail("it trains")

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    trainer = pl.Trainer(max_epochs=1, callbacks=[callback()], **QUIET)
    with pytest.raises(InputError, match="need a SurrogateModule, and Plain is none"):
        trainer.fit(Plain(), datamodule=example.data)
