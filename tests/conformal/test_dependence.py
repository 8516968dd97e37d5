import numpy as np
import pytest
from scipy import signal

from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.dependence import Trend, correlation_time, independent_cases


def slow_scores(rows, rng, pole=0.995):
    """The size of errors whose spread wanders, with a memory of 200 rows."""
    shocks = np.sqrt(1 - pole**2) * rng.normal(size=rows + 1000)
    spread = np.exp(0.5 * signal.lfilter([1], [1, -pole], shocks)[1000:])
    return np.abs(spread * rng.normal(size=rows))[:, None]


def test_the_correlation_time_of_a_first_order_process(rng):
    series = signal.lfilter([1], [1, -0.9], rng.normal(size=(20, 20_000)))
    assert 19 < np.median([correlation_time(own) for own in series]) < 2 * 19


def test_overlapping_windows_count_once(rng):
    assert 100 < independent_cases(rng.random((2000, 5))) <= 200


def test_pac_keeps_its_confidence_on_slow_logs(rng):
    rule, later = Rule(mode="pac"), slow_scores(1_000_000, rng)
    held = {False: [], True: []}
    for _ in range(100):
        scores = slow_scores(5000, rng)
        for dependent, found in held.items():
            threshold = Calibration(rule, np.zeros(1), scores, dependent=dependent).thresholds
            found.append((later <= threshold).mean() >= 0.95)
    assert np.mean(held[False]) < 0.8 and np.mean(held[True]) >= 0.93


def test_too_few_cases_state_the_confidence_that_they_earn():
    assert "only 64% confidence" in Rule(mode="pac").describe(cases=20)
    assert Rule(mode="pac").rank(1000, cases=20) == 1000


def test_exchangeable_runs_rarely_show_a_trend(rng):
    runs = np.arange(100)
    assert sum(Trend.find(runs, rng.exponential(size=100)) is not None for _ in range(400)) <= 6


@pytest.mark.parametrize("sizes", [np.linspace(1, 3, 200), np.repeat([1.0, 3.0], [160, 40])])
def test_a_trend_scales_the_oldest_errors_to_the_newest(sizes, rng):
    trend = Trend.find(np.arange(200), sizes * rng.uniform(0.8, 1.2, 200))
    assert 2.7 < np.median(sizes * trend.factors(np.arange(200))) < 3.6
