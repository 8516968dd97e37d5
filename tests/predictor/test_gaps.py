import numpy as np
import pytest

from zonoreach.predictor.gaps import InputGaps


def refused(gaps, low, high=None):
    ends = (np.full((1, 1), end) for end in (low, low if high is None else high))
    return bool(gaps.entered(*ends).any())


def logged(levels, rows=1000):
    return np.resize(np.array(levels, dtype=float), rows)[:, None]


@pytest.mark.parametrize("levels", [[0, 100], [0, 20, 100], [0, 90, 100]])
def test_only_the_middle_of_a_wide_stretch_is_a_gap(levels):
    gaps = InputGaps.fit(logged(levels))
    assert refused(gaps, 50) and refused(gaps, 0, 100)
    assert not any(refused(gaps, level + offset) for level in levels for offset in (-2, 0, 2))


def test_covered_inputs_have_none(rng):
    slow = 50 + 50 * np.sin(np.arange(1000) / 300)[:, None]
    for inputs in (rng.uniform(0, 100, (1000, 3)), slow, logged([0, 33, 67, 100]), logged([7])):
        assert not len(InputGaps.fit(inputs).channel)


@pytest.mark.parametrize("stray", [50, 1e6])
def test_a_stray_row_does_not_fill_or_hide_a_gap(stray):
    assert refused(InputGaps.fit(np.vstack([logged([0, 100]), [[stray]]])), 50)


def test_a_brief_pulse_leaves_a_gap():
    gaps = InputGaps.fit(np.vstack([logged([0]), logged([100], 3)]))
    assert refused(gaps, 50) and not refused(gaps, 100)


def test_a_later_log_fills_gaps_and_opens_new_ones():
    gaps = InputGaps.fit(logged([0, 100])).joined(InputGaps.fit(logged([40, 45, 50, 55, 60])))
    assert [refused(gaps, level) for level in (0, 25, 50, 75)] == [False, True, False, True]
    gaps = gaps.joined(InputGaps.fit(logged([300])))
    assert refused(gaps, 200) and not refused(gaps, 300)
