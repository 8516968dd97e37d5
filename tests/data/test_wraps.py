import numpy as np
import pytest
from scipy.signal import lfilter

from zonoreach.data import sensors


@pytest.mark.parametrize("turn", [256, 4000, 12345, 65536, 100_000, 2**20])
@pytest.mark.parametrize("signed", [False, True])
def test_a_counter_s_turn_is_found_in_both_directions(rng, turn, signed):
    speeds = np.repeat(rng.uniform(0.002, 0.01, 40), 50) * turn
    travel = np.cumsum(speeds + rng.normal(0, 0.2, 2000)).round()
    for counts in (travel % turn, -travel % turn):
        assert sensors.likely_modulus(np.split(counts - signed * (turn // 2), 2)) == turn


def test_a_register_that_dithers_around_zero_wraps(rng):
    assert sensors.likely_modulus([rng.integers(-3, 4, 500).cumsum() % 65536.0]) == 65536


def test_other_leaps_are_no_wraps(rng):
    noise, pulses = rng.normal(size=1000), np.arange(1000) % 100 == 0
    for signal in (
        np.repeat([0, 1000] * 10, 50) + noise.round(),  # a switch
        np.repeat([0.0, 255.0] * 10, 50),
        lfilter([1000], [1, -0.95], pulses) + noise,
        np.concatenate([np.arange(top) for top in rng.integers(80, 100, 12)]) + 0.0,  # batches
        np.where(np.arange(1000) == 500, -9999, noise),
        np.zeros(1000),
    ):
        assert sensors.likely_modulus([signal]) is None
