"""Lightning's ordinary tools work on the module and its data."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.tuner import Tuner

import zonoreach
from zonoreach.training import Calibrate, SurrogateModule

SMALL = "experiment=smoke query=measured horizon=3 order=2 data.unseen_experiments=0"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::pytorch_lightning")]


@pytest.fixture
def data():
    return zonoreach.datamodule(*SMALL.split(), "plant=duffing", "data.training_queries=1000")


@pytest.fixture
def module():
    torch.manual_seed(0)
    return SurrogateModule(width=16, layers=1)


@pytest.fixture
def calibrate():
    return Calibrate()


@pytest.fixture
def trainer(tmp_path, calibrate):
    return pl.Trainer(max_epochs=2, callbacks=[calibrate], default_root_dir=tmp_path, **QUIET)


def test_predict_gives_the_calibrated_sets_of_the_test_queries(trainer, module, data, calibrate):
    trainer.fit(module, datamodule=data)
    (sets,) = trainer.predict(module, datamodule=data)
    tube = calibrate.predictor.transformer_tube(data.study.task.split.test.query)
    assert sets["lower"].shape == (1000, 3, 1)
    np.testing.assert_allclose(sets["lower"], tube.lower)
    np.testing.assert_allclose(sets["upper"], tube.upper)


def test_predict_calibrates_without_the_callback_and_again_after_more_training(module, data):
    outcomes = torch.tensor(data.study.task.split.test.outcomes[:, 0])
    widths = []
    for epochs in (0, 30):
        trainer = pl.Trainer(max_epochs=epochs, enable_checkpointing=False, **QUIET)
        trainer.fit(module, datamodule=data)
        (sets,) = trainer.predict(module, datamodule=data)
        held = (sets["lower"] <= outcomes) & (outcomes <= sets["upper"])
        assert held.double().mean() == pytest.approx(0.95, abs=0.04)
        widths.append((sets["upper"] - sets["lower"]).mean())
    assert widths[1] < 0.9 * widths[0]


def test_predict_on_tokens_gives_the_networks_answers(trainer, module, data):
    trainer.fit(module, datamodule=data)
    batch = next(iter(data.val_dataloader()))
    (answer,) = pl.Trainer(**QUIET).predict(module, torch.utils.data.DataLoader([batch], None))
    torch.testing.assert_close(answer, module(*batch[:2]))


def test_training_takes_the_learning_rate_that_the_tuner_finds(tmp_path, module, data):
    trainer = pl.Trainer(max_epochs=8, default_root_dir=tmp_path, **QUIET)
    rate = Tuner(trainer).lr_find(module, datamodule=data, num_training=30).suggestion()
    trainer.fit(module, datamodule=data)
    assert rate != 0.005
    assert trainer.optimizers[0].param_groups[0]["initial_lr"] == pytest.approx(rate)
    assert trainer.global_step == 8 * 4


def test_training_takes_the_batch_size_that_the_tuner_finds(trainer, module, data):
    size = Tuner(trainer).scale_batch_size(module, datamodule=data, init_val=8, max_trials=2)
    trainer.fit(module, datamodule=data)
    assert size != 128
    assert trainer.global_step == 2 * round(512 / size)


@pytest.mark.parametrize("part", ["module", "network", "in place"])
def test_a_compiled_module_is_calibrated_and_tested(trainer, data, calibrate, part):
    module = SurrogateModule(width=16, layers=1, sizes=data.sizes)
    if part == "module":
        module = torch.compile(module, backend="eager")
    elif part == "network":
        module.network = torch.compile(module.network, backend="eager")
    else:
        module.network.compile(backend="eager")
    trainer.fit(module, datamodule=data)
    (logged,) = trainer.test(module, datamodule=data, verbose=False)
    assert logged["test_coverage"] == pytest.approx(0.95, abs=0.04)
    assert trainer.lightning_module.as_onnx().name == "Transformer"


def test_a_checkpoint_holds_the_learning_rate_and_the_datas_settings(smoke):
    path = smoke[1] / "checkpoints" / "best.ckpt"
    checkpoint = torch.load(path, weights_only=True)
    assert checkpoint["hyper_parameters"]["learning_rate"] == 0.005
    settings = checkpoint["datamodule_hyper_parameters"]
    assert settings["batch_size"] == 128
    assert settings["config"]["plant"]["dt"] == 0.05
    assert settings["config"]["data"]["context_runs"] == 100
    assert SurrogateModule.load_from_checkpoint(path).hparams["learning_rate"] == 0.005
