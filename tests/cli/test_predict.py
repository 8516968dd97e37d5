import csv
import io
import json
import os
import re
import sys

import numpy as np
import pytest

import zonoreach
from zonoreach.cli import main
from zonoreach.cli.answer import Answer

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def predict(command, trained, heater):
    files = {"predictor": trained, "history": heater / "history.csv", "plan": heater / "plan.csv"}
    return lambda *arguments, **options: command("predict", *arguments, **(files | options))


@pytest.fixture
def tube(trained, rows):
    history = rows("history")
    return zonoreach.load(trained).predict(
        history[:, 3:], history[:, 1:3], rows("plan"), tight=True
    )


def test_json_and_csv_hold_the_tubes_that_python_gives(predict, tube):
    document = json.loads(predict(format="json").out)
    lines = list(csv.DictReader(io.StringIO(predict(format="csv").out)))
    for label, expected in (("calibrated", tube), ("envelope", tube.envelope)):
        assert document[label]["guarantee"] == expected.guarantee
        assert "verdict" not in document[label]
        for key in ("center", "lower", "upper"):
            written = [float(line[key]) for line in lines if line["tube"] == label]
            np.testing.assert_allclose(written, getattr(expected, key).T.ravel(), rtol=1e-12)
            np.testing.assert_allclose(document[label][key], getattr(expected, key), rtol=1e-12)


def test_the_table_rounds_outward(predict, tube):
    shown = np.array(re.findall(r"([\d.]+) to ([\d.]+)", predict().out), dtype=float)[::2]
    room = np.array([tube.lower.T.ravel() - shown[:, 0], shown[:, 1] - tube.upper.T.ravel()])
    assert ((room >= 0) & (room < 0.011)).all()


def test_require_chooses_the_tube_behind_the_status(predict, tube):
    between = (tube.upper[:, 0].max() + tube.envelope.upper[:, 0].max()) / 2
    for require, status in ((None, 0), ("calibrated", 0), ("envelope", 1), ("both", 1)):
        assert predict(f"limits.t1=[null,{between}]", require=require).status == status
    assert predict("limits.T1=[20,60]", require="both").status == 0


def test_a_failing_limit_gives_its_step_margin_and_output(predict, tube):
    limit = tube.joint.upper[1:3, 1].mean()
    result = predict("limits.T1=[20,60]", f"limits.T2=[0,{limit}]", format="json")
    found = json.loads(result.out)["calibrated"]
    assert (result.status, found["verdict"]) == (1, "not shown inside")
    assert (found["steps_ahead"], found["output"]) == (3, "T2")
    assert found["margin"] == pytest.approx(limit - tube.joint.upper[:, 1].max())


@pytest.mark.parametrize("level", [150, -1e30])
def test_a_far_plan_is_not_inside_any_limits(predict, save, level):
    plan = save([[level, 40]] * 5, "Q1,Q2")
    result = predict("limits.T1=[-1e99,1e99]", plan=plan, format="json")
    assert result.status == 1
    for label in ("calibrated", "envelope"):
        found = json.loads(result.out)[label]
        assert (found["guarantee"], found["verdict"]) == ("none", "not shown inside")
        assert '"Q1" reaches' in found["note"]


def test_ranges_widen_the_tubes_and_keep_their_guarantees(predict, heater, tube):
    document = json.loads(predict(plan=heater / "plan_range.csv", format="json").out)
    for label, point in (("calibrated", tube), ("envelope", tube.envelope)):
        assert document[label]["guarantee"] == point.guarantee != "none"
        assert document[label]["upper"][-1][0] > point.upper[-1, 0] + 0.5


