"""A plant that has changed, beside plants that only look so."""

import shlex

import numpy as np
import pytest

from zonoreach import InputError, Query, Runs
from zonoreach.cli import main
from zonoreach.data.logs import Segment
from zonoreach.data.parts import Part
from zonoreach.evaluation.diagnosis import diagnosis
from zonoreach.models.onestep.change import latest_change


def record(rows, seed, gain=1.0, pole=0.9, push=0.02, sensor=0.01, kp=0.0, level=0.0, curve=0.0):
    """A lag under held random inputs, which are setpoints if there is a controller."""
    rng, state, found = np.random.default_rng(seed), gain * level, []
    for row in range(rows):
        if row == 0 or rng.random() < 0.08:
            wanted = level + rng.uniform(-1, 1)
        seen = state + rng.normal(0, sensor)
        applied = wanted + kp * (wanted - seen)
        found.append((applied, seen))
        state += (1 - pole) * (gain * (applied + curve * applied**2) - state) + rng.normal(0, push)
    return np.array(found)


def part(*tables):
    return Part(tuple(Segment(table[:, :1], table[:, 1:], 0) for table in tables))


@pytest.mark.parametrize("kp", [0.0, 2.0])
@pytest.mark.parametrize("after", [{"gain": 0.6}, {"pole": 0.75}])
def test_a_change_is_found_near_its_row(after, kp):
    table = np.vstack([record(1500, 0, kp=kp), record(500, 1, kp=kp, **after)])
    assert 1490 <= latest_change(part(table)).row <= 1550


def test_a_leap_at_the_change_does_not_hide_it():
    after = record(500, 1, gain=0.75, pole=0.93)
    after[:, 1] += 20 * 0.93 ** np.arange(500)
    assert 1490 <= latest_change(part(np.vstack([record(2500, 0)[1000:], after]))).row <= 1560


def test_the_last_of_two_changes_is_found():
    table = np.vstack([record(800, 0), record(800, 1, gain=2.0), record(800, 2, gain=1.2)])
    assert 1590 <= latest_change(part(table)).row <= 1650


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {}),
        ({}, {"push": 0.1}),
        ({}, {"sensor": 0.1}),
        ({"kp": 0.5}, {"kp": 4.0}),
        ({"curve": 0.3}, {"curve": 0.3, "level": 1.2}),
        ({"curve": 0.3}, {"curve": 0.3, "level": 3.0}),
    ],
    ids=["same", "disturbed", "noisy sensor", "retuned", "higher level", "other level"],
)
def test_the_same_plant_has_not_changed(before, after):
    for seed in range(5):
        tables = record(1200, seed, **before), record(800, 10 + seed, **after)
        assert latest_change(part(*tables)) is None


def test_training_answers_for_the_plant_as_it_is_now(learn):
    new, later = record(700, 1, gain=0.6), record(2000, 2, gain=0.6)
    both = np.vstack([record(2000, 0), new])
    windows = Runs(later[:, :1], later[:, 1:])

    def tested(table, *overrides):
        predictor, notes = learn(table[:, :1], table[:, 1:], "horizon=20", *overrides)
        own = windows.windows(predictor.order + 20)
        sets = predictor.transformer_tube(Query.measured(own, predictor.order)).sets
        return sets.radius.mean(), sets.contains(own.outputs[:, -20:]).mean(), notes.warnings

    (width, coverage, warnings), (alone, _, _) = tested(both), tested(new)
    assert "changed at about usable row 2,0" in warnings[0]
    assert width < 1.3 * alone
    assert coverage > 0.9
    assert tested(both, "data.since_change=false")[0] > 1.5 * alone


def test_too_few_rows_since_a_change_are_refused(learn):
    table = np.vstack([record(2000, 0), record(230, 1, gain=0.3)])
    with pytest.raises(InputError, match=r"has changed.*Too few rows.*since_change=false"):
        learn(table[:, :1], table[:, 1:], "horizon=60")


@pytest.fixture(scope="module")
def predictor(learn):
    table = record(2000, 0)
    return learn(table[:, :1], table[:, 1:], "horizon=10")[0]


@pytest.mark.parametrize("kp", [0.0, 2.0])
@pytest.mark.parametrize(
    ("after", "said"),
    [
        ({}, ""),
        ({"push": 0.06}, "noisier"),
        ({"sensor": 0.08}, "noisier"),
        ({"gain": 0.6}, "another effect"),
        ({"gain": 1.5, "push": 0.03}, "another effect"),
    ],
)
def test_later_rows_tell_a_change_from_noise(predictor, after, said, kp):
    found = diagnosis(predictor, part(record(800, 5, kp=kp, **after)), "later.csv")
    assert found.faulty == (said == "another effect") == ("Train again" in found.text)
    assert said in found.text if said else not found.text


@pytest.mark.slow
@pytest.mark.parametrize("command", ["evaluate", "recalibrate", "monitor"])
def test_commands_give_one_that_trains_again(predictor, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "1000")
    predictor.save("old")
    table = np.vstack([record(600, 4), record(600, 5, gain=0.6)])
    np.savetxt(
        "later.csv", table, delimiter=",", header=",".join(predictor.names[::-1]), comments=""
    )
    assert main([command, "predictor=old", "log=later.csv", "out=new"]) == 0
    printed = "".join(capsys.readouterr())
    assert printed.count("the plant has changed") == 1
    again = shlex.split(printed.partition("Train again: zonoreach ")[2].splitlines()[0])
    assert "horizon=10" in again
    if command == "monitor":
        assert main([*again, "trainer.max_epochs=1"]) == 0
        assert "has changed at about usable row 6" in capsys.readouterr().out
