"""A room whose mode is off, heat, cool or boost, from `inspect` to a running filter."""

import itertools
import shlex

import numpy as np
import pandas as pd
import pytest

import zonoreach
from zonoreach import Guarantee, Limits
from zonoreach.errors import InputError

# No order of the words makes these evenly spaced.
GAINS = {"off": 0.0, "heat": 0.5, "cool": -0.9, "boost": 0.7}


def step(temperature, mode):
    return 20 + 0.8 * (temperature - 20) + GAINS[mode]


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    modes = np.repeat(rng.choice([*GAINS], 1500), rng.integers(1, 9, 1500))[:1500]
    modes[-20:], temperatures = "off", [20.0]
    for mode in modes[:-1]:
        temperatures.append(step(temperatures[-1], mode) + rng.uniform(-0.02, 0.02))
    return pd.DataFrame({"mode": modes, "T": np.round(temperatures, 3)})


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory):
    """With a plant that is said to be linear, so that only the words rule out a half."""
    folder = tmp_path_factory.mktemp("words")
    log.to_csv(folder / "room.csv", index=False)
    overrides = ["experiment=smoke", "order=1", "data.assume_linear=true"]
    zonoreach.fit(log["T"], log["mode"], folder=folder / "run", overrides=overrides)
    return folder


@pytest.fixture(scope="module")
def predictor(folder):
    return zonoreach.load(folder / "run")


def test_inspect_takes_the_words_as_settings(command, folder):
    out = command("inspect", str(folder / "room.csv"), plot="none").out
    assert "Settings of mode: off (" in out and "missing" not in out
    assert "data.inputs=[mode]" in shlex.split(out.splitlines()[-1])


@pytest.mark.parametrize("mode", GAINS)
def test_each_word_has_its_own_effect(predictor, log, mode):
    truth = list(itertools.accumulate([mode] * 4, step, initial=step(log["T"].iloc[-1], "off")))
    frame = pd.DataFrame({"mode": [mode] * 5})
    for plan in ([mode] * 5, [[mode.upper()]] * 5, frame, frame["mode"], {"mode": frame["mode"]}):
        tube = predictor.predict(log[["T"]], log, plan)
        assert tube.guarantee == Guarantee.APPROXIMATE
        assert tube.center[:, 0] == pytest.approx(truth, abs=0.02)


def test_what_is_no_word_of_the_log_gets_no_guarantee(predictor, log):
    for plan in (["dry"] * 5, {"mode": [1] * 5}):
        with pytest.raises(InputError, match="none of its settings"):
            predictor.predict(log[["T"]], log, plan)
    assert predictor.predict(log[["T"]], log, [[0, 1, 1]] * 5).guarantee == Guarantee.NONE


@pytest.mark.parametrize("words", [None, ["heat", "cool"], ["boost", "off"]])
def test_the_planner_finds_the_best_of_all_plans_in_words(predictor, log, words):
    limits, wanted = Limits.box([19.3], [21.0]), ["boost"] * 5
    levels = words and {"mode": words}
    found = zonoreach.nearest_plan(predictor, log[["T"]], log, wanted, limits, levels=levels)
    assert found and set(predictor.in_words(found.plan)["mode"]) <= set(words or GAINS)
    plans = np.array([*itertools.product(words or GAINS, repeat=5)])
    tubes = predictor.predict(log[["T"]], log, plans[..., None]).joint
    safe = plans[((tubes.lower >= 19.3) & (tubes.upper <= 21)).all(axis=(1, 2))]
    assert found.cost == (2 * (safe != "boost") - (safe == "off")).sum(axis=1).min()


def test_two_words_are_never_added_up(predictor, log):
    """Heat and boost together would reach this limit, and neither does alone."""
    limits = Limits.box([[0], [21], [0], [0], [0]], [[30]] * 5)
    found = zonoreach.nearest_plan(predictor, log[["T"]], log, ["off"] * 5, limits)
    assert not found and predictor.in_words(found.plan)["mode"][0] == "boost"


def test_the_commands_read_and_write_words(command, folder, tmp_path):
    (tmp_path / "wanted.csv").write_text("mode\n" + "heat\n" * 12)
    asked = {"predictor": folder / "run", "history": folder / "room.csv", "limits.T": "[19,21.5]"}
    assert command("predict", **asked, plan=tmp_path / "wanted.csv").status == 1
    found = command(
        "plan",
        "levels.mode=[off,heat]",
        **asked,
        plan=tmp_path / "wanted.csv",
        out=tmp_path / "a.csv",
    )
    assert (
        found.status == 0
        and "of 12 values" in found.out
        and "heat off" in " ".join(found.out.split())
    )
    assert set((tmp_path / "a.csv").read_text().split()) == {"mode", "heat", "off"}
    assert command("predict", **asked, plan=tmp_path / "a.csv").status == 0
    assert (
        "1,499 rows checked"
        in command("monitor", predictor=folder / "run", log=folder / "room.csv").err
    )
    assert command("export", predictor=folder / "run", out=tmp_path / "a.onnx").status == 0


def test_a_column_in_words_is_a_disturbance_as_a_whole(predictor):
    assert predictor.with_disturbances("mode").layout.disturbances == predictor.layout.inputs


def test_a_filter_and_a_monitor_take_words(predictor):
    guard = zonoreach.SafetyFilter(predictor, Limits.box([19], [22]))
    monitor, temperature, modes = zonoreach.Monitor(predictor), 20.0, []
    for _ in range(25):
        applied = modes[-1:] or None
        modes += predictor.in_words(guard.step([temperature], "boost", applied=applied).input)[
            "mode"
        ]
        seen = monitor.update([temperature], {"mode": modes[-1]})
        temperature = step(temperature, modes[-1])
        assert temperature <= 22
    assert modes.count("boost") > 5 and not seen.missed.any()
