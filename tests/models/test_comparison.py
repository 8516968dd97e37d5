import numpy as np
import pytest

from zonoreach.models.comparison import CLEAR, clearly_better, rolls_out_better, simplest


def test_a_gain_must_exceed_its_price_by_its_standard_error():
    steady, erratic = [0.04, 0.05, 0.06], [-0.05, 0.05, 0.15]
    assert clearly_better(np.column_stack([steady, erratic]), 0.03).tolist() == [True, False]
    assert not clearly_better(steady, 0.045)
    assert clearly_better(0.05, 0.045)


@pytest.mark.parametrize(
    ("by_block", "first_step", "by_first_step", "better"),
    [
        ([0.3, 0.2, 0.3, 0.2, 0.3], 0.15, True, True),
        ([0.3, 0.2, 0.3, 0.2, 0.3], 0.0, True, False),  # it has learnt the controller
        ([0.3, 0.2, 0.3, 0.2, 0.3], 0.0, False, True),
        ([0.3, 0.2, 0.3, 0.2, -0.01], 0.15, False, False),  # it follows a drift
        ([0.6, -0.2, 0.0, -0.1, 0.1], 0.15, False, False),  # one block makes all of the gain
    ],
)
def test_when_rollouts_have_clearly_gained(by_block, first_step, by_first_step, better):
    gains = np.tile(np.array(by_block)[:, None], 20)
    gains[:, 0] = first_step
    assert rolls_out_better(gains, CLEAR, by_first_step=by_first_step) == better


def test_the_simplest_model_within_the_price_of_the_best_is_chosen():
    errors = np.log([2.0, 1.05, 1.02, 1.0, 1.01])
    assert [simplest(errors, price) for price in (0.0, 0.03, 0.1, 1.0)] == [3, 2, 1, 0]
