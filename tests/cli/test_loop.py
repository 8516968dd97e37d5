import csv
import io
import json
import sys

import numpy as np
import pytest
from scipy import signal

import zonoreach
from zonoreach.predictor.controllers import PID, LinearController, OnOff

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PI = "kind: pid\ninput: Q1\noutput: T1\nsetpoint: 45\nkp: 5\nki: 0.3\nbounds: [0, 100]\n"
SAME = PID(5, 0.3, setpoint=45, bounds=(0, 100), input="Q1", output="T1")
RELAY = "{kind: on_off, setpoint: 44, hysteresis: 2, on: 80, off: 20, input: Q1, output: T1}"
LINEAR = "kind: linear\ninputs: Q1\noutputs: [T1]\nsetpoint: 45\nstart: 55\n"
SYSTEM = LinearController(
    signal.dlti([5.3, -5], [1, -1]), setpoint=45, start=55, inputs=["Q1"], outputs=["T1"]
)
OWN = """
import sys

def control(outputs, state):
    print("thinking")
    return 55 + 4 * (45 - outputs[:, :1]), state

def faulty(outputs, state):
    return 1 / 0

def leaving(outputs, state):
    sys.exit(0)
"""


@pytest.fixture
def loop(command, trained, heater, tmp_path):
    """Runs the command for the text of a controller file. By default Q2 is held at 40."""

    def run(*arguments, text=PI, held=40, **options):
        (path := tmp_path / "controller.yaml").write_text(text)
        files = {"predictor": trained, "history": heater / "history.csv", "controller": path}
        return command("loop", *arguments, **(files | {"steps": 80, "forecast.Q2": held} | options))

    return run


@pytest.fixture
def closed_loop(trained, rows):
    history, predictor = rows("history"), zonoreach.load(trained)
    return lambda controller, forecast: predictor.closed_loop(
        history[:, 3:], history[:, 1:3], controller, 80, forecast
    )


@pytest.fixture
def own_module(tmp_path):
    (tmp_path / "own_control.py").write_text(OWN)
    yield
    sys.modules.pop("own_control", None)


def assert_same(result, tube):
    document = json.loads(result.out)
    for key in ("lower", "upper"):
        np.testing.assert_allclose(document["calibrated"][key], getattr(tube, key))
        np.testing.assert_allclose(document["inputs"][key], getattr(tube.inputs, key))
    assert document["behaviour"] == tube.behaviour
    assert "envelope" not in document


@pytest.mark.parametrize(
    ("text", "controller"),
    [
        (PI, SAME),
        (PI.replace("0.3", "3e-1").replace("45", "045").replace("pid", "PID"), SAME),
        (
            PI.replace("45", "{0: 45, 30: 42}"),
            PID(5, 0.3, setpoint={0: 45, 30: 42}, bounds=(0, 100), input="Q1", output="T1"),
        ),
        (RELAY, OnOff(44, 2, on=80, off=20, input="Q1", output="T1")),
        (LINEAR + "num: [5.3, -5]\nden: [1, -1]\ndt: 10", SYSTEM),
        (LINEAR + "A: [[1]]\nB: [[1]]\nC: 0.3\nD: 5.3", SYSTEM),
    ],
)
def test_a_file_gives_the_tubes_of_its_controller(loop, closed_loop, text, controller):
    assert_same(loop(text=text, format="json"), closed_loop(controller, {"Q2": 40}))


def test_a_list_drives_several_inputs(loop, closed_loop):
    text = f"- {RELAY}\n- {{kind: pid, kp: 4, setpoint: 36, input: Q2, output: T2}}"
    both = [
        OnOff(44, 2, on=80, off=20, input="Q1", output="T1"),
        PID(4, setpoint=36, input="Q2", output="T2"),
    ]
    assert_same(loop(text=text, held=None, format="json"), closed_loop(both, None))


def test_a_function_is_found_beside_the_file_and_may_print(loop, closed_loop, own_module):
    result = loop(text="kind: python\nfunction: own_control.control", format="json")
    assert_same(result, closed_loop(lambda y, _: (55 + 4 * (45 - y[:, :1]), None), {"Q2": 40}))
    assert "thinking" in result.err


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("own_control.faulty", "own_control.py, line 9 with ZeroDivisionError"),
        ("own_control.leaving", "SystemExit"),
        ("own_control.absent", "no attribute 'absent'"),
        ("absent_module.control", "No module named"),
        ("control", "module.name"),
    ],
)
def test_a_function_that_fails_gives_no_verdict(loop, refused, own_module, name, words):
    refused(loop("limits.T1=[0,99]", text=f"kind: python\nfunction: {name}"), words)


def test_a_forecast_file_gives_a_value_for_each_step(loop, closed_loop, save):
    values = np.linspace(20, 60, 90).round(2)
    path = save(np.column_stack([10 * np.arange(90), values]), "time,Q2")
    assert_same(loop(held=None, forecast=path, format="json"), closed_loop(SAME, {"Q2": values}))


def test_a_forecast_may_have_a_range_or_an_offset(loop, closed_loop, save):
    tube = closed_loop(SAME, {"Q2": zonoreach.Zonotope.interval([30], [50])})
    assert_same(loop(held="[30,50]", format="json"), tube)
    assert_same(loop(held=None, forecast=save([[30, 50]], "Q2_min,Q2_max"), format="json"), tube)
    inputs = json.loads(loop("offset.Q2=5", format="json").out)["inputs"]
    assert (inputs["lower"][-1][1], inputs["upper"][-1][1]) == (35, 45)


