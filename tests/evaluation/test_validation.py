"""Free runs and residual correlations, against plants whose own are known."""

import numpy as np
import pytest
from scipy import signal

from zonoreach import InputError, Zonotope
from zonoreach.data.logs import Segment
from zonoreach.data.parts import Part
from zonoreach.evaluation.validation import LAGS, Validation


def record(rows, seed, echo=0.0, memory=0.0):
    """A lag. Its input may act again 12 rows later, and its noise may remember."""
    inputs, noise = np.random.default_rng(seed).normal(size=(2, rows))
    pushes = inputs + echo * np.roll(inputs, 11) + signal.lfilter([0.05], [1, -memory], noise)
    return inputs[:, None], signal.lfilter([0, 1], [1, -0.8], pushes)[:, None]


def part(*records):
    return Part(tuple(Segment(*own, 0) for own in records))


@pytest.fixture(scope="module")
def predictor(learn):
    return learn(*record(1500, 0), "order=2")[0]


def test_a_free_run_has_any_length_and_is_the_centre_of_a_long_plan(predictor):
    inputs, outputs = record(8000, 1)
    free = predictor.simulate(outputs[:50], inputs[:50], inputs[50:])
    assert (free - outputs[50:]).std() == pytest.approx(0.05 / np.sqrt(1 - 0.8**2), rel=0.1)
    tube = predictor.predict(outputs[:50], inputs[:50], inputs[50:150])
    np.testing.assert_allclose(free[:100], tube.center, atol=1e-9)
    with pytest.raises(InputError, match="no ranges"):
        predictor.simulate(outputs[:50], inputs[:50], Zonotope.box(inputs[50:60], 0.1))


def test_each_stretch_starts_anew_up_to_the_most_rows(predictor):
    stretches = [record(rows, rows) for rows in (102, 2, 300, 50)]
    entry = Validation.of(predictor, part(*stretches), 250).entry()
    assert (entry["rows"], entry["runs"]) == (250, 2) and entry["fit"] > 93


@pytest.mark.parametrize(("echo", "memory"), [(0, 0), (0.03, 0), (0, 0.5)])
def test_the_correlations_show_what_the_model_lacks(predictor, echo, memory):
    validation = Validation.of(predictor, part(record(2000, 2, echo, memory)), 2000)
    own, band = validation.autocorrelation(0)
    assert own[0] == pytest.approx(memory, abs=band)
    across, band = validation.cross_correlation(0, 0)
    assert list(np.flatnonzero(np.abs(across) > 1.5 * band) - LAGS) == [12] * bool(echo)
