import numpy as np
import pytest
from hydra import compose, initialize_config_dir

from zonoreach.cli import main
from zonoreach.cli.config import config_folder, opened, resolve, settings_of
from zonoreach.cli.plant_config import simulation_of
from zonoreach.data.plants import PAPER_SENSORS, paper_plant

LOG = "data=log data.path=rig.csv data.inputs=[1] data.outputs=[2]"


def resolved(*overrides):
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return resolve(compose("config", list(overrides)), overrides)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("horizn=3", "horizn is not a setting"),
        ("+model.widht=3", "model.widht is not a setting"),
        ("+sensor.matrx=1", "sensor.matrx is not a setting"),
        ("data.path=rig.csv", "data=log"),
        ("model=huge", "model/huge"),
        ("sensor=[gradient,pairwise]", "-m sensor=gradient,pairwise"),
        ("-m model=[tiny,mlp]", "-m model=tiny,mlp"),
        ("logger=[tensorboard,csv]", "the last one wins"),
        ("horizon=[", "horizon=["),
        ("horizon=0", "horizon cannot be 0"),
        ("horizon=2.5", "horizon cannot be 2.5"),
        ("order=101", "order cannot be 101"),
        ("delta=nan", "delta cannot be nan"),
        ("delta=0.0001", "at least 9999 calibration runs"),
        ("calibration=pac data.calibration_runs=50", "at least 59 calibration runs"),
        ("model.heads=5", "multiple of model.heads"),
        ("sensor.matrix=[[1,2]]", "sensor.matrix has 2 columns"),
        ("sensor.matrix=null", "sensor.matrix is null"),
        ("plant=lti", "is missing"),
        ("plant=duffing plant.cubic=abc", "plant.cubic"),
        ("plant=duffing sensor=gradient", "sensor has no effect"),
        ("plant=duffing certificate=oracle", "needs a linear plant"),
        ("plant=custom plant._target_=nowhere.Rig plant.initial_set.center=[0]", "nowhere"),
        ("plant.initial_set.radius=[1,2]", "plant.initial_set.radius"),
        ("objective=outcomes certificate=none", "certificate has no effect"),
        ("objective.feedback=inflated calibration=joint", "calibration=joint needs"),
        ("objective.generators=1", "objective.generators"),
        ("envelope.bound=[1,2,3]", "envelope.bound has the shape"),
        ("envelope.lag=9", "envelope.lag"),
        ("trainer.precison=16", "Did you mean trainer.precision?"),
        ("+trainer.max_step=3", "trainer.max_step is not a setting"),
        ("trainer.precision=12", "Precision 12 is invalid"),
        ("trainer.num_nodes=2", "needs srun or torchrun"),
        ("+optimizer.momentum=0.9", "optimizer refuses its settings"),
        ("+scheduler.gamma=0.9", "scheduler refuses its settings"),
        ("+callbacks.mine._target_=nowhere.Mine", "callbacks.mine._target_=nowhere.Mine failed"),
        ("+callbacks.mine._target_=pathlib.Path", "must name a pytorch_lightning.Callback"),
        ("~callbacks.calibrate", "needs zonoreach.training.Calibrate"),
        ("data=log", "data.path"),
        (f"{LOG} query=ensemble", "query=ensemble needs"),
        (f"{LOG} data.split=time data.test_share=0.7", "nothing to fit"),
        (f"{LOG} sensor=gradient", "no effect with data=log"),
    ],
)
def test_a_wrong_setting_is_named_in_one_line_before_any_work(overrides, named, tmp_path, capsys):
    assert main(["train", "experiment=smoke", *overrides.split(), f"hydra.run.dir={tmp_path}"]) == 2
    printed = capsys.readouterr()
    assert named in printed.err
    assert len(printed.err.splitlines()) == 1
    assert not printed.out
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.parametrize("sensor", PAPER_SENSORS)
def test_the_presets_are_the_plant_that_the_tests_and_scripts_use(sensor, experiment):
    preset, expected = simulation_of(resolved(f"sensor={sensor}"), ""), paper_plant(sensor)
    behind = simulation_of(resolved(f"sensor={sensor}", "plant=saturating"), "").plant.linear
    for name, value in vars(expected).items():
        assert np.array_equal(getattr(preset.plant, name), value)
        assert np.array_equal(getattr(behind, name), value)
    for name in ("initial_set", "input_set"):
        built, sets = getattr(preset.experiment, name), getattr(experiment, name)
        assert np.array_equal([built.lower, built.upper], [sets.lower, sets.upper])
    assert preset.experiment.draw == experiment.draw
    assert preset.experiment.first_input_sets is experiment.first_input_sets is None


def test_defaults_that_follow_other_settings():
    default, log = settings_of(resolved()), settings_of(resolved(*LOG.split()))
    assert (default.order, default.query, default.objective.kind) == (5, "ensemble", "labels")
    for other in ("query=measured", "plant=duffing", "objective=outcomes"):
        settings = settings_of(resolved(other))
        assert (settings.objective.kind, settings.trainer.max_epochs) == ("outcomes", 80)
    assert (log.order, log.query) == ("auto", "measured")
    assert settings_of(resolved("certificate=history")).objective.kind == "labels"


def test_the_paper_experiment_holds_the_published_settings():
    paper = settings_of(resolved("experiment=paper"))
    assert tuple(paper.model.model_dump().values()) == (128, 8, 4, 512)
    trainer, data, algorithm1 = paper.trainer, paper.data, paper.algorithm1
    assert (trainer.max_epochs, trainer.patience, trainer.learning_rate) == (1500, 150, 3e-4)
    assert data.training_queries * paper.horizon == trainer.epoch_samples == 10_000
    assert (data.context_runs, data.calibration_runs, data.test_runs) == (500, 200, 1000)
    assert (algorithm1.bound, algorithm1.samples, algorithm1.reduction_order) == (0.006, 50, 200)


def test_options_that_add_to_each_other_may_be_listed():
    lists = [
        "callbacks=[default,no_early_stopping]",
        "sensor=[gradient,mine]",
        "logger=[csv,wandb]",
    ]
    assert opened(lists) == lists


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["bf16", "16"])
def test_lightnings_short_names_for_mixed_precision_train(train, precision):
    metrics, _ = train(f"objective=outcomes horizon=2 trainer.precision={precision}")
    assert metrics["device"]["precision"].endswith("16-mixed")
