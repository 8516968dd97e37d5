"""A few failed readings are named, and a lively plant is not accused of any."""

import numpy as np
import pytest
from scipy.signal import lfilter

from zonoreach.data.logs import read_log

ROWS = [100, 106, 400, 401, 402, 700, 702, 1000, 1100, 1200, 1300, 1400]


@pytest.fixture
def room():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, 100), 15).round(2)
    return u, (20 + lfilter([0, 0.005], [1, -0.9], u) + rng.normal(0, 0.02, 1500)).round(3)


@pytest.mark.parametrize("failed", [85, 0, -9999, 27.5])
def test_the_offered_option_leaves_the_true_rows(csv, room, failed):
    u, y = room
    truth = np.delete(y, ROWS)
    y[ROWS] = failed
    path = csv("u,y", u, y)
    (warning,) = read_log(path, ["u"], ["y"]).warnings
    assert "line 102" in warning and "12 such" in warning and f"data.missing=[{failed}]" in warning
    log = read_log(path, ["u"], ["y"], missing=[failed])
    assert np.array_equal(np.concatenate([s.outputs[:, 0] for s in log.segments]), truth)


def test_values_that_all_differ_are_found_by_line(csv, room):
    u, y = room
    y[ROWS] += np.random.default_rng(1).uniform(10, 60, len(ROWS))
    (warning,) = read_log(csv("u,y", u, y), ["u"], ["y"]).warnings
    assert "12 such" in warning and "(lines 102, 108, 402," in warning and "missing" not in warning


def test_it_says_when_the_option_would_drop_true_values(csv, room):
    u, y = room
    y[ROWS], u[:15] = 0, 0
    assert "drops 15 other cells" in read_log(csv("u,y", u, y), ["u"], ["y"]).warnings[0]


@pytest.mark.parametrize("kind", ["steps", "pulses", "kicks", "heavy tails", "coarse", "wrapping"])
def test_healthy_signals(csv, room, kind):
    rng, (u, y) = np.random.default_rng(2), room
    noise, pulses = rng.normal(0, 0.02, len(y)), 1.0 * (np.arange(len(y)) % 40 == 20)
    u, y = {
        "steps": (u, np.roll(u, 1) + noise),
        "pulses": (pulses, 10 * np.roll(pulses, 2) + noise),
        "kicks": (u, lfilter([10], [1, -0.5], pulses) + noise),
        "heavy tails": (u, y + 0.1 * rng.standard_t(4, len(y))),
        "coarse": (u, (20.3 + 4 * noise).round()),
        "wrapping": (u, (np.arange(len(y)) + 50 * noise) % 360),
    }[kind]
    assert not read_log(csv("u,y", u, y), ["u"], ["y"]).warnings
