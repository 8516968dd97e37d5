import base64
import re
from dataclasses import replace

import numpy as np
import pytest

from zonoreach.evaluation.report.bands import Band, View
from zonoreach.evaluation.report.charts import widths_in_view
from zonoreach.evaluation.report.plane import plane_figure
from zonoreach.evaluation.report.route import route_figure
from zonoreach.evaluation.report.run import write_report
from zonoreach.evaluation.report.timeline import trace_figure
from zonoreach.sets import Zonotope

pytestmark = pytest.mark.filterwarnings("error")


def figures(folder):
    return {path.stem: path.read_bytes() for path in (folder / "figures").iterdir()}


def test_the_page_embeds_exactly_its_figures_and_keeps_names_as_text(make_run, tmp_path):
    metrics, pictures = make_run(outputs=["<b>T</b>", r"_$\notacommand$ 温"])
    write_report(tmp_path, metrics, pictures)
    page = (tmp_path / "report.html").read_text()
    sources = re.findall(r'src="([^"]*)"', page)
    embedded = {base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in sources}
    assert embedded == set(figures(tmp_path).values())
    assert len(embedded) == 8
    assert not re.search(r"<script|https?:|<b>T</b>", page)
    assert "&lt;b&gt;T&lt;/b&gt;" in page
    assert "85.6% to 87.6%" in page  # linear's joint coverage, 0.953³ ± 0.01
    assert page.index("never moves") < page.index("<h2>Results")


def test_a_log_with_vast_and_unbounded_tubes(make_run, tmp_path):
    metrics, pictures = make_run(outputs=["y"], horizon=200, log=True, scale=1e-8)
    pictures.tubes["envelope"] = Zonotope.box(np.zeros((200, 1)), np.inf)
    pictures.trace.tubes["envelope"] = Zonotope.box(np.zeros((400, 1)), np.inf)
    pictures.residual_ratios[0, 0], pictures.residual_ratios[1, 0] = np.nan, np.inf
    metrics["methods"]["envelope"].update(width=[None] * 200, width_per_output=[[None]] * 200)
    metrics["diagnostics"]["envelope"]["contradicted"] = True
    write_report(tmp_path, metrics, pictures)
    page = (tmp_path / "report.html").read_text()
    assert "trace" in figures(tmp_path)
    assert "<td>unbounded</td>" in page
    assert "The data contradict that bound." in page


def test_a_logs_page_opens_with_its_model_and_ends_with_the_comparison(make_run, tmp_path):
    metrics, pictures = make_run(log=True)
    write_report(tmp_path, metrics, pictures)
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    first, folded = page.split('<details class="comparison">')
    assert f"{metrics['simulation']['fit'][0]:.1f}%" in first and "a linear model" in first
    assert "</small>1 to 5<" in first and metrics["steps"][0] == 5
    assert "matrix_zonotope" in folded and "matrix_zonotope" not in first
    assert "transformer" not in page.lower()
    assert {"free_run", "correlations"} <= set(figures(tmp_path))


def test_a_bare_run_drops_the_figures_of_an_earlier_one(make_run, tmp_path):
    metrics, pictures = make_run(outputs=["a", "b", "c"], horizon=1, scale=0.0)
    metrics["methods"] = {"linear": metrics["methods"]["linear"]}
    metrics["history"] = {"epoch": [], "train_loss": [], "validation_loss": [], "best_epoch": 0}
    metrics["diagnostics"] = {"order": {"candidates": [], "validation_error": [], "chosen": 5}}
    del metrics["generalisation"]
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "loss.png").touch()
    pictures = replace(pictures, tubes={"linear": pictures.tubes["linear"]}, residual_ratios=None)
    write_report(tmp_path, metrics, pictures)
    assert set(figures(tmp_path)) == {"width_and_coverage", "sets_learned", "tubes"}


def test_the_plane_shows_the_right_sets_and_algorithm_1s_at_their_own_scale(make_run):
    metrics, pictures = make_run(outputs=[f"y{i}" for i in range(64)])
    grid = plane_figure(metrics, pictures, ["exact", "matrix_zonotope"]).axes
    whole, axes, vast = grid[2], grid[-1], pictures.tubes["matrix_zonotope"][-1]
    exact = pictures.tubes["exact"][-1].project([2, 3])
    (outline,) = axes.patches
    assert (axes.get_title()[:6], axes.get_xlabel(), axes.get_ylabel()) == ("Step 9", "y2", "y3")
    np.testing.assert_allclose(outline.get_xy()[:-1], exact.vertices())
    np.testing.assert_allclose(axes.lines[0].get_xydata(), pictures.samples[:, -1, 2:4])
    assert np.ptp(axes.get_xlim()) < 3 * exact.radius[0]
    assert len(whole.patches) == 2 and not whole.texts
    assert 2 * vast.radius[0] < np.ptp(whole.get_xlim()) < 3 * vast.radius[0]


def test_no_text_of_the_route_overprints_a_title(make_run):
    metrics, pictures = make_run()
    pictures.tubes["tightened"] = pictures.tubes["exact"]
    figure = route_figure(metrics, pictures)
    figure.draw_without_rendering()
    for axes in figure.axes:
        others = (axes.yaxis.get_offset_text(), axes.yaxis.label)
        boxes = [text.get_window_extent() for text in others if text.get_text()]
        assert not any(axes.title.get_window_extent().overlaps(box) for box in boxes)


def test_the_trace_marks_the_misses(make_run):
    metrics, pictures = make_run(outputs=["y"], log=True)
    trace = pictures.trace
    trace.tubes["kept_model_adaptive"] = trace.tubes.pop("transformer_adaptive")
    misses = np.flatnonzero(~trace.tubes["kept_model_adaptive"].contains(trace.outcomes))
    assert misses.size
    for axes in trace_figure(metrics, trace).axes:
        np.testing.assert_array_equal(axes.lines[-1].get_xdata(), misses)


@pytest.mark.parametrize("vast", [1e3, 1e300, np.inf])
def test_a_vast_tube_does_not_set_the_scale(vast):
    radii = {"transformer_raw": 1e-6, "linear": 1.0, "envelope": 4.0, "matrix_zonotope": vast}
    bands = {name: Band(np.array([-r]), np.array([r])) for name, r in radii.items()}
    view = View.around(np.zeros(1), bands)
    assert -5 < view.low < -4 < 4 < view.high < 5
    shown = widths_in_view(np.array([[1.0], [4.0], [vast]]))
    np.testing.assert_array_equal(shown, [[1], [4], [np.nan]])
