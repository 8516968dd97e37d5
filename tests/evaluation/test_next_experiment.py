"""The experiment that `describe` writes, played on the plant that it is for."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from zonoreach.cli import main
from zonoreach.evaluation.next_experiment import next_experiment
from zonoreach.predictor.gaps import InputGaps


def heated(power, seed=0):
    """A slow heater, from rest at a power of 50."""
    lag = signal.lfilter([0, 0.01], [1, -0.98], power - 50)
    return 45 + lag[:, None] + np.random.default_rng(seed).normal(0, 0.05, (len(power), 1))


@pytest.fixture(scope="module")
def switched(learn):
    """It was only ever switched fully on and off, and quickly."""
    power = 100.0 * np.random.default_rng(0).integers(2, size=250).repeat(2)
    return learn(power[:, None], heated(power))[0], power


@pytest.fixture
def describe(switched, tmp_path, capsys):
    """Gives the status, what was printed, and the file's one column."""
    switched[0].save(tmp_path / "predictor")

    def describe(*options):
        file = tmp_path / "next.csv"
        status = main(["describe", f"predictor={tmp_path}", f"experiment={file}", *options])
        printed = " ".join("".join(capsys.readouterr()).split())
        return status, printed, pd.read_csv(file)["u"].to_numpy() if file.exists() else None

    return describe


def test_playing_it_narrows_a_long_tube_more_than_the_old_excitation(learn, rng):
    old, again = rng.uniform(0, 100, (2, 250)).repeat(2, axis=1)
    proposed = next_experiment(learn(old[:, None], heated(old))[0]).inputs[:, 0]

    def width(later):
        inputs = np.append(old, later)
        predictor = learn(inputs[:, None], heated(inputs))[0]
        return predictor.predict(
            heated(old), old[:, None], np.full((200, 1), 65)
        ).sets.radius.mean()

    assert width(proposed) < 0.9 * width(again[: len(proposed)])


def test_it_holds_its_levels_and_visits_those_that_were_refused(describe, switched):
    (predictor, old), (status, printed, power) = switched, describe()
    assert status == 0 and f"takes {len(power)} rows" in printed and "should narrow" in printed
    assert np.count_nonzero(np.diff(power)) < len(power) / 20
    assert len(predictor.gaps.lower) and 'puts "u" at 25.0, 50.0, 75.0' in printed
    assert not len(InputGaps.fit(np.append(old, power)[:, None]).lower)


def test_it_keeps_its_length_its_bounds_and_its_limits(describe):
    _, _, power = describe("rows=300", "bounds.u=[20,70]", "limits.y=[40,48]")
    assert len(power) == 300 and power.min() >= 20 and power.max() <= 70
    assert 39.5 < heated(power).min() < heated(power).max() < 48.5
    assert set(describe("levels.u=[0,100]")[2]) == {0, 100}


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("limits.y=[90,91]", "No experiment"),
        ("rows=1e3", "whole number"),
        ("bounds.y=[0,1]", "must name one of the inputs"),
        ("bounds.u=[200,null]", "Give both ends"),
        ("levels.u=[0,nan]", "finite"),
    ],
)
def test_a_refusal_writes_nothing(describe, option, cause):
    status, printed, power = describe(option)
    assert status == 2 and cause in printed and power is None


def test_it_moves_apart_what_moved_together_and_leaves_out_disturbances(learn, rng):
    first = rng.uniform(0, 100, 80).repeat(10)
    inputs = np.column_stack([first, first + rng.normal(0, 1, 800)])
    predictor = learn(inputs, heated(inputs.mean(axis=1)), "order=4")[0]
    experiment = next_experiment(predictor)
    assert np.corrcoef(experiment.inputs.T)[0, 1] < 0.7 and experiment.narrowing > 0.5
    chosen, weather = predictor.layout.inputs
    assert next_experiment(predictor.with_disturbances([weather])).csv().split()[0] == chosen
