import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl

import zonoreach
from zonoreach.cli import main
from zonoreach.training import SurrogateModule

SMALL = "plant=duffing query=measured horizon=3 order=2 data.training_queries=2000"
RIG = Path(__file__).parents[1] / "stored" / "rig.csv"
NO_EPOCHS = "trainer.max_epochs=0"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def first(train):
    return train(f"{SMALL} trainer.epoch_samples=2000 trainer.max_epochs=8")


def refusal(capsys, folder, overrides):
    arguments = ["train", "experiment=smoke", *overrides.split(), f"hydra.run.dir={folder}"]
    assert main(arguments) == 2
    assert not list(Path(folder).glob("checkpoints/*.ckpt"))
    return capsys.readouterr().err


def test_without_epochs_the_same_data_give_the_same_tubes(train, first):
    metrics, _ = train(f"{SMALL} init_from={first[1]} {NO_EPOCHS}")
    assert metrics["methods"]["transformer"]["answered_by"] == "Transformer"
    assert metrics["methods"]["transformer"] == first[0]["methods"]["transformer"]
    assert metrics["history"]["epoch"] == []


def test_without_epochs_it_calibrates_for_another_rule(train, first):
    metrics, _ = train(f"{SMALL} init_from={first[1]} {NO_EPOCHS} calibration=joint delta=0.2")
    assert metrics["methods"]["transformer"]["joint_coverage"] == pytest.approx(0.8, abs=0.06)


def test_training_goes_on_from_the_weights(train, first):
    metrics, _ = train(f"{SMALL} init_from={first[1]} seed=1 trainer.learning_rate=0.0005")
    cold, warm = (run["history"]["validation_loss"] for run in (first[0], metrics))
    assert abs(warm[0] - cold[-1]) < abs(warm[0] - cold[0])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("model.width=16", "model.width=32 there and 16 here"),
        ("model.heads=4", "model.heads=2 there and 4 here"),
        ("horizon=4", "horizon=3 there and 4 here"),
        ("model=mlp", "MLP here"),
    ],
)
def test_other_sizes_are_refused_by_name(first, capsys, tmp_path, change, named):
    assert named in refusal(capsys, tmp_path, f"{SMALL} init_from={first[1]} {change}")


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("init_from=nowhere", "holds no config.yaml"),
        ("init_from=", "init_from cannot be"),
        (NO_EPOCHS, "Give init_from"),
        ("init_from=nowhere model=none", "no weights"),
    ],
)
def test_a_start_without_weights_is_refused(capsys, tmp_path, overrides, cause):
    assert cause in refusal(capsys, tmp_path, f"{SMALL} {overrides}")


def test_a_run_resumes_when_its_start_has_gone(train, first, tmp_path):
    start = shutil.copytree(first[1], tmp_path / "start")
    overrides = f"{SMALL} init_from={start}"
    metrics, folder = train(overrides)
    shutil.rmtree(start)
    (folder / "metrics.json").unlink()
    assert main(["train", "experiment=smoke", *overrides.split(), f"hydra.run.dir={folder}"]) == 0
    assert json.loads((folder / "metrics.json").read_text())["methods"] == metrics["methods"]


def test_weights_that_may_know_the_calibration_runs_earn_no_proof(train, tmp_path, rng):
    inputs = rng.uniform(-1, 1, (400, 8))
    outputs = np.zeros_like(inputs)
    for row in range(7):
        outputs[:, row + 1] = 0.6 * outputs[:, row] + inputs[:, row] + rng.normal(0, 0.05, 400)
    table = np.stack([np.arange(400).repeat(8), inputs.ravel(), outputs.ravel()], axis=1)
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="run,u,y", comments="")
    log = (
        f"data=log data.path={tmp_path / 'runs.csv'} data.run=run data.inputs=u data.outputs=y "
        "data.loop=open order=2 horizon=3"
    )
    _, start = train(log)
    _, same = train(f"{log} init_from={start} {NO_EPOCHS}")
    assert zonoreach.load(same).claim.guarantee == "conformal"

    metrics, shuffled = train(f"{log} init_from={start} {NO_EPOCHS} seed=1")
    claim = zonoreach.load(shuffled).claim
    assert claim.guarantee == "approximate" and "earlier training" in claim.note
    assert any("other samples" in warning for warning in metrics["warnings"])

    # The doubt stays with the weights: in a chain of runs, and in the user's own Trainer.
    _, chained = train(f"{log} init_from={shuffled} {NO_EPOCHS} seed=1")
    assert zonoreach.load(chained).claim.guarantee == "approximate"
    for seed, guarantee in ((0, "conformal"), (1, "approximate")):
        module = SurrogateModule.load_from_checkpoint(start / "checkpoints" / "best.ckpt")
        data = zonoreach.datamodule(*log.split(), f"seed={seed}")
        trainer = pl.Trainer(logger=False, enable_progress_bar=False, default_root_dir=tmp_path)
        trainer.predict(module, datamodule=data)
        assert module.predictor.claim.guarantee == guarantee

    # And in a run that resumes, whatever has become of its start.
    overrides = f"{log} init_from={start} seed=1"
    _, resumed = train(overrides)
    shutil.rmtree(start)
    shutil.copytree(train(f"{log} seed=1")[1], start)
    (resumed / "metrics.json").unlink()
    assert main(["train", "experiment=smoke", *overrides.split(), f"hydra.run.dir={resumed}"]) == 0
    assert zonoreach.load(resumed).claim.guarantee == "approximate"


def test_fit_finds_a_start_from_the_working_folder_and_its_envelope_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = np.loadtxt(RIG, delimiter=",", skiprows=1)
    settings = {"experiment": "smoke", "order": 2}
    zonoreach.fit(rows[:-50, 3:5], rows[:-50, 1:3], folder="first", **settings)
    with pytest.warns(UserWarning, match="other samples"):
        predictor = zonoreach.fit(rows[:, 3:5], rows[:, 1:3], init_from="first", **settings)
    assert "may have learnt" in predictor.envelope.status.objection


def test_weights_with_a_linear_centre_do_not_start_a_run_without(smoke, capsys, tmp_path):
    overrides = f"init_from={smoke[1]} objective.residual=false"
    assert "objective.residual=true there and false here" in refusal(capsys, tmp_path, overrides)
