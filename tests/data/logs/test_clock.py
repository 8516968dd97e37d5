"""Jittered and rounded clocks are one recording, and real gaps are still found."""

import io

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from zonoreach.data.logs import follow_rows, read_history, read_log

many = settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
seeds = st.integers(0, 2**32 - 1)
periods = st.sampled_from([0.001, 0.02, 1 / 3, 1.0, 900.0])
lengths = st.lists(st.integers(60, 400), min_size=1, max_size=5)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("clock") / "rig.csv"

    def read(times, form=".12g"):
        path.write_text("time,y\n" + "".join(f"{t:{form}},{i}\n" for i, t in enumerate(times)))
        return read_log(path, [], ["y"])

    read.path = path
    return read


def samples(lengths, rng, least=1):
    """The numbers of the samples that were kept, with `least` or more lost between stretches."""
    lost = least + rng.choice([0, 0, 1, 5, 1000], len(lengths))
    return np.arange(sum(lengths)) + np.repeat(np.cumsum(lost) - lost[0], lengths)


def found(log):
    return [len(segment.outputs) for segment in log.segments]


@pytest.mark.slow
@many
@given(seeds, periods, lengths, st.floats(0, 0.85))
def test_stamps_on_arrival(read, seed, period, lengths, jitter):
    rng = np.random.default_rng(seed)
    kept = samples(lengths, rng)
    log = read(period * (kept + rng.uniform(0, jitter, len(kept))))
    assert found(log) == lengths
    assert log.layout.period == pytest.approx(period, rel=0.02)


@pytest.mark.slow
@many
@given(seeds, periods, lengths, st.floats(0.01, 0.4))
def test_delays_with_a_long_tail_and_bursts(read, seed, period, lengths, delay):
    rng = np.random.default_rng(seed)
    kept = samples(lengths, rng, least=10)
    log = read(period * np.maximum.accumulate(kept + rng.exponential(delay, len(kept))))
    ends, true = np.cumsum(found(log)), np.cumsum(lengths)
    assert set(true) <= set(ends)
    # Rows that are late just before a gap cannot be told from the gap's beginning.
    assert all(np.abs(true - end).min() <= 3 for end in ends)


@pytest.mark.slow
@many
@given(seeds, lengths, st.floats(0.03, 5))
def test_a_fixed_number_of_decimals(read, seed, lengths, ticks):
    if 0.85 < ticks < 1.15:  # a step that is seldom off cannot be told from a lost sample
        ticks = 1
    kept = samples(lengths, np.random.default_rng(seed), least=int(3 / ticks) + 1)
    assert found(read(0.01 * ticks * kept, ".2f")) == lengths


@pytest.mark.slow
@many
@given(seeds, st.sampled_from([1e-3, 2e-6, 4e-4, 0.005]), lengths, st.sampled_from([0, -500]))
def test_few_significant_digits(read, seed, period, lengths, start):
    lengths = [4 * length for length in lengths]
    kept = start + samples(lengths, np.random.default_rng(seed), least=300)
    assert found(read(period * kept, ".2e")) == lengths


@pytest.mark.slow
@many
@given(seeds, st.floats(0.01, 0.4), st.floats(0, 0.1))
def test_samples_lost_at_random_are_never_taken_for_jitter(read, seed, share, jitter):
    rng = np.random.default_rng(seed)
    kept = np.flatnonzero(rng.random(500) > share)
    log = read(0.01 * (kept + rng.uniform(0, jitter, len(kept))))
    assert len(log.segments) == 1 + np.count_nonzero(np.diff(kept) > 1)


def test_uneven_sampling_is_not_jitter_and_is_offered_a_period(read):
    log = read(np.cumsum(np.random.default_rng(0).uniform(0.1, 1.9, 500)))
    assert len(log.segments) > 100 and "data.period=" in log.warnings[-1]


def test_one_late_stamp_is_no_gap_but_a_doubled_row_is(read):
    assert found(read([0, 1, 2, 3.9, 4, 5, 6, 7, 7, 8, 9, 10])) == [8, 4]


def test_a_history_and_a_stream_may_jitter_as_training_did(read):
    rng = np.random.default_rng(0)
    layout = read(np.arange(500) + rng.uniform(0, 0.85, 500)).layout
    assert len(read_history(read.path, layout, 100)[0]) == 100
    assert not any(row.fresh for row in follow_rows(io.BytesIO(read.path.read_bytes()), layout))
    read(np.delete(np.arange(500), 450) + rng.uniform(0, 0.85, 499))
    with pytest.raises(ValueError, match="line 452: time jumps"):
        read_history(read.path, layout, 100)
    rows = follow_rows(io.BytesIO(read.path.read_bytes()), layout)
    assert 452 <= next(row.line for row in rows if row.fresh) <= 456


@pytest.mark.parametrize("extra", [0.1, 1, 4])
def test_a_cyclers_extra_rows_are_not_samples(csv, base, tables, extra):
    rng = np.random.default_rng(0)
    rows = np.repeat(np.arange(300), 1 + rng.poisson(extra, 300))
    times = np.sort(5.0 * rows + (np.diff(rows, prepend=-1) == 0) * rng.uniform(0, 0.3, len(rows)))
    columns = (range(len(rows)), times.round(4), 1_700_000_000 + times // 1, *base[rows].T)
    path = csv("Data_Point,Test_Time,DateTime,u,y", *columns)
    log = read_log(path, "u", "y")
    assert log.layout.time == "Test_Time" and "data.period=5." in log.warnings[-1]
    assert tables(read_log(path, "u", "y", period=5)) == [base.tolist()]
    if extra >= 1:
        with pytest.raises(ValueError, match=r"uneven.*data\.period=5\."):
            read_log(path, "u", "y", time="DateTime")


def messages(csv, kept=slice(None), name="field.header.seq", pause=0.0):
    """Made every 33 to 72 ms, and picked up 20 times a second, but for one stall."""
    rng = np.random.default_rng(0)
    made = np.cumsum(rng.uniform(0.033, 0.072, 2400)) + pause * (np.arange(2400) >= 2000)
    made[700:708] = made[708]
    times = np.maximum.accumulate(np.ceil(made / 0.05) * 0.05 + rng.uniform(0, 0.002, 2400))
    counts = (65_000 + np.arange(2400)) % 2**16
    return csv(f"%time,{name},y", times[kept].round(6), counts[kept], np.arange(2400)[kept])


def test_a_counter_shows_where_messages_in_bursts_are_missing(csv):
    log = read_log(messages(csv), [], "y")
    assert found(log) == [2400] and log.layout.period == pytest.approx(0.0525, rel=0.02)
    assert len(read_history(messages(csv, slice(1500)), log.layout, 400)[0]) == 400
    path = messages(csv, np.arange(2400) != 1500, pause=1)
    assert found(read_log(path, [], "y")) == [1500, 499, 400]
    fresh = {
        r.outputs[0] for r in follow_rows(io.BytesIO(path.read_bytes()), log.layout) if r.fresh
    }
    assert fresh - set(range(700, 800)) == {1501, 2000}  # a stream cannot see a stall made up


def test_a_loggers_own_row_numbers_show_nothing(csv):
    assert len(read_log(messages(csv, name="record"), [], "y").segments) > 1


@pytest.mark.parametrize("period", ["1,5s", "1 5s", "1,5"])
def test_the_digits_of_a_period_are_never_joined(csv, period):
    with pytest.raises(ValueError, match="with a point"):
        read_log(csv("time,y", range(99), range(99)), [], "y", period=period)
