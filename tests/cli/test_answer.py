import csv
import io
import json

import numpy as np
import pytest

from zonoreach.cli import answer_plot
from zonoreach.cli.answer import Answer
from zonoreach.cli.answer_files import as_csv, as_json
from zonoreach.cli.answer_table import as_table
from zonoreach.cli.rounding import range_text, risk_text
from zonoreach.data.logs.records import Past
from zonoreach.reach import Guarantee, Tube
from zonoreach.reach.readings import Readings
from zonoreach.sets import Zonotope

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = ("a", "b")


def tube_around(center, end=np.inf, turn=0.0):
    """Boxes of radius 0.5. The sensor of a may have an upper `end`, and a may be an angle."""
    sets = Zonotope.box(center, 0.5)
    envelope = Tube(sets.scaled(2), Guarantee.DETERMINISTIC, "")
    ends = np.array([[-np.inf, -np.inf], [end, np.inf]])
    readings = Readings(NAMES, sets.center[0], ends, np.array([turn, 0]), np.zeros(2))
    return Tube(sets, Guarantee.APPROXIMATE, "", envelope).read_as(readings)


@pytest.mark.parametrize("scale", [1e-100, 1e-7, 1.0, 1e9, 1e100])
def test_rounding_is_outward_at_any_scale(scale):
    lower, upper = -1.2345 * scale, 9.8712 * scale
    low, high = map(float, range_text(lower, upper, round(np.log10(scale)) - 2).split(" to "))
    assert 1.01 * lower < low <= lower and upper <= high < 1.01 * upper


@pytest.mark.parametrize(
    ("risk", "is_bound", "text"),
    [
        (0.0051, True, "risk under 0.6%"),
        (0.005, True, "risk under 0.5%"),
        (0.0091, True, "risk under 1%"),
        (0.11, True, "risk under 20%"),
        (0.95, True, "risk 0.95"),
        (0.00511, False, "risk 0.0052"),
        (0.05, False, "risk 0.050"),
        (1.0, False, "risk 1.0"),
    ],
)
def test_a_risk_is_rounded_up(risk, is_bound, text):
    assert risk_text(risk, is_bound=is_bound) == text


def test_a_long_table_keeps_the_steps_behind_its_verdict():
    center = np.zeros((1000, 2))
    center[332, 0], center[776, 0] = 3, 4
    answer = Answer(tube_around(center), NAMES, {"a": (-np.inf, 2)})
    table = as_table(answer)
    steps = [int(line.split()[1]) for line in table.splitlines() if line.startswith("a ")]
    assert steps == sorted([1, 333, 777, *range(100, 1001, 100)])
    assert "13 of 1,000 steps" in table
    assert len(as_csv(answer).splitlines()) == 1 + 2 * 2 * 1000


def test_a_tube_at_a_sensors_end_is_open_on_that_side_only(tmp_path):
    tube = tube_around([[5.0, 1.0], [9.7, 1.0]], end=10)
    answer = Answer(tube, NAMES, {"a": (0, np.inf), "b-a": (-np.inf, 0)})
    assert answer.verdicts["calibrated"].inside and answer.verdicts["calibrated"].margin == 3
    table = as_table(answer)
    assert "9.20 or more" in table and "or less" in table
    entry = json.loads(as_json(answer))["calibrated"]
    assert (entry["lower"][1][0], entry["upper"][1][0]) == (pytest.approx(9.2), None)
    difference = entry["combinations"]["b-a"]
    assert (difference["lower"][1], difference["upper"][1]) == (None, pytest.approx(-7.7))
    line = list(csv.DictReader(io.StringIO(as_csv(answer))))[1]
    assert (float(line["lower"]), line["upper"]) == (pytest.approx(9.2), "inf")
    answer_plot.over_steps(answer, tmp_path / "open.svg", Past(np.ones((3, 2)), np.empty((3, 0))))
    assert "open above from step 2" in (tmp_path / "open.svg").read_text()
    assert "a is unbounded" in Answer(tube, NAMES, {"a": (0, 12)}).sentence("calibrated")


def test_a_loop_that_overflows_still_has_a_table_and_files():
    center = np.array([[1.0], [1e20], [np.inf], [np.nan]])
    sets = Zonotope(center, center[..., None] / 10)
    inputs = Tube(sets, Guarantee.NONE, "")
    tube = Tube(sets, Guarantee.NONE, "", inputs=inputs, behaviour="unstable")
    with np.errstate(invalid="ignore"):
        answer = Answer(tube, ["y"], {"y": (-np.inf, 5)}, inputs=["u"])
        table, document = as_table(answer), json.loads(as_json(answer))
    assert table.count("9.000e+19 to 1.1000e+20") == 2 and "unbounded" in table
    assert document["calibrated"]["verdict"] == "not shown inside"


def test_the_margin_of_an_angle_is_read_around_the_circle():
    answer = Answer(tube_around([[355.0, 0.0]], turn=360), NAMES, {"a": (-10, 10)})
    assert answer.verdicts["calibrated"].inside
    assert answer.verdicts["calibrated"].margin == pytest.approx(4.5)


def test_only_an_estimated_envelope_says_so():
    tube, limits = tube_around([[0.0, 0.0]]), {"a": (-9, 9)}
    answer = Answer(tube, NAMES, limits, estimated=True)
    assert answer.sentence("envelope").endswith("(deterministic, if the estimated bound holds)")
    assert answer.sentence("calibrated").endswith("(approximate)")
    assert Answer(tube, NAMES, limits).sentence("envelope").endswith("(deterministic)")
