import csv
import json

import numpy as np
import pytest
import yaml

from zonoreach.cli.report import run
from zonoreach.errors import InputError
from zonoreach.evaluation.report.jobs import find_jobs
from zonoreach.evaluation.report.sweep import pool
from zonoreach.evaluation.report.sweep_sets import sweep_figures
from zonoreach.storage import write_json

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def sweep(make_run, tmp_path):
    """Two sensors and two seeds. A width at step k is k with seed 0, and k + 2 with seed 1."""
    for sensor in ("a", "b"):
        for seed in (0, 1):
            metrics, pictures = make_run()
            folder = tmp_path / f"{sensor}{seed}"
            entry = metrics["methods"]["transformer"]
            entry["width"] = [step + 2 * seed for step in metrics["steps"]]
            entry["coverage"] = [0.9 + seed / 50 + index / 100 for index in range(5)]
            entry["answered_by"] = "linear" if (sensor, seed) == ("b", 1) else "Transformer"
            tubes = {
                name: {"center": sets.center, "generators": sets.generators}
                for name, sets in pictures.tubes.items()
            }
            overrides = [f"sensor={sensor}", f"seed={seed}"]
            state = {"format": 1, "overrides": overrides, "status": "finished"}
            write_json(folder / "run.json", state)
            write_json(folder / "metrics.json", metrics)
            write_json(folder / "tubes.json", tubes)
            write_json(folder / "test_runs.json", pictures.samples[:, 5:])
            (folder / "config.yaml").write_text(yaml.safe_dump({"sensor": sensor, "seed": seed}))
    return tmp_path


def test_one_command_gives_the_table_by_step_and_both_figures(sweep):
    assert run([str(sweep), "methods=[transformer]", "steps=[6,8]", "figures=svg"]) == 0
    with (sweep / "steps.csv").open() as file:
        rows = {(r["sensor"], r["method"], r["step"]): r for r in csv.DictReader(file)}
    row = rows["a", "transformer", "7"]
    assert len(rows) == 2 * 8 * 5
    figures = [float(row[key]) for key in ("width_mean", "width_std", "coverage_mean")]
    assert figures == pytest.approx([8, 2**0.5, 0.93])
    assert [line for line in (sweep / "steps.tex").read_text().splitlines() if "&" in line] == [
        r"sensor & step & transformer & coverage \\",
        r"a & 6 & 7.00 $\pm$ 1.4 & 92.0\% $\pm$ 1.4 \\",
        r" & 8 & 9.00 $\pm$ 1.4 & 94.0\% $\pm$ 1.4 \\",
        r"b & 6 & 7.00 $\pm$ 1.4 (Transformer or linear) & 92.0\% $\pm$ 1.4 \\",
        r" & 8 & 9.00 $\pm$ 1.4 (Transformer or linear) & 94.0\% $\pm$ 1.4 \\",
    ]
    assert "transformer (Transformer or linear) &" in (sweep / "summary.tex").read_text()
    for name in ("algorithm1", "transformer"):
        assert "<svg" in (sweep / f"{name}.svg").read_text()


def test_algorithm_1s_sets_are_in_view_for_each_sensor(sweep, make_run):
    figures, causes = sweep_figures(pool(find_jobs([sweep])))
    panels, sets = figures["algorithm1"].axes[:2], make_run()[1].tubes["matrix_zonotope"][2]
    assert [axes.get_title() for axes in panels] == ["sensor=a", "sensor=b"] and not causes
    for axes in panels:
        low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
        assert (low < sets.lower).all() and (sets.upper < high).all()
        assert (high - low < 3 * sets.radius).all()


def test_long_titles_are_whole_and_keep_to_their_panels(sweep):
    settings = ["experiment=paper", "trainer.learning_rate=0.0003", "objective.residual=false"]
    state = {"format": 1, "overrides": ["sensor=b", *settings], "status": "finished"}
    for seed in (0, 1):
        write_json(sweep / f"b{seed}" / "run.json", state)
    figure = sweep_figures(pool(find_jobs([sweep])))[0]["algorithm1"]
    figure.draw_without_rendering()
    first, second = (axes.title for axes in figure.axes[:2])
    assert second.get_text().split() == ["sensor=b", *settings]
    for other in (first, figure.legends[0]):
        assert not second.get_window_extent().overlaps(other.get_window_extent())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("tubes.json", None),
        ("tubes.json", []),
        ("tubes.json", {"exact": {"center": [[0, 0]], "generators": [[[1], [1]]]}}),
        ("test_runs.json", [1, 2]),
    ],
)
def test_a_run_without_usable_sets_costs_only_its_panel(sweep, name, content):
    path = sweep / "a0" / name
    path.unlink() if content is None else path.write_text(json.dumps(content))
    figures, (cause,) = sweep_figures(pool(find_jobs([sweep])))
    assert figures["transformer"].axes[0].get_title() == "sensor=b"
    assert cause.startswith("sensor=a: ")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("methods=[transfomer]", "names transfomer, which no run has"),
        ("steps=[4]", "They have 5, 6, 7, 8, 9"),
        ("steps=six", "whole numbers"),
        ("figures=doc", "one of pdf, svg, png"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_written(sweep, option, message):
    with pytest.raises(InputError, match=message):
        run([str(sweep), option])
    assert not list(sweep.glob("*.*"))
