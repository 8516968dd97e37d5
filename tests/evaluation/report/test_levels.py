from zonoreach.evaluation.report.methods import briefs
from zonoreach.evaluation.report.page import render_page
from zonoreach.storage import plain


def test_coverage_by_input_is_tabulated_if_the_run_has_it(make_run):
    def page(metrics):
        values = {"run": metrics, "methods": briefs(metrics), "images": {}, "most_outputs": 4}
        return render_page("run.html", **values)

    metrics = plain(dict(make_run()[0]))
    metrics.pop("coverage_by_input", None)
    assert "Coverage by input level" not in page(metrics)
    levels = {"<pump>": [{"low": 0.0, "high": 33.0, "coverage": 0.721, "tested": 1234}]}
    shown = page(metrics | {"coverage_by_input": levels})
    assert "&lt;pump&gt;" in shown and "<td>72.1%</td><td>1,234</td>" in shown
