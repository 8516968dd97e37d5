import csv
import hashlib
import io
import json

import pytest

from zonoreach import __version__
from zonoreach.cli import tune as tune_command

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BOTH = """
- {kind: pid, input: Q1, output: T1, setpoint: 46, bounds: [0, 100]}
- {kind: pid, input: Q2, output: T2, setpoint: 38, bounds: [0, 100], kp: 1, ki: 0.01}
"""
BANDS = """
steps: 70
limits:
  - {signal: T1, min: 45, max: 47, from: 40}
  - {signal: T2, min: 37, max: 39, from: 40}
  - {signal: T1-T2, max: 11}
max_sensitivity: 1.7
"""
SCENARIOS = """
steps: 5
forecast: {Q2: 40}
limits: [{signal: T1, max: 46}, {signal: Q1, max: 100}]
scenarios:
  - {name: calm}
  - {name: "<script>=1", load: {Q1: 18}}
"""


@pytest.fixture
def ask(command, trained, heater, tmp_path):
    """Runs a command on the heater. A text of several lines becomes a file."""

    def run(name, *arguments, **options):
        for key, text in options.items():
            if isinstance(text, str) and "\n" in text:
                options[key] = tmp_path / f"{key}.{'csv' if key == 'plan' else 'yaml'}"
                options[key].write_text(text)
        return command(
            name, *arguments, predictor=trained, history=heater / "history.csv", **options
        )

    return run


def test_loop_agrees_with_tune_on_the_file_that_it_wrote(ask, tmp_path, monkeypatch):
    monkeypatch.setattr(tune_command, "_QUIET", 0)
    out = tmp_path / "tuned.yaml"
    tuned = ask("tune", controller=BOTH, requirements=BANDS, out=out, format="json")
    checked = ask("loop", controller=out, requirements=BANDS, format="json")
    assert (tuned.status, checked.status) == (0, 0) and "tunings tried" in tuned.err
    first, second = json.loads(tuned.out), json.loads(checked.out)
    assert first["scenarios"] == second["scenarios"] and first["verdict"] == "inside"
    assert len(first["scenarios"][0]["requirements"]) == 5 and first["tuning"] == out.read_text()
    written, read = first["provenance"]["files"]["out"], second["provenance"]["files"]["controller"]
    assert written["sha256"] == read["sha256"] == hashlib.sha256(out.read_bytes()).hexdigest()


def test_a_failed_search_gives_its_best_and_names_the_requirement(ask, heater, tmp_path):
    wanted = "steps: 12\nforecast: {Q2: 40}\nlimits: [{signal: T1, min: 47, from: 2}]"
    out = tmp_path / "best.yaml"
    result = ask("tune", controller=heater / "pi.yaml", requirements=wanted, out=out)
    text = " ".join(result.out.split())
    assert result.status == 1 and "NOT shown" in out.read_text()
    assert "T1 ≥ 47 at steps 2 to 12: not shown inside: first past a limit at step 2" in text
    assert "More data would probably not help" in text
    assert ask("loop", controller=out, requirements=wanted).status == 1


def test_one_failing_scenario_fails_the_answer_in_every_format(ask):
    def predict(**options):
        return ask("predict", plan="Q1\n" + "80\n" * 5, requirements=SCENARIOS, **options)

    table = predict()
    assert table.status == 1 and table.out.count("T1 ≤ 46:") == 2
    assert json.loads(predict(format="json").out)["verdict"] == "not shown inside"
    lines = csv.DictReader(io.StringIO(predict(format="csv").out))
    verdicts = {(line["scenario"], line["verdict"]) for line in lines}
    assert verdicts == {("calm", "inside"), ("<script>=1", "not shown inside")}


def test_the_page_has_the_question_and_its_checksums_as_text(ask, trained, heater, tmp_path):
    page = tmp_path / "review.html"
    assert ask("predict", plan=heater / "plan.csv", requirements=SCENARIOS, out=page).status == 1
    text = page.read_text(encoding="utf-8")
    assert "<script" not in text and "&lt;script&gt;=1" in text and text.count("<img") == 2
    assert "is not shown to meet" in text and f"zonoreach {__version__}" in text
    for path in (trained / "predictor/predictor.json", heater / "history.csv", heater / "plan.csv"):
        assert hashlib.sha256(path.read_bytes()).hexdigest() in text


def test_a_page_without_limits_claims_nothing(ask, heater, tmp_path):
    page = tmp_path / "review.html"
    ask("loop", "forecast.Q2=40", controller=heater / "pi_calm.yaml", steps=20, out=page)
    text = page.read_text(encoding="utf-8")
    assert "there is no verdict" in text and "phase margin" in text and "shown to meet" not in text


def test_one_plan_is_found_for_all_scenarios(ask, heater, tmp_path):
    wanted = SCENARIOS.replace("46}", "44}").replace("max: 100", "max: 75, max_change: 25")
    out, page = tmp_path / "safe.csv", tmp_path / "safe.html"
    result = ask("plan", plan=heater / "plan.csv", requirements=wanted, out=out, page=page)
    assert result.status == 0 and "risk" not in result.out and "a search chose" in result.out
    assert hashlib.sha256(out.read_bytes()).hexdigest() in page.read_text(encoding="utf-8")
    checked = ask("predict", plan=out, requirements=wanted, format="json")
    calm, loaded = (own["requirements"][0] for own in json.loads(checked.out)["scenarios"])
    assert checked.status == 0 and loaded["margin"] < 0.02 and calm["margin"] > 0.5
    assert {line["Q2"] for line in csv.DictReader(io.StringIO(out.read_text()))} == {"40"}


def test_a_plan_that_misses_a_requirement_is_not_written(ask, heater, tmp_path):
    wanted = SCENARIOS.replace("max: 46", "max: 50, max_change: 0.01")
    result = ask("plan", plan=heater / "plan.csv", requirements=wanted, out=tmp_path / "safe.csv")
    assert result.status == 1 and "|change of T1| ≤ 0.01 is not shown" in result.out
    assert not (tmp_path / "safe.csv").exists()


def test_a_question_is_given_in_one_place(ask, refused, heater):
    def loop(*arguments, requirements=SCENARIOS):
        return ask(
            "loop", *arguments, controller=heater / "pi_calm.yaml", requirements=requirements
        )

    for argument in ("limits.T1=[0,1]", "steps=5", "scope=step", "offset.Q2=1"):
        refused(loop(argument), "cannot stand beside requirements=")
    refused(loop("forecast.Q2=30"), "Give it once")
    refused(loop(requirements="- steps\n"), "must be lines of")
    refused(loop(requirements=SCENARIOS + "limit: 3"), "requirements.yaml: limit is no key")
    assert loop("forecast.Q2=30", requirements=BANDS.replace("70", "40")).status == 1
    pi = heater / "pi.yaml"
    refused(ask("tune", controller=pi, requirements=SCENARIOS, out=pi), "overwrite the controller")
