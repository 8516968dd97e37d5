import numpy as np
import pytest

from zonoreach.errors import InputError
from zonoreach.evaluation.report.answer import plot_answer
from zonoreach.sets import Zonotope

pytestmark = pytest.mark.filterwarnings("error")

NAMES = [r"$\notacommand$", "_flow"]
HISTORY = np.array([[20.0, 1.0], [21.0, 1.0]])
TUBES = {
    "_calibrated": Zonotope.box(np.tile([22.0, 1.0], (3, 1)), 0.5),
    "envelope": Zonotope.box(
        np.tile([22.0, 1.0], (3, 1)), [[1, np.inf], [2, np.inf], [np.inf] * 2]
    ),
}
LIMITS = {NAMES[0]: (-np.inf, 25.0), "_flow": (0.0, 1e6)}


@pytest.mark.parametrize(("suffix", "start"), [("PNG", b"\x89PNG"), ("pdf", b"%PDF")])
def test_the_suffix_picks_the_format(tmp_path, suffix, start):
    plot_answer(tmp_path / f"answer.{suffix}", NAMES, HISTORY, TUBES, LIMITS)
    assert (tmp_path / f"answer.{suffix}").read_bytes().startswith(start)


def test_names_stay_text_and_what_is_out_of_view_is_said(tmp_path):
    plot_answer(tmp_path / "answer.svg", NAMES, HISTORY, TUBES, LIMITS)
    drawing = (tmp_path / "answer.svg").read_text()
    remarks = ["envelope: unbounded from step 3", "upper limit 1e+06: off scale"]
    for text in [*NAMES, "_calibrated", *remarks]:
        assert f"<!-- {text} -->" in drawing


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        plot_answer(tmp_path / "answer.doc", NAMES, HISTORY, TUBES, {})
