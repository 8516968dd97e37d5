"""Forecasts, settings and limits that move, as the commands take them."""

import json

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def ask(command, trained, heater):
    def ask(name, *arguments, **options):
        return command(
            name, *arguments, predictor=trained, **{"history": heater / "history.csv"} | options
        )

    return ask


def words(result):
    return " ".join(result.out.split())


def test_a_written_plan_keeps_its_forecast_and_its_limits(ask, save, tmp_path):
    rows = [[80, 30, 50, 46]] * 3 + [[80, 35, 55, 44]] * 2
    wanted, out = save(rows, "Q1,Q2_min,Q2_max,T1_max"), tmp_path / "safe.csv"
    assert ask("predict", plan=wanted).status == 1
    result = ask("plan", "disturbances=[q2]", plan=wanted, out=out, plot=tmp_path / "both.svg")
    assert result.status == 0 and "T1 ≤ 44" in words(result) and "moved:" not in result.out
    written = pd.read_csv(out)
    assert written[["Q2_min", "Q2_max", "T1_max"]].values.tolist() == [row[1:] for row in rows]
    assert ask("predict", "scope=plan", plan=out).status == 0
    assert ask("predict", "limits.T1=[null,43]", plan=out).status == 1


def test_a_written_plan_keeps_a_limit_that_holds_for_some_steps(ask, save, tmp_path):
    wanted = save([[80, 40, np.nan]] * 3 + [[80, 40, 44]] * 2, "Q1,Q2,T1_max")
    out = tmp_path / "safe.csv"
    assert ask("predict", plan=wanted, out=tmp_path / "answer.json").status == 1
    result = ask("plan", plan=wanted, out=out, plot=tmp_path / "both.svg")
    assert result.status == 0 and "T1 ≤ 44" in words(result)
    assert pd.read_csv(out)["T1_max"].tolist() == [np.inf] * 3 + [44] * 2
    assert ask("predict", plan=out).status == 0


def test_it_names_the_inputs_that_it_moved_and_what_follows(ask, heater):
    question = ("plan", "limits.T1=[null,44]", f"plan={heater / 'plan.csv'}")
    text = words(ask(*question))
    assert 'moved: "Q1", "Q2".' in text and "past a limit at step" in text.split("afterwards:")[1]
    assert "held, the tube stays inside" in words(ask(*question, "stay=true"))


def test_a_backup_and_levels_come_from_the_options(ask, heater, tmp_path):
    options = ("disturbances=[Q2]", "levels.Q1=[0,50,100]", f"backup={heater / 'pi_calm.yaml'}")
    out = tmp_path / "safe.csv"
    result = ask("plan", "limits.T1=[null,50]", *options, plan=heater / "plan.csv", out=out)
    assert "under the backup, the tube stays inside" in words(result)
    assert set(pd.read_csv(out)["Q1"]) <= {0, 50, 100}


@pytest.mark.parametrize(("falls", "status"), [(60, 1), (99, 0)])
def test_a_loop_takes_limits_from_its_forecast(ask, heater, save, falls, status):
    forecast = save([[50 if row < falls else 45] for row in range(100)], "T1_max")
    options = {"controller": heater / "pi_calm.yaml", "forecast": forecast, "format": "json"}
    result = ask("loop", "forecast.Q2=40", "steps=80", **options)
    assert result.status == status
    assert json.loads(result.out)["calibrated"]["steps_ahead"] == (61 if status else None)


@pytest.mark.parametrize(
    ("names", "row", "argument", "said"),
    [
        ("Q1,Q2,T1_min,T1_max", [80, 40, 50, 40], "scope=plan", "is above its maximum"),
        ("Q1,Q2,T1_max", [80, np.nan, 50], "scope=plan", "every input"),
        ("Q1,Q2,T1_max", [80, 40, -np.inf], "scope=plan", "leave the cell empty"),
        ("Q1,Q2,T1_max", [80, 40, 40], "limits.T1=[41,null]", "no room at step 1"),
        ("Q1,Q2,T1_max", [80, 40, 50], "levels.Q1=[on,off]", "must look like [0,1]"),
        ("Q1,Q2,T1_max", [80, 40, 50], "disturbances=[T1]", "one of the inputs"),
    ],
)
def test_mistakes_are_named(ask, refused, save, names, row, argument, said):
    refused(
        ask("plan", argument, plan=save([[80, 40, *[45] * (len(row) - 2)], row][::-1], names)), said
    )


def test_a_misspelt_limit_is_said(ask, save):
    with pytest.warns(UserWarning, match='"T3_max" is ignored'):
        ask("predict", plan=save([[80, 40, 44]] * 5, "Q1,Q2,T3_max"))


@pytest.mark.parametrize("dated", [False, True])
def test_a_plot_has_the_inputs_and_the_clock_of_the_history(ask, heater, tmp_path, dated):
    history, plot = pd.read_csv(heater / "history.csv"), tmp_path / "answer.svg"
    history["time"] += 7000
    if dated:
        history["time"] = pd.Timestamp("2024-03-01 12:00") + pd.to_timedelta(history["time"], "s")
    history.to_csv(tmp_path / "history.csv", index=False)
    ask("predict", history=tmp_path / "history.csv", plan=heater / "plan.csv", plot=plot)
    for text in ("Q1", "Q2", *(("time, from 2024-03-01", "14:01") if dated else ("time", "7300"))):
        assert f"<!-- {text} -->" in plot.read_text()
