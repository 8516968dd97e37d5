import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_dir

import zonoreach
from zonoreach.cli import main

RIG = Path(__file__).parents[1] / "examples" / "heater" / "rig.csv"
SMOKE = {"experiment": "smoke", "order": 3}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def log():
    return pd.read_csv(RIG)


@pytest.mark.slow
def test_frames_and_arrays_give_the_commands_predictor(log, tmp_path, monkeypatch, capsys):
    columns = ["data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]", "horizon=3", "order=3"]
    arguments = ["data=log", f"data.path='{RIG}'", *columns, "experiment=smoke"]
    assert main(["train", *arguments, f"hydra.run.dir={tmp_path}/command"]) == 0
    capsys.readouterr()
    monkeypatch.chdir(tmp_path)
    y, u = log[["T1", "T2"]], log[["Q1", "Q2"]]
    clock = pd.date_range("2024-03-01", periods=len(log), freq="10s")
    framed = zonoreach.fit(y.set_axis(clock), u.set_axis(clock), horizon=3, **SMOKE)
    bare = zonoreach.fit(y.to_numpy(), u.to_numpy(), horizon=3, **SMOKE)
    assert (framed.layout.outputs, bare.layout.inputs) == (("T1", "T2"), ("u1", "u2"))
    assert framed.layout.period == 10
    query = y.to_numpy()[-6:-3], u.to_numpy()[-6:-3], u.to_numpy()[-3:]
    expected = zonoreach.load("command").predict(*query)
    for predictor in (framed, bare):
        assert predictor.predict(*query).upper == pytest.approx(expected.upper)
    assert not capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["command"]


@pytest.mark.slow
def test_runs_are_kept_apart_and_a_folder_keeps_the_report(rng, tmp_path):
    outputs = rng.normal(size=(200, 8, 1)).cumsum(axis=1)
    predictor = zonoreach.fit(outputs, horizon=2, delta=0.1, folder=tmp_path, **SMOKE)
    assert (predictor.evidence.claim.guarantee, predictor.delta) == ("conformal", 0.1)
    assert json.loads((tmp_path / "metrics.json").read_text())["inputs"] == []
    with pytest.raises(zonoreach.InputError, match="other data"):
        zonoreach.fit(outputs + 1, horizon=2, delta=0.1, folder=tmp_path, **SMOKE)


@pytest.mark.slow
def test_the_reports_warnings_are_issued(log):
    with pytest.warns(UserWarning, match='"u2" is constant'):
        zonoreach.fit(log["T1"], np.c_[log["Q1"], np.ones(len(log))], **SMOKE)


@pytest.mark.parametrize(
    ("outputs", "inputs", "options", "said"),
    [
        (np.zeros(10), np.zeros(9), {}, "10 rows of outputs, and 9 of inputs"),
        (["a", "b"], None, {}, "must be numbers"),
        (np.zeros((2, 2, 2, 2)), None, {}, "must be numbers"),
        ([np.zeros(5), np.zeros(5)], None, {}, "rows or runs"),
        (np.zeros((2, 5, 1)), np.zeros((3, 5, 1)), {}, "outputs of 2 runs"),
        (pd.Series([1.0, 2]), pd.Series([1.0, 2], [1, 2]), {}, "different indexes"),
        (pd.Series([1.0], name="a"), pd.Series([1.0], name="a"), {}, 'named "a"'),
        (np.arange(9.0), None, {}, "9 usable rows"),
        (np.arange(9.0), None, {"horizon": 0}, "horizon cannot be 0"),
        (np.arange(9.0), None, {"detla": 0.1}, "detla is not a setting"),
    ],
)
def test_bad_input_is_named(outputs, inputs, options, said):
    with pytest.raises(zonoreach.InputError, match=said):
        zonoreach.fit(outputs, inputs, **options)


def test_a_callers_own_hydra_is_left_as_it_was(tmp_path):
    (tmp_path / "mine.yaml").write_text("answer: 42")
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert zonoreach.datamodule("experiment=smoke", "horizon=2").settings.horizon == 2
        assert compose("mine").answer == 42