def test_files_are_written_beside_the_table(predict, tmp_path):
    out, plot = tmp_path / "new" / "answer.JSON", tmp_path / "answer.png"
    assert "inside, margin" in predict("limits.T1=[20,60]", out=out, plot=plot).out
    assert json.loads(out.read_text())["limits"] == {"T1": [20, 60]}
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("limits.T1=[60,20]", "LOW <= HIGH"),
        ("limits.T1=[nan,60]", "LOW <= HIGH"),
        ("limits.T1=[null,null]", "one finite"),
        ("limits.T1=60", "must look like"),
        ("limits.T1=[20, 60]", "without spaces"),
        ("limits.Q1=[0,1]", '"T1", "T2"'),
        ("limits.T1=[0,1] limits.t1=[0,99]", "twice"),
        ("limit.T1=[20,60]", "not an option"),
        ("require=both", "needs limits"),
        ("format=xml", "table, csv, json"),
        ("out=answer.txt", "must end in"),
        ("header=99", "below line 99"),
    ],
)
def test_bad_arguments_are_refused(predict, refused, arguments, words):
    refused(predict(*arguments.split()), words)


def test_bad_files_are_refused_and_an_earlier_answer_stays(predict, refused, save, rows, tmp_path):
    out = tmp_path / "answer.csv"
    out.write_text("earlier")
    history = rows("history")
    refused(predict(out=out, plan=None), "plan=FILE")
    refused(predict(out=out, plan=save([[80, 40]] * 3000, "Q1,Q2")), "Ask for fewer")
    refused(predict(out=out, plan=save([[1e308, 40]] * 5, "Q1,Q2")), "the limit is")
    refused(predict(out=out, history=save(history[:4])), "needs the last 5")
    refused(predict(out=out, history=save(history[::2])), "time jumps")
    refused(predict(out=out, predictor=tmp_path), "no predictor.json")
    refused(predict(out=out, predictor="~no-such-user/x"), "does not exist")
    assert out.read_text() == "earlier"


def test_no_input_is_overwritten(predict, refused, save, rows, trained):
    history = save(rows("history"))
    refused(predict(history=history, out=history), "overwrite the history")
    refused(predict(out=trained / "predictor" / "predictor.json"), "overwrite the predictor")
    refused(predict(plot=history / "plot.png"), "cannot be written")


def test_a_crash_is_no_verdict(predict, monkeypatch):
    monkeypatch.setattr(Answer, "sentence", lambda self, label: 1 / 0)
    result = predict("limits.T1=[20,60]")
    assert (result.status, result.out) == (3, "")
    assert "internal error" in result.err


