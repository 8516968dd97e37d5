import numpy as np
import pytest

from zonoreach.cli.plan import _as_csv
from zonoreach.data.logs import Layout, ReadOptions, read_plan


@pytest.fixture
def ask(command, trained, heater):
    """Runs `plan`, or another command, on the tutorial's history and plan."""

    def ask(*arguments, name="plan", **options):
        files = {"history": heater / "history.csv", "plan": heater / "plan.csv"}
        return command(name, *arguments, predictor=trained, **files | options)

    return ask


def read(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize(
    "question",
    [
        ["limits.T1=[null,44]"],
        ["limits.T1=[null,44]", "scope=step"],
        ["limits.t1=[20,45.5]", "limits.T2=[20,60]", "require=both"],
        ["limits.T1=[null,45.5]", "require=envelope"],
    ],
)
def test_the_written_plan_is_inside_for_predict(ask, tmp_path, question):
    out = tmp_path / "safe.csv"
    assert ask(*question, name="predict").status == 1
    result = ask(*question, out=out)
    assert result.status == 0 and "tube touches it at step" in result.out and "T1 ≤" in result.out
    assert ask(*question, name="predict", plan=out).status == 0


def test_bounds_and_limits_on_change_are_kept(ask, tmp_path, rows):
    out, options = tmp_path / "safe.csv", ("bounds.Q2=[39.5,null]", "max_change.Q1=5")
    assert ask("limits.T1=[null,44]", *options, out=out).status == 0
    changes = np.diff(read(out)[:, 0], prepend=rows("history")[-1, 1])
    assert read(out)[:, 1].min() == 39.5 and np.abs(changes).max() == pytest.approx(5)


def test_a_plan_that_is_inside_is_written_unchanged(ask, tmp_path, heater):
    result = ask("limits.T1=[20,60]", out=tmp_path / "safe.csv", plot=tmp_path / "one.svg")
    assert result.status == 0 and "unchanged" in result.out
    assert (tmp_path / "safe.csv").read_text() == (heater / "plan.csv").read_text()


def test_without_a_safe_plan_nothing_is_written(ask, tmp_path):
    out, plot = tmp_path / "safe.csv", tmp_path / "both.png"
    result = ask("limits.T1=[null,40]", out=out, plot=plot)
    assert (
        result.status == 1 and "Least violation" in result.out and "passes it by 2." in result.out
    )
    assert not out.exists() and plot.read_bytes().startswith(b"\x89PNG")


def test_it_says_why_a_plan_far_from_the_limits_was_changed(ask, save):
    wanted = save([[150, 40]] * 5, "Q1,Q2")
    assert "no guarantee" in " ".join(ask("limits.T1=[0,99]", plan=wanted).out.split())
    assert "The bounds" in ask("limits.T1=[0,99]", "bounds.Q1=[0,70]").out


def test_the_plan_is_written_as_the_files_are_read(ask, tmp_path, heater):
    files, reading = {}, ("delimiter=semicolon", "decimal=comma", "header=2", "encoding=utf-16")
    for name in ("history", "plan"):
        text = (heater / f"{name}.csv").read_text().replace(",", ";").replace(".", ",")
        files[name] = tmp_path / f"{name}.csv"
        files[name].write_text("rig 7\n" + text, encoding="utf-16")
    question, out = ("limits.T1=[null,44]", *reading), tmp_path / "safe.csv"
    assert ask(*question, **files, out=out).status == 0
    assert ask(*question, name="predict", **files | {"plan": out}).status == 0


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("bounds.T1=[0,1]", "one of the inputs"),
        ("bounds.Q1=[5,1]", "LOW <= HIGH"),
        ("bounds.Q1=[150,null]", "that of the logged range"),
        ("max_change.Q1=fast", "must be a number"),
        ("max_change.Q1=nan", "cannot be"),
        ("out=safe.txt", "must end in one of .csv"),
    ],
)
def test_bad_options_are_named(ask, refused, argument, words):
    refused(ask("limits.T1=[null,44]", argument), words)


def test_it_needs_limits_and_points_and_spares_the_wanted_plan(ask, refused, heater, save):
    refused(ask(), "Give limits.NAME")
    refused(ask("limits.T1=[0,44]", plan=heater / "plan_range.csv"), "gives a range for")
    wanted = save([[80, 40]] * 5, "Q1,Q2")
    refused(ask("limits.T1=[0,44]", plan=wanted, out=wanted), "would overwrite the plan")


def test_a_plot_that_fails_leaves_the_old_plan(ask, tmp_path, monkeypatch):
    def full(self, path):
        raise OSError("No space left")

    monkeypatch.setattr("zonoreach.cli.proposal.Proposal.plot", full)
    out = tmp_path / "safe.csv"
    out.write_text("old")
    assert ask("limits.T1=[null,44]", out=out, plot=tmp_path / "both.png").status == 2
    assert out.read_text() == "old" and list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("names", [("=1+1", "@Q (%)"), ("-Q",), ("+5V", "Q2")])
def test_names_are_no_formulas_and_are_read_back(tmp_path, names):
    plan, path = np.arange(2.0 * len(names)).reshape(2, -1), tmp_path / "safe.csv"
    path.write_bytes(_as_csv(dict(zip(names, plan.T, strict=True)), ReadOptions()))
    assert path.read_text().startswith("'" + names[0])
    assert np.array_equal(read_plan(path, Layout(names, ("T",)))[0], plan)


def test_a_history_at_another_period_is_refused(ask, refused, rows, save):
    slow = save(rows("history") * [1.2, 1, 1, 1, 1])
    for name in ("plan", "predict"):
        refused(ask("limits.T1=[null,44]", name=name, history=slow), "every 12 on average")


def test_a_changed_plan_is_printed_without_a_proof_or_a_risk(ask):
    text = " ".join(ask("limits.T1=[null,44]").out.split())
    found = text[text.index("safe plan, calibrated:") :]
    assert "(approximate)" in found and "a search chose this plan" in found and "risk" not in found
    assert "a search chose" not in ask("limits.T1=[20,60]").out


def test_a_plan_may_be_shorter_or_longer_than_the_horizon(ask, save, tmp_path):
    out, limit = tmp_path / "safe.csv", "limits.T1=[null,43.7]"
    short = save([[100, 40]] * 4, "Q1,Q2")
    assert ask(limit, plan=short, out=out, plot=tmp_path / "both.svg").status == 0
    assert read(out).shape == (4, 2) and read(out)[:, 0].min() < 100
    assert ask(limit, name="predict", plan=out).status == 0
    assert ask(limit, plan=save([[80, 40]] * 40, "Q1,Q2"), out=out).status == 0
    assert len(read(out)) == 40 and ask(limit, name="predict", plan=out).status == 0
