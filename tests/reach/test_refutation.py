import numpy as np
import pytest

from zonoreach.data.runs import Runs, Windows
from zonoreach.reach import Algorithm1, Envelope, Query, refutation
from zonoreach.reach.refutation import covering, tried_on, worst_windows


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(refutation, "_NUMBERS", 3000)


def record(rng, rows=2000, kick=None):
    inputs, pushes = rng.uniform(-1, 1, (rows, 1)), rng.uniform(-0.01, 0.01, (rows, 1))
    if kick is not None:
        pushes[kick] += 0.5
    outputs = np.zeros((rows, 1))
    for row in range(1, rows):
        outputs[row] = 0.8 * outputs[row - 1] + inputs[row - 1] + pushes[row]
    return Runs(inputs, outputs)


@pytest.fixture(params=["envelope", "algorithm1"])
def method(request, rng):
    """How to fit it to a pool of windows, and their length."""
    if request.param == "envelope":
        return lambda pool: Envelope.fit(pool, 1, lag=1), 4
    fitting = record(rng, 200).windows(2)
    return lambda pool: Algorithm1.fit(fitting, held_out=pool), 2


def test_a_row_that_thinning_dropped_widens_the_bound(rng, method):
    fit, length = method
    stream = Windows([record(rng, kick=1011)], length)
    model, pool = covering(fit, stream.spread(100), stream, 1.5)
    every = stream.take(slice(None))
    assert model.bound.min() > 5 * fit(stream.spread(100)).bound.min()
    assert model(Query.measured(every, 1)).sets.contains(every.outputs[:, 1:]).all()
    assert not tried_on(model, stream, pool).status.objection


@pytest.mark.parametrize(
    ("rows", "kick"), [(2000, None), (2000, 1), (2000, 1011), (2000, 1999), (2, 1)]
)
def test_any_row_refutes_it_even_in_a_segment_too_short_for_a_window(rng, method, rows, kick):
    fit, length = method
    pool = record(rng).windows(length)
    stream = Windows([record(rng, 50), record(rng, rows, kick)], length)
    assert bool(tried_on(fit(pool), stream, pool).status.objection) == (kick is not None)


def test_one_parameter_must_serve_the_old_windows_and_the_new(rng):
    pool, later = record(rng).windows(2), record(rng).windows(2)
    later.outputs[:, 1] += 0.012  # each set alone fits a model with its own offset
    envelope = Envelope.fit(pool, 1)
    assert "contradict" in tried_on(envelope, Windows.of(later), pool).status.objection
    assert "contradict" not in tried_on(envelope, Windows.of(later)).status.objection


def test_the_worst_windows_are_those_of_the_whole_stream(rng):
    stream = Windows([record(rng, 5000)], 2)
    found = worst_windows(lambda windows: windows.outputs[:, 1:], stream, above=2.5).outputs[:, 1]
    every = stream.take(slice(None)).outputs[:, 1]
    assert len(found) > 10
    np.testing.assert_array_equal(found[:, 0], every[np.abs(every) > 2.5])