def test_bad_forecasts_are_refused(loop, refused, save):
    refused(loop(held=None), 'No controller drives "Q2"')
    refused(loop("forecast.Q1=50"), "a controller and a forecast")
    refused(loop("forecast.T1=50"), "must name one of the inputs")
    refused(loop(held="warm"), "must be a number")
    refused(loop(forecast=save([40], "Q2")), "Give it once")
    refused(loop(held=None, forecast=save([40] * 5, "Q2")), "5 rows, and steps=80")
    refused(loop(held=None, forecast=save([40] * 80, "Q3")), "names none of the inputs")
    refused(loop(held="[30,null]"), "NaN or infinity")
    path = save([40], "Q2")
    refused(loop(held=None, forecast=path, out=path), "overwrite the forecast")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PI + "Kd: 1", '"Kd" is no key of pid'),
        (PI + "kp: 1", "line 8: kp is given twice"),
        (PI.replace("kp: 5\n", ""), "needs a value for kp"),
        (PI.replace("0.3", "0,3"), "ki must be a finite number"),
        (PI.replace("[0, 100]", "'09'"), "bounds must look like"),
        (PI.replace("T1", "1"), "output must be one of"),
        (PI.replace("pid", "pi"), "kind must be one of"),
        (PI.replace("kp: 5", "\tkp: 5"), "line 5"),
        (PI.replace("kp: 5", "kp: !!python/name:math.pi"), "line 5"),
        (f"- {RELAY}\n- kind: on_off", "controller 2: on_off needs"),
        ("", "kind: pid"),
        ("\0", "not YAML text"),
        (LINEAR + "num: [1]", "needs a value for den"),
        (LINEAR + "num: [1]\nden: [1, -1]\nA: 1", '"num", "den" is no key'),
        (LINEAR + "num: [1, 0, 0]\nden: [1, -1]", "no state-space form"),
        (LINEAR + "A: [[1, 0]]\nB: 1\nC: 1\nD: 0", "no linear system"),
        (LINEAR + "num: [1]\nden: [1, -1]\ndt: 1", "period of 1"),
    ],
)
def test_a_bad_controller_file_is_refused(loop, refused, text, words):
    refused(loop(text=text), words)


@pytest.mark.parametrize("steps", [None, 0, 2.5, -3, "9" * 5000, 99_999])
def test_bad_steps_are_refused(loop, refused, steps):
    refused(loop(steps=steps), "steps")


def test_the_status_is_the_verdict_on_the_whole_run(loop, closed_loop):
    tube = closed_loop(SAME, {"Q2": 40})
    each, whole = tube.upper[:, 0].max(), tube.joint.upper[:, 0].max()
    inside = loop(f"limits.T1=[null,{whole + 0.01}]")
    assert inside.status == 0 and "envelope" not in inside.out
    assert "\nQ1 " in inside.out and "whole run" in inside.out
    between = f"limits.T1=[null,{(each + whole) / 2}]"
    assert (loop(between).status, loop(between, scope="step").status) == (1, 0)


@pytest.mark.parametrize(
    ("text", "steps", "behaviour", "words", "status"),
    [
        (PI, 6, "unsettled", "has not settled", 0),
        (RELAY, 150, "oscillating", "keeps oscillating", 0),
        (PI.replace("kp: 5", "kp: -9").replace("bounds", "#"), 400, "unstable", "is unstable", 1),
    ],
)
def test_a_loop_that_has_not_settled_says_so_everywhere(
    loop, tmp_path, text, steps, behaviour, words, status
):
    def ask(**options):
        return loop("limits.T1=[-1e99,1e99]", text=text, steps=steps, **options)

    table = ask(out=tmp_path / "answer.json")
    assert table.status == status
    assert words in " ".join(table.out.partition("Verdict")[2].split())
    assert json.loads((tmp_path / "answer.json").read_text())["behaviour"] == behaviour
    lines = list(csv.DictReader(io.StringIO(ask(format="csv").out)))
    assert {line["behaviour"] for line in lines} == {behaviour}
    assert [line["tube"] for line in lines] == ["calibrated"] * 2 * steps + ["inputs"] * 2 * steps


def test_an_input_at_its_bound_is_shown_there(loop):
    lines = loop(text=PI.replace("45", "60").replace("100", "70.1"), steps=3).out.splitlines()
    assert all(line.endswith("70.10 to 70.10") for line in lines if line.startswith("Q1"))


@pytest.mark.slow
def test_the_plot_has_outputs_inputs_and_limits(loop, tmp_path):
    assert loop("limits.T1=[20,50]", plot=tmp_path / "loop.svg").status == 0
    drawing = (tmp_path / "loop.svg").read_text()
    for text in ("T1", "T2", "Q1", "Q2", "limits", "history"):
        assert f"<!-- {text} -->" in drawing
    assert "envelope" not in drawing


def test_it_says_where_the_width_comes_from_and_why_a_risk_is_over_delta(loop):
    far = {"steps": 600, "limits.T1": "[0,100]"}
    text = " ".join(loop(**far).out.split())
    assert "Where the width comes from" in text and "too few runs of this length" in text
    assert "inside" in text and "the risk is over δ = 0.05 because" in text
    tube = json.loads(loop(format="json", **far).out)["calibrated"]
    assert sum(tube["sources"].values()) == pytest.approx(1) and tube["risk"] > 0.05
    assert tube["risk_note"] in loop(format="csv", **far).out
