import numpy as np
import pytest
from numpy.testing import assert_array_equal

from zonoreach.arrays import evenly
from zonoreach.data import Runs
from zonoreach.data.runs import Windows
from zonoreach.errors import InputError


def counting(first, rows):
    values = np.arange(first, first + rows)[:, None]
    return Runs(-values, values)


@pytest.mark.parametrize("inputs", [0, 1])
def test_windows_stay_within_a_run(inputs):
    runs = Runs(np.zeros((2, 4, inputs)), np.arange(8).reshape(2, 4, 1))
    assert_array_equal(runs.windows(3).outputs[..., 0], np.c_[[0, 1, 4, 5]] + np.arange(3))


def test_windows_stay_within_a_segment_and_skip_a_short_one():
    windows = Windows([counting(0, 4), counting(10, 2), counting(20, 5)], 3)
    whole = Runs.concatenate(list(windows.chunks(2)))
    assert_array_equal(whole.outputs[..., 0], np.c_[[0, 1, 20, 21, 22]] + np.arange(3))
    assert_array_equal(whole.inputs, -whole.outputs)
    assert_array_equal(windows.segment, [0, 0, 2, 2, 2])
    assert_array_equal(windows.spread(3).outputs[:, 0, 0], [0, 20, 22])


@pytest.mark.parametrize(("count", "most"), [(0, 3), (5, 9), (10, 9), (1000, 7)])
def test_even_indices_never_repeat(count, most):
    assert len(set(evenly(count, most)) & set(range(count))) == min(count, most)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Runs(np.zeros((3, 1)), np.zeros((4, 1))),
        lambda: Runs(np.zeros((3, 1)), np.zeros((3, 0))),
        lambda: Runs([[0.0]], [[np.inf]]),
        lambda: counting(0, 3).windows(4),
    ],
)
def test_malformed_runs_are_refused(make):
    with pytest.raises(InputError):
        make()
