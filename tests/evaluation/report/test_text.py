import math

import pytest

from zonoreach.evaluation.report.text import (
    csv_cell,
    latex_cell,
    level,
    number,
    percent,
    percent_ceiling,
)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (0.18949, "0.189"),
        (0.09996, "0.100"),
        (-12.34, "-12.3"),
        (9999.9, "1.00e4"),
        (1.234e-9, "1.23e-9"),
        (1e300, "1.00e300"),
        (None, "unbounded"),
        (math.inf, "unbounded"),
    ],
)
def test_numbers_keep_three_figures(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (1.0, "100%"),
        (1 - 1e-12, "99.99%"),
        (0.9996, "99.96%"),
        (0.9512, "95.1%"),
        (0.0005, "0.05%"),
        (1e-7, "<0.01%"),
        (0.0, "0%"),
    ],
)
def test_only_all_and_nothing_read_as_such(share, text):
    assert percent(share) == text


def test_upper_bounds_round_up_and_levels_keep_their_digits():
    assert [percent_ceiling(x) for x in (0.00241, 0.07, 1e-9)] == ["0.25%", "7%", "0.01%"]
    assert [level(delta) for delta in (0.05, 1e-7)] == ["95%", "99.99999%"]


@pytest.mark.parametrize("name", ["=A1+1", "+5V", "-x", "@rig", " =1", "\tT1"])
def test_formula_like_names_get_an_apostrophe(name):
    assert csv_cell(name) == f"'{name}"


@pytest.mark.parametrize("name", ["T1", "a=b", "flow, in", ""])
def test_other_names_are_untouched(name):
    assert csv_cell(name) == name


def test_latex_is_literal():
    assert latex_cell(r"[a_1] 5% \x") == r"{[}a\_1{]} 5\% \textbackslash{}x"
