"""min_hold: a least time at each setting, in one plan and in the filter."""

from itertools import groupby, product

import numpy as np
import pandas as pd
import pytest

import zonoreach
from zonoreach import InputError, Limits, OnOff, SafetyFilter, nearest_plan
from zonoreach.cli import main


def times(*parts):
    """How long each setting is held, but for the first and the last, which may go on."""
    return [len([*run]) for _, run in groupby(np.vstack(parts).tolist())][1:-1]


def history(*inputs):
    outputs = np.random.default_rng(0).normal(0, 0.005, (len(inputs), 1))
    return outputs, np.array(inputs, float)[:, None]


@pytest.mark.parametrize("held", [1, 2, 5])
@pytest.mark.parametrize(("name", "levels"), [("switched", [-1, 1]), ("bounded", [-0.5, 0.2, 1])])
def test_the_plan_is_the_nearest_of_all_that_keep_the_hold(rig, name, levels, held):
    predictor, limits, wanted = rig(name).predictor, Limits.box(-0.75, 0.6), np.full((8, 1), 0.9)
    past = history(1, *[levels[0]] * held)
    found = nearest_plan(predictor, *past, wanted, limits, levels={"u": levels}, min_hold={"u": 3})
    plans = np.array(list(product(levels, repeat=8)))[..., None]
    plans = plans[[min(times(past[1], plan), default=3) >= 3 for plan in plans]]
    fits = (limits.margins(predictor.predict(*past, plans).joint.sets) >= 0).all(axis=(1, 2))
    assert found.feasible and min(times(past[1], found.plan)) >= 3
    assert found.cost == pytest.approx(np.square((plans[fits] - wanted) / 2).sum(axis=(1, 2)).min())


@pytest.mark.parametrize(("past", "owed"), [([1, -1], 5), ([1, *[-1] * 6], 0), ([-1] * 4, 2)])
def test_the_history_counts_as_far_as_it_shows(rig, past, owed):
    question = (rig("switched").predictor, *history(*past), np.ones((8, 1)), Limits.box(None, 2))
    found = nearest_plan(*question, min_hold={"u": 6})
    assert found.feasible and found.plan[:, 0].tolist() == [-1] * owed + [1] * (8 - owed)


def test_a_hold_is_kept_where_that_breaks_a_limit(rig):
    question = (rig("switched").predictor, *history(-1, 1), np.ones((8, 1)), Limits.box(None, 0.5))
    found = nearest_plan(*question, min_hold={"u": 6})
    assert nearest_plan(*question).feasible and not found.feasible
    assert found.plan[:, 0].tolist() == [1] * 5 + [-1] * 3


def test_a_hold_and_a_limit_on_change_both_apply(rig):
    question = (rig("bounded").predictor, *history(0, -1), np.ones((8, 1)), Limits.box(None, 2))
    found = nearest_plan(*question, levels={"u": [-1, 0, 1]}, max_change=1, min_hold=3)
    assert found.feasible and found.plan[:, 0].tolist() == [-1, -1, 0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_hold": {"u": 2.5}}, "whole number"),
        ({"min_hold": {"u": 0}}, "whole number"),
        ({"min_hold": {"u": np.inf}}, "whole number"),
        ({"min_hold": {"u": 3, "v": 3}}, "must be one of"),
        ({"min_hold": {"u": 3}, "levels": {"u": []}}, "with settings"),
        ({"min_hold": {"u": 3}, "levels": {"u": [-1, 0]}}, "until step 2"),
    ],
)
def test_mistakes_are_refused(rig, options, words):
    question = (rig("switched").predictor, *history(-1, 1), np.ones((8, 1)), Limits.box(None, 2))
    with pytest.raises(InputError, match=words):
        nearest_plan(*question, **options)


@pytest.mark.parametrize("lower", [None, -0.8])
def test_the_filter_keeps_the_limits_and_the_hold(rig, drive, lower):
    plant, predictor, *_ = rig("switched")
    guard = SafetyFilter(predictor, Limits.box(lower, 0.7), min_hold={"u": 4})
    outputs, steps = drive(plant, [[1]] * 50, guard)
    held = times([step.input for step in steps])
    assert len(held) > 5 and min(held) >= 4 and all(step.feasible for step in steps[2:])
    assert (lower or -1) <= outputs.min() and outputs.max() <= 0.7