def test_a_closed_pipe_is_no_verdict(predict, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert predict("limits.T1=[20,60]").status == 141


@pytest.mark.parametrize("name", [None, "predict", "loop", "monitor", "recalibrate"])
def test_help_prints_on_an_ascii_terminal(monkeypatch, name):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert main([name, "--help"] if name else []) == 0
    assert written.getvalue().startswith(b"zonoreach")


def test_the_verdict_is_on_the_whole_plan_and_shows_its_band(predict, tube, refused):
    limit = f"limits.T1=[null,{(tube.upper[:, 0].max() + tube.joint.upper[:, 0].max()) / 2}]"
    whole, by_step = predict(limit), predict(limit, scope="step")
    assert (whole.status, by_step.status) == (1, 0)
    assert "whole plan" in whole.out.splitlines()[0] and "risk 0." in whole.out
    assert "whole plan" not in by_step.out and "inside at each step by itself" in by_step.out
    found = json.loads(predict(limit, format="json").out)["calibrated"]
    line = next(csv.DictReader(io.StringIO(predict(limit, format="csv").out)))
    assert float(line["risk"]) == found["risk"] > 0.05
    assert float(line["judged_upper"]) == found["judged"]["upper"][0][0]
    np.testing.assert_allclose(found["judged"]["upper"], tube.joint.upper)
    refused(predict(scope="step"), "needs limits")


@pytest.mark.slow
def test_a_linear_envelope_is_tight_unless_that_is_declined(predict, heater, tmp_path):
    data = [f"data.path='{heater / 'rig.csv'}'", "data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]"]
    study = zonoreach.datamodule("data=log", *data, "order=5", "envelope.lag=5").study
    study.finish(None).saved.save(tmp_path / "linear")
    answers = (
        predict(predictor=tmp_path / "linear", format="json", tight=t) for t in (None, False)
    )
    tight, closed = (json.loads(answer.out) for answer in answers)
    assert tight["calibrated"] == closed["calibrated"]
    assert "linear programs" in tight["envelope"]["note"]
    assert (np.array(tight["envelope"]["upper"]) < closed["envelope"]["upper"]).all()


def test_the_verdicts_say_what_is_only_a_bound_or_an_estimate(predict):
    printed = " ".join(predict("limits.T1=[20,60]").out.split())
    assert re.search(r"risk under [\d.]+% \(approximate\)", printed)
    assert printed.endswith("(deterministic, if the estimated bound holds)")
    document = json.loads(predict("limits.T1=[20,60]", format="json").out)
    assert document["calibrated"]["risk_is_bound"] and document["envelope"]["bound_is_estimated"]


def test_an_offset_holds_both_shifted_plans_and_little_more(predict, save, refused):
    def ends(*arguments, level=80):
        plan = save([[level, 40]] * 5, "Q1,Q2")
        found = json.loads(predict(*arguments, plan=plan, format="json").out)["calibrated"]
        assert found["guarantee"] == "approximate"
        return np.array([found["lower"], found["upper"]])

    (lower, upper), shifted = ends("offset.q1=5"), np.array([ends(level=75), ends(level=85)])
    room = np.array([shifted[:, 0].min(axis=0) - lower, upper - shifted[:, 1].max(axis=0)])
    assert ((room >= 0) & (room < 0.01)).all()
    refused(predict("offset.Q1=-1"), "0 or more")
    refused(predict("offset.Q1=nan"), "offset")
    refused(predict("offset.T1=1"), "one of the inputs")


@pytest.mark.slow
def test_a_long_plan_has_a_short_table_and_an_envelope_that_ends(predict, heater, tmp_path):
    out, plot = tmp_path / "answer.json", tmp_path / "answer.svg"
    result = predict("limits.T1=[20,60]", plan=heater / "plan_held.csv", out=out, plot=plot)
    assert result.status == 0 and len(result.out.splitlines()) < 60
    assert len(json.loads(out.read_text())["calibrated"]["upper"]) == 200
    assert "unbounded from step 6" in plot.read_text()


def test_a_sensor_that_is_frozen_for_more_rows_than_the_order_is_found(predict, save, rows):
    history = rows("rig")[:100]
    history[-40:, 3] = history[-40, 3]
    result = predict("limits.T1=[0,99]", history=save(history), format="json")
    assert result.status == 1
    assert "for the last 40 rows" in json.loads(result.out)["calibrated"]["note"]


def test_rows_before_the_order_change_no_tube(predict, save, rows):
    history = rows("history")
    history[3, 3] = 9.9e37  # as some instruments write an overload
    assert predict(history=save(history), format="csv") == predict(format="csv")


def test_a_combination_is_judged_and_shown_in_its_own_units(predict, tube):
    most = tube.joint.sets.support([2, -1]).max()
    for room, status in ((0.5, 0), (-0.5, 1)):
        result = predict(f"limits.2*T1-T2=[null,{most + room}]", format="json")
        entry = json.loads(result.out)["calibrated"]
        assert (result.status, entry["output"]) == (status, "2*T1-T2")
        assert entry["margin"] == pytest.approx(room)
    assert entry["combinations"]["2*T1-T2"]["upper"] == pytest.approx(tube.sets.support([2, -1]))
    assert "calibrated,T1-T2,5," in predict("limits.T1-T2=[-90,90]", format="csv").out


def test_two_outputs_are_drawn_against_each_other(predict, refused, tmp_path):
    path = tmp_path / "plane.svg"
    assert predict("limits.T1-T2=[-90,90]", plot=path, plane="[T2,T1]").status == 0
    assert "5 steps ahead" in path.read_text()
    refused(predict(plot=path, plane="[T1,T1]"), "two of the outputs")
    refused(predict(plane="[T1,T2]"), "needs plot=")
