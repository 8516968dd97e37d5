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
    runs = results.Study(tmp_path, 1, None, ["horizon=0"]).runs("plant=duffing query=measured")
    assert f"| duffing | {np.mean(runs[0]['methods']['linear']['width']):.3g} |" in printed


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
