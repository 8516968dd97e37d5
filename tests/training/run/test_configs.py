import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins

from zonoreach.cli.config import (
    config_folder,
    opened,
    resolve,
    retargeted,
    settings_of,
)
from zonoreach.cli.plant_config import simulation_of

CONF = config_folder()
OPTIONS = sorted(
    f"{path.parent.relative_to(CONF).as_posix()}={path.stem}" for path in CONF.glob("*/**/*.yaml")
)
# What an option leaves for the user to fill in.
NEEDS = {
    "data=log": ["data.path=rig.csv", "data.inputs=[1]", "data.outputs=[2]"],
    "plant=lti": ["plant.A=[[0.5]]", "plant.initial_set.center=[0]", "sensor=random"],
    "plant=custom": ["plant._target_=rig.Plant", "plant.initial_set.center=[0]"],
}


def composed(overrides, **options):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", overrides, **options)


def resolved(*overrides):
    return resolve(composed(list(overrides)), overrides)


@pytest.mark.slow
@pytest.mark.parametrize("option", [*OPTIONS, "hydra/launcher=joblib"])
def test_every_option_gives_valid_settings(option):
    values = resolved(option, *NEEDS.get(option, []))
    assert settings_of(values).horizon == values["horizon"]
    if option not in ("data=log", "plant=custom"):
        assert simulation_of(values, option).experiment.initial_set.center.size


@pytest.mark.parametrize(
    ("overrides", "keys"),
    [
        ("optimizer._target_=torch.optim.Adam", {"lr", "weight_decay"}),
        ("optimizer._target_=torch.optim.Rprop", {"lr"}),
        (
            "optimizer._target_=torch.optim.Adamax optimizer.betas=[0.8,0.9]",
            {"lr", "weight_decay", "betas"},
        ),
        ("optimizer._target_=torch.optim.AdamW", {"lr", "weight_decay", "betas", "fused"}),
        ("scheduler._target_=torch.optim.lr_scheduler.LinearLR", {"interval"}),
        ("+model._target_=zonoreach.models.networks.MLP +model.layers=1", {"layers"}),
        ("logger=wandb logger._target_=pytorch_lightning.loggers.CSVLogger", set()),
    ],
)
def test_another_target_inherits_no_keys_of_the_one_it_replaces(overrides, keys):
    typed = opened(overrides.split())
    config = composed(typed, return_hydra_config=True)
    group = overrides.lstrip("+").replace("=", ".").partition(".")[0]
    found = retargeted(config, config.hydra.runtime.choices, typed)[group]
    assert set(found) == {"_target_", *keys}


def test_the_options_were_found():
    assert {"sensor=random", "trainer=ddp", "hydra/launcher=slurm"} <= set(OPTIONS)


def test_a_random_sensor_depends_on_its_own_seed_alone():
    first, again, other = (
        np.array(resolved("sensor=random", "sensor.outputs=3", override)["sensor"]["matrix"])
        for override in ("seed=0", "seed=1", "sensor.seed=1")
    )
    assert first.shape == (3, 5)
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_the_search_varies_nothing_that_would_change_the_validation_data():
    sweeper = composed(["experiment=search"], return_hydra_config=True).hydra.sweeper
    assert {key.split(".")[0] for key in sweeper.params} == {"model", "trainer"}


@pytest.mark.parametrize(
    ("option", "group", "name", "extra"),
    [
        ("hydra/launcher=joblib", "launcher", "joblib", "joblib"),
        ("hydra/launcher=slurm", "launcher", "submitit_slurm", "slurm"),
        ("experiment=search", "sweeper", "optuna", "optuna"),
    ],
)
def test_a_missing_extra_names_its_install_command(
    train, tmp_path, monkeypatch, capsys, option, group, name, extra
):
    Plugins.instance()  # a plugin that is installed registers its configs now
    monkeypatch.delitem(ConfigStore.instance().repo["hydra"][group], f"{name}.yaml")
    assert train(tmp_path, "-m", option) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(f'pip install ".[{extra}]"')


def test_a_launcher_without_a_sweep_is_refused(train, tmp_path, capsys):
    assert train(tmp_path, "hydra/launcher=slurm") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Add -m" in line
