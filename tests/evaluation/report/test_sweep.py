import csv
import json
import math

import pytest
import yaml

from zonoreach.cli.report import run
from zonoreach.errors import InputError
from zonoreach.evaluation.report.jobs import find_jobs
from zonoreach.evaluation.report.sweep import pool

pytestmark = pytest.mark.filterwarnings("error")


def job(folder, seed=0, width=1.0, guarantee="conformal", status="finished", hidden=1, **swept):
    """Write a run folder. `hidden` is a setting that no override shows."""
    folder.mkdir(parents=True)
    overrides = [f"{key}={value}" for key, value in {**swept, "seed": seed}.items()]
    state = {"format": 1, "overrides": overrides, "status": status, "error": "Out of memory."}
    entry = {
        "width": [width, width],
        "coverage": [0.9, 0.94 + seed / 50],
        "joint_coverage": 0.8,
        "guarantee": guarantee,
    }
    metrics = {"format": 1, "delta": 0.05, "steps": [5, 6], "methods": {"linear": entry}}
    config = {"seed": seed, "data": {"hidden": hidden}, **swept}
    (folder / "run.json").write_text(json.dumps(state))
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    (folder / "metrics.json").write_text(json.dumps(metrics))
    return folder


def pooled(*roots):
    return pool(find_jobs(roots))


def test_seeds_are_pooled_under_the_weakest_guarantee(tmp_path):
    job(tmp_path / "a", 0, 1.0, horizon=10, model="tiny")
    job(tmp_path / "deep" / "b", 1, 3.0, "approximate", horizon=10, model="tiny")
    job(tmp_path / "c", 0, 7.0, horizon=5, model="tiny")
    sweep = pooled(tmp_path, tmp_path / "deep")
    assert [group.settings for group in sweep.groups] == [{"horizon": "5"}, {"horizon": "10"}]
    (alone,), (pair,) = (group.methods for group in sweep.groups)
    assert (alone.seeds, alone.width.mean, alone.width.deviation) == (1, 7.0, None)
    assert (pair.seeds, pair.width.mean, pair.guarantee) == (2, 2.0, "approximate")
    assert pair.width.deviation == pytest.approx(math.sqrt(2))
    assert pair.coverage.mean == pytest.approx(0.925)
    assert not sweep.left_out


def test_the_free_runs_of_logs_stand_side_by_side(tmp_path, capsys):
    for name, seed, order, fit in (("a", 0, 2, 80), ("b", 1, 2, 90), ("c", 0, 9, None)):
        path = job(tmp_path / name, seed, order=order) / "metrics.json"
        free = {"outputs": ["T"], "simulation": {"fit": [fit], "rmse": [fit and 0.5]}}
        path.write_text(json.dumps(json.loads(path.read_text()) | free))
    rows = [["2", "T", "85.0 ± 7.1", "0.500 ± 0"], ["9", "T", "unbounded", "unbounded"]]
    assert pooled(tmp_path).free_runs[1:] == rows
    assert run([str(tmp_path)]) == 0
    assert "85.0 ± 7.1" in capsys.readouterr().out
    assert "85.0 ± 7.1" in (tmp_path / "summary.html").read_text()


def test_configs_that_differ_unseen_are_kept_apart_and_labelled(tmp_path):
    job(tmp_path / "a", 0, hidden=1)
    job(tmp_path / "b", 1, hidden=2)
    assert [group.title for group in pooled(tmp_path).groups] == ["data.hidden=1", "data.hidden=2"]


def test_the_logger_keeps_no_seeds_apart(tmp_path):
    job(tmp_path / "a", 0, logger="csv")
    job(tmp_path / "b", 1, logger="wandb")
    sweep = pooled(tmp_path)
    assert (sweep.columns, [len(group.jobs) for group in sweep.groups]) == ([], [2])


def test_runs_without_a_config_stand_alone(tmp_path):
    for seed in (0, 1):
        (job(tmp_path / str(seed), seed) / "config.yaml").unlink()
    sweep = pooled(tmp_path)
    assert (sweep.columns, len(sweep.groups)) == (["folder"], 2)


def test_a_repeated_seed_counts_once(tmp_path):
    job(tmp_path / "monday", width=1.0)
    job(tmp_path / "tuesday", width=2.0)
    sweep = pooled(tmp_path)
    assert sweep.groups[0].methods[0].width.mean == 2.0
    assert [(left.folder.name, left.status) for left in sweep.left_out] == [("monday", "repeated")]


@pytest.mark.parametrize(("second", "mean"), [(3e300, 2e300), (None, math.inf)])
def test_vast_and_unbounded_widths_are_pooled_as_such(tmp_path, second, mean):
    job(tmp_path / "a", 0, 1e300)
    job(tmp_path / "b", 1, second)
    assert pooled(tmp_path).groups[0].methods[0].width.mean == pytest.approx(mean)
    assert run([str(tmp_path)]) == 0


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("run.json", b""),
        ("run.json", b"[]"),
        ("run.json", b'{"format": 2}'),
        ("metrics.json", b"\xff\xfe"),
        ("metrics.json", b'{"format": 1, "methods": {"linear": {"width": []}}}'),
        ("metrics.json", b'{"format": 1, "methods": {"linear": {"width": ["wide"]}}}'),
        ("metrics.json", None),
        ("config.yaml", b"a: ["),
    ],
)
def test_a_damaged_job_loses_no_other(tmp_path, name, content):
    job(tmp_path / "good")
    path = job(tmp_path / "bad", 1) / name
    path.unlink()
    if content is not None:
        path.write_bytes(content)
    sweep = pooled(tmp_path)
    (left,) = sweep.left_out
    assert (sweep.runs, left.status) == (1, "unreadable")
    assert left.cause.startswith(name)


def test_the_command_prints_and_writes_every_form(tmp_path, capsys):
    runs, out = tmp_path / "model=tiny", tmp_path / "out"
    job(runs / "0", 0, 1.0, name=r"=a_$\b$<i>")
    job(runs / "1", 1, 3.0, name=r"=a_$\b$<i>")
    job(runs / "2", status="failed", name="b")
    job(runs / "3", status="running", name="c")
    assert run([str(runs), f"out={out}"]) == 0
    text = capsys.readouterr().out
    assert "2.00 ± 1.4" in text
    assert "failed:" in text
    with (out / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["finished", "failed", "unfinished"]
    assert (rows[0]["name"], rows[0]["width_mean"]) == (r"'=a_$\b$<i>", "2.0")
    assert rows[1]["cause"].endswith("Out of memory.")
    latex = (out / "summary.tex").read_text()
    assert r"& linear & 2.00 $\pm$ 1.4 & n/a & 92.5\% $\pm$ 0.7 & 2 & conformal \\" in latex
    page = (out / "summary.html").read_text()
    assert r"=a_$\b$&lt;i&gt;" in page
    assert "data:image/png" in page
    assert "Out of memory." in page


def test_nothing_finished_still_lists_the_causes(tmp_path):
    job(tmp_path / "a", status="failed")
    assert run([str(tmp_path)]) == 1
    assert "Out of memory." in (tmp_path / "summary.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "at least one folder"),
        (["missing"], "missing is not a folder"),
        (["empty"], "holds no run"),
        (["runs", "ot=x"], "neither a folder nor the option"),
        (["runs", "out="], "needs a folder"),
        (["runs", "out=runs/run.json"], "Cannot write"),
    ],
)
def test_bad_arguments_name_their_cause(tmp_path, monkeypatch, arguments, message):
    job(tmp_path / "runs")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run(arguments)
