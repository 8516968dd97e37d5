import io
import subprocess
import sys

import pytest
from rich.console import Console

from zonoreach.evaluation.report.table import print_summary, summary_rows


def printed(metrics):
    console = Console(file=io.StringIO(), width=80)
    print_summary(metrics, console)
    return console.file.getvalue()


def row(text, name):
    return next(line.split() for line in text.splitlines() if line.startswith(f"{name} "))


def test_a_row_holds_the_methods_figures(make_run):
    metrics, _ = make_run(horizon=2)
    metrics["methods"]["linear"].update(width=[0.1894, None], coverage=[0.96, 0.9])
    metrics["methods"]["linear"]["joint_coverage"] = 0.88
    expected = ["linear", "0.189", "unbounded", "93.0%", "90.0%", "88.0%", "conformal"]
    assert row(printed(metrics), "linear") == expected


@pytest.mark.parametrize("horizon", [1, 5, 200])
def test_the_widest_entries_fit_80_columns_whole(make_run, horizon):
    metrics, _ = make_run(horizon=horizon, log=True)
    metrics["methods"]["matrix_zonotope"]["width"] = [None] * horizon
    metrics["methods"]["transformer_adaptive"].update(
        width=[1.234e300] * horizon, coverage=[0.999999] * horizon, joint_coverage=0.999999
    )
    text = printed(metrics)
    assert max(map(len, text.splitlines())) <= 80
    assert row(text, "transformer_adaptive")[-5:] == ["1.23e300", *["99.99%"] * 3, "long_run"]
    assert {"1", str(horizon)} <= set(row(text, "method"))


def test_notes_and_names_are_printed_literally(make_run):
    metrics, _ = make_run(log=True)
    metrics["warnings"] = ["T [degC] and [/bold] :smile: \x1b[2J"]
    text = printed(metrics)
    assert "T [degC] and [/bold] :smile:" in text
    assert "\x1b" not in text
    assert "ho_kalman: Skipped. The identified model is unstable." in text
    assert "order: 5. More lags gained under 1%." in text


@pytest.mark.parametrize(
    ("answered_by", "said"), [("terms", "no network: nonlinear terms"), ("MLP", "the network MLP")]
)
def test_the_table_says_what_answered_in_the_transformers_place(make_run, answered_by, said):
    metrics, _ = make_run()
    assert "rows hold" not in printed(metrics)
    metrics["methods"]["transformer"]["answered_by"] = answered_by
    assert row(printed(metrics), "transformer")[1] == f"({answered_by})"
    assert f"The transformer rows hold {said}" in printed(metrics)


def test_rows_hold_each_method_and_step(make_run):
    metrics, _ = make_run()
    columns, rows = summary_rows(metrics)
    records = {(r[0], r[1]): dict(zip(columns, r, strict=True)) for r in rows}
    entry, record = metrics["methods"]["linear"], records["linear", 7]
    assert len(records) == len(rows) == 8 * 5
    assert (record["width"], record["coverage"]) == (entry["width"][2], entry["coverage"][2])
    assert [record["coverage_low"], record["coverage_high"]] == entry["coverage_interval"][2]


def test_the_table_loads_no_matplotlib():
    code = "import sys, zonoreach.evaluation.report.table; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
