import pytest

from zonoreach.errors import InputError
from zonoreach.reach.combinations import weights_of

NAMES = ("T1", "T2 (°C)", "TI-101", "flow [m3/h]")


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("TI-101", [0, 0, 1, 0]),
        ("t1 - t2", [1, -1, 0, 0]),
        ("T1 (°C)-T2 (°C)", [1, -1, 0, 0]),
        ("T1 / K - T2", [1, -1, 0, 0]),
        ("-TI-101+1e-3*flow", [0, 0, -1, 1e-3]),
        (".5*T1+0.5 * T2+T1", [1.5, 0.5, 0, 0]),
    ],
)
def test_weights(text, weights):
    assert weights_of(text, NAMES).tolist() == weights


@pytest.mark.parametrize(
    "text",
    ["", "T1-", "T1-T3", "T1*T2", "T1/2", "T1 / 2", "T1 / 2 + T2", "T1+5", "1e999*T1", "T1-T1"],
)
def test_what_is_no_combination_is_refused(text):
    with pytest.raises(InputError, match="limits"):
        weights_of(text, NAMES)


def test_a_name_wins_over_a_combination_and_doubt_is_refused():
    names = ("A", "B", "A-B")
    assert weights_of("A-B", names).tolist() == [0, 0, 1]
    assert weights_of("1*A-1*B", names).tolist() == [1, -1, 0]
    with pytest.raises(InputError, match="two ways"):
        weights_of("2*A-B", names)
