from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from zonoreach.data.logs import Layout
from zonoreach.errors import InputError
from zonoreach.online.problem import actuators

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def of(monkeypatch):
    """The actuators of two heaters that were logged from 0 to 100."""
    monkeypatch.setattr(actuators, "logged_range", lambda _: (np.zeros(2), np.full(2, 100.0)))
    predictor = SimpleNamespace(layout=Layout(("Q1", "Q2"), ("T",)), gaps=None)
    return lambda bounds, max_change=None: actuators.Actuators.of(predictor, bounds, max_change)


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, 20], [80, 100]),
        ((0, 20), (80, None)),
        {"Q2": (20, None), "Q1": (0, 80)},
        pd.Series({"Q2": (20, 100), "Q1": (0, 80)}),
        pd.DataFrame({"Q2": [20, 100], "Q1": [0, 80]}),
        ({"Q2": 20}, pd.Series({"Q2": 100, "Q1": 80})),
    ],
)
def test_every_spelling_gives_the_same_bounds(of, bounds):
    found = of(bounds, {"Q2": 5})
    assert (found.low.tolist(), found.high.tolist()) == ([0, 20], [80, 100])
    assert found.max_change.tolist() == [np.inf, 5]


@pytest.mark.parametrize("bounds", [[(0, 100), (0, 100)], [(0, 100), (0, 50)]])
def test_scipys_pairs_that_leave_no_choice_are_refused(of, bounds):
    with pytest.raises(InputError, match=r'bounds=\{"Q1": \(0, 100\), "Q2": \(0, '):
        of(bounds)


@pytest.mark.parametrize("bounds", [[(0, 20), (80, 100)], np.array([[0, 50], [10, 100]])])
def test_what_looks_transposed_is_said(of, bounds):
    with pytest.warns(UserWarning, match="one pair for each input"):
        assert of(bounds).low.tolist() == list(bounds[0])


def test_a_pin_works_and_is_said_unless_it_is_by_name(of):
    with pytest.warns(UserWarning, match='pin "Q2" at 40'):
        assert of(([0, 40], [100, 40])).high.tolist() == [100, 40]
    with pytest.warns(UserWarning, match='pin "Q2" at 100'):
        of({"Q2": (100, None)})
    assert of({"Q2": (40, 40)}).high.tolist() == [100, 40]


@pytest.mark.parametrize(
    ("bounds", "max_change"),
    [({"Q3": (0, 1)}, None), ({"Q1": 5}, None), ([(0, 1)] * 3, None), (None, {"Q1": 1, "T": 1})],
)
def test_mistakes_are_refused(of, bounds, max_change):
    with pytest.raises(InputError, match='"Q1"'):
        of(bounds, max_change)