@pytest.mark.parametrize("name", ["switched", "instant"])
def test_the_filter_holds_through_blind_steps_lost_readings_and_a_broken_solver(
    rig, drive, broken_solver, name
):
    def sensor(row, outputs):
        if row == 20:
            broken_solver()
        return None if row in (9, 10) else outputs

    plant, predictor, *_ = rig(name)
    guard = SafetyFilter(predictor, Limits.box(-3, 3), levels={"u": [-1, 1]}, min_hold={"u": 3})
    steps = drive(plant, [[1], [-1]] * 15, guard, sensor=sensor)[1]
    inputs = [step.input[0] for step in steps]
    assert inputs[:18] == [1, 1, 1, -1, -1, -1] * 3 and min(times(np.c_[inputs])) >= 3


def test_the_filter_counts_logged_rows_and_what_was_really_applied(rig):
    guard = SafetyFilter(rig("switched").predictor, Limits.box(None, 2), min_hold={"u": 4})
    guard.restart(*history(1, -1, -1))
    assert [guard.step([0.001 * row], [1]).input[0] for row in range(3)] == [-1, -1, 1]
    guard.restart(*history(1, 1, 1, 1, 1))
    assert guard.step([0.001], [1]).input[0] == 1
    assert guard.step([0.002], [1], applied=[-1]).input[0] == -1


def test_a_backup_must_keep_the_hold_too(rig):
    """A relay holds a narrow band only while it may switch at once."""
    question = (rig("switched").predictor, *history(1, -1), -np.ones((1, 1)), Limits.box(-0.6, 0.6))
    relay = OnOff(0, on=1, off=-1)
    assert nearest_plan(*question, backup=relay, min_hold={"u": 2}).feasible
    slow = nearest_plan(*question, backup=relay, min_hold={"u": 8})
    assert "once the backup has taken over" in slow.cause


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A mode in words, which the log holds for four rows or more."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("room")
    gains, temperatures = {"off": 0.0, "heat": 0.5, "cool": -0.9}, [20.0]
    modes = np.repeat(rng.choice([*gains], 200), rng.integers(4, 9, 200)).tolist() + ["off"] * 9
    for mode in modes[:-1]:
        temperatures.append(4 + 0.8 * temperatures[-1] + gains[mode] + rng.uniform(-0.02, 0.02))
    log = pd.DataFrame({"mode": modes, "T": temperatures})
    log.to_csv(folder / "log.csv", index=False)
    zonoreach.fit(log["T"], log["mode"], folder=folder / "run", model="none", overrides=["order=1"])
    return folder


def planned(room, capsys, wanted, *options):
    pd.DataFrame({"mode": wanted}).to_csv(room / "plan.csv", index=False)
    files = {"predictor": "run", "history": "log.csv", "plan": "plan.csv", "out": "safe.csv"}
    paths = [f"{key}={room / name}" for key, name in files.items()]
    assert main(["plan", *paths, "limits.T=[10,30]", *options]) == 0
    return pd.read_csv(room / "safe.csv").to_numpy(), " ".join(capsys.readouterr().out.split())


def test_each_word_is_held_also_the_one_between_two_others(room, capsys):
    wanted = ["heat"] * 4 + ["off"] + ["cool"] * 7
    plan, out = planned(room, capsys, wanted, "min_hold.mode=4")
    assert min(times([["off"]], plan)) >= 4 and (plan[:, 0] != wanted).sum() == 1
    assert "faster" not in out


def test_a_plan_that_switches_faster_than_the_log_says_so(room, capsys):
    out = planned(room, capsys, ["heat"] * 4 + ["off"] + ["cool"] * 7)[1]
    assert '"mode" faster than the log did: after 1 row, where the log seldom took under 4' in out
    assert "faster" not in planned(room, capsys, ["heat"] * 4 + ["cool"] * 2)[1]
