import numpy as np
import pytest

from zonoreach.data import parts as splits
from zonoreach.data.division import Division
from zonoreach.data.logs import Segment
from zonoreach.data.split import LogRows

SHARES = (0.1, 0.25, 0.25)


@pytest.fixture
def segments():
    """Stretches of 40 runs. The output counts rows and skips at each gap; the input is the run."""
    lengths, found, start = np.random.default_rng(0).integers(1, 40, 120), [], 0
    for place, length in enumerate(lengths):
        counter = start + np.arange(length, dtype=float)[:, None]
        found.append(Segment(np.full((length, 1), place // 3, dtype=float), counter, place // 3))
        start += length + 1
    return found


@pytest.mark.parametrize("by_run", [False, True])
def test_no_window_crosses_a_boundary_a_gap_or_a_run(segments, by_run):
    rng = np.random.default_rng(0)
    parts = (
        splits.by_runs(segments, SHARES, rng) if by_run else splits.in_time_order(segments, SHARES)
    )
    rows = [np.concatenate([s.outputs for s in part.segments]) for part in parts]
    every = np.concatenate([s.outputs for s in segments])
    joined = np.concatenate(rows)
    np.testing.assert_array_equal(np.sort(joined, axis=0) if by_run else joined, every)
    for part, own in zip(parts, rows, strict=True):
        windows = part.windows(7).take(slice(None))
        assert len(windows) == part.count(7) > 0
        assert (np.diff(windows.outputs, axis=1) == 1).all()
        assert not np.ptp(windows.inputs, axis=1).any()
        assert np.isin(windows.outputs, own).all()


@pytest.mark.parametrize("by_run", [False, True])
@pytest.mark.parametrize("rows", range(1500, 1540, 3))
def test_every_window_lies_before_the_test_or_reaches_past_it(segments, by_run, rows):
    def found(stream):
        cut = [own.outputs[real][:, 0] for own, real in stream.cut_short(3, 1)]
        return {tuple(own) for own in (*stream.take(slice(None)).outputs[..., 0], *cut)}

    whole = splits.Part(tuple(segments))
    known = splits.Part(tuple(s for s in segments if s.run % 4))
    known = known if by_run else whole.between(0, rows)
    log = LogRows(Division(None, whole, known, None, by_run), {}, known, (), np.zeros(1), "auto")
    later, every = found(log.reaching_past(7)), found(whole.windows(7))
    assert every - found(known.windows(7)) <= later < every


def test_runs_are_dealt_whole(segments):
    parts = splits.by_runs(segments, SHARES, np.random.default_rng(0))
    assert [part.runs(1) for part in parts] == [16, 4, 10, 10]


def test_one_window_a_run_may_come_from_any_place(segments):
    part, rng = splits.Part(tuple(segments[:9])), np.random.default_rng(0)
    draws = [part.one_window_a_run(7, rng) for _ in range(600)]
    assert all(draw.inputs[:, 0, 0].tolist() == [0, 1, 2] for draw in draws)
    assert len(np.unique([draw.outputs[:, 0] for draw in draws])) == part.count(7)


@pytest.mark.parametrize("shares", [SHARES, (0.07, 0.3, 0.11), (0.1, 0.7, 0.1)])
def test_the_least_total_suffices(shares):
    for wanted in np.random.default_rng(0).integers(1, 5000, (300, 4)).tolist():
        assert (np.array(splits.sizes(splits.least_total(wanted, shares), shares)) >= wanted).all()
