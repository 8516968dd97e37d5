import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from zonoreach import Runs
from zonoreach.reach import Algorithm1, Query

SCRIPTS = Path(__file__).parents[1] / "scripts"
STUDIES = sorted(path.stem for path in (SCRIPTS / "studies").glob("[!_]*.py"))


def launched(*arguments):
    command = [sys.executable, SCRIPTS / "study", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_launcher_lists_each_study_with_a_line():
    lines = [line.split(maxsplit=1) for line in launched().stdout.splitlines() if line[:2] == "  "]
    assert [name for name, _ in lines] == STUDIES


def test_the_launcher_hands_over_its_arguments_and_refuses_other_names():
    assert launched("coverage", "--help").stdout.startswith("usage: study coverage")
    unknown = launched("covrage")
    assert unknown.returncode == 2 and "coverage" in unknown.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_study_imports_and_has_help(study, name):
    with pytest.raises(SystemExit, match="0"):
        study(name).main(["--help"])


@pytest.mark.slow
def test_the_benchmarks_dense_baseline_gives_algorithm_1s_widths(study, plant, experiment, rng):
    model = Algorithm1.fit(
        experiment.run(plant, 1, 55, rng).windows(6), bound=0.006, constant=False
    )
    query = Query.ensemble(experiment.run(plant, 50, 5, rng), experiment.input_set, 5, 5)
    widths = study("benchmark").dense_widths(model, query)
    assert widths == pytest.approx(2 * model(query).sets.radius, rel=1e-5)


@pytest.mark.slow
def test_the_study_tabulates_its_runs_and_reuses_them(study, tmp_path, capsys, monkeypatch):
    arguments = ["--only", "plants", "--seeds", "1", "--folder", str(tmp_path)]
    results = study("results")
    monkeypatch.setattr(results, "PLANTS", {"duffing": results.DUFFING})
    results.main([*arguments, "--set", "experiment=smoke"])
    printed = capsys.readouterr().out
    monkeypatch.setattr(results.cli, "main", lambda _: 1)  # any further training fails
    (run,) = results.Study(tmp_path, 1, None, ["experiment=smoke"]).runs(results.DUFFING)
    linear, terms = (np.mean(run["methods"][m]["width"]) for m in ("linear", "nonlinear_terms"))
    assert f"| duffing | {linear:#.3g} | {terms:#.3g} |" in printed
    with pytest.raises(SystemExit, match="failed"):  # other settings need runs of their own
        results.Study(tmp_path, 1, None, []).runs(results.DUFFING)


@pytest.mark.slow
def test_the_study_gives_a_logs_row_by_itself(study, simulate, rng, tmp_path, capsys, monkeypatch):
    inputs, outputs = simulate(
        lambda y, u: 0.7 * y + u - 0.5 * u**2, lambda *_: rng.uniform(-1, 1), 800, noise=0.02
    )
    rows = np.column_stack([inputs, outputs])
    np.savetxt(tmp_path / "bent.csv", rows, delimiter=",", header="u1,y1", comments="")
    results = study("results")
    monkeypatch.setattr(results, "NONLINEAR_LOGS", ["bent"])
    arguments = ["--only", "networks_on_logs", "--seeds", "1", "--logs", str(tmp_path)]
    results.main([*arguments, "--folder", str(tmp_path), "--set", "experiment=smoke", "order=2"])
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "`bent`" in line)
    linear, terms, *networks = (float(cell.strip(" †")) for cell in row.split("|")[2:6])
    assert terms < 0.5 * linear
    assert networks == pytest.approx([terms, terms], rel=0.1)


def test_the_narrowest_box_of_uniform_errors_is_known(study, rng):
    errors = rng.uniform(-1, 1, (100_000, 2)) * [1, 10]  # all misses go to the wide output
    assert study("results").narrowest_box(errors) == pytest.approx(1 + 9.5, rel=2e-3)


def test_the_arx_baseline_is_as_narrow_as_the_noise_allows(study):
    rng = np.random.default_rng(0)
    inputs, outputs = rng.normal(size=(8000, 1)), np.zeros((8000, 1))
    for k in range(7999):
        outputs[k + 1] = 0.8 * outputs[k] + inputs[k] + 0.1 * rng.normal()
    spreads = 0.1 * np.sqrt(np.cumsum(0.64 ** np.arange(4)))
    width = study("beside_arx").arx_width(Runs(inputs, outputs), 6000, 4, False)
    assert width == pytest.approx(1.96 * np.exp(np.log(spreads).mean()), rel=0.06)
