"""Outputs that a historian has drawn as straight lines between their readings."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import zonoreach
from zonoreach.cli import inspect
from zonoreach.data.logs import ReadOptions, read_later_log, read_log

ROWS = np.arange(3000)


def drawn(readings, kept):
    return np.interp(ROWS, kept, readings[kept])


def swinging_door(readings, deviation):
    """The rows that such a compression keeps."""
    kept, low, high = [0], -np.inf, np.inf
    for row in ROWS[1:]:
        if not low <= (readings[row] - readings[kept[-1]]) / (row - kept[-1]) <= high:
            kept, low, high = [*kept, row - 1], -np.inf, np.inf
        rise, rows = readings[row] - readings[kept[-1]], row - kept[-1]
        low, high = max(low, (rise - deviation) / rows), min(high, (rise + deviation) / rows)
    return kept


def record(seed):
    """A valve that moves at any tenth row from row 3 on, and noisy readings of a lag."""
    rng = np.random.default_rng(seed)
    valve = np.repeat(rng.uniform(20, 80, 300), 10 * rng.integers(1, 6, 300))[7:3007]
    return valve, 50 + lfilter([0, 0.05], [1, -0.95], valve - 50) + rng.normal(0, 0.3, 3000)


VALVE, READINGS = record(0)
EXPORT = drawn(READINGS, ROWS[3::10])


@pytest.mark.parametrize("digits", [1, 3, 12])
@pytest.mark.parametrize("spacing", [2, 7, 10, 60])
def test_the_offered_period_takes_just_the_readings(csv, spacing, digits):
    values = drawn(READINGS, ROWS[1::spacing]).round(digits)
    path = csv("time,u,y", 0.5 * ROWS, VALVE, values)
    assert f"Set data.period={spacing / 2:g} " in read_log(path, "u", "y").warnings[-1]
    log = read_log(path, "u", "y", period=spacing / 2)
    assert not log.warnings and not log.layout.interpolated
    assert log.segments[0].outputs.ravel().tolist() == values[1::spacing].tolist()


def test_the_readings_are_found_again_after_a_gap_and_in_a_later_log(csv):
    kept = np.r_[:1500, 1614:3000]
    path = csv("time,u,y,z", *(column[kept] for column in (ROWS, VALVE, EXPORT, READINGS + 1)))
    log = read_log(path, "u", ["y", "z"], period=20)
    for each in (log, read_later_log(path, log.layout, {}, ReadOptions())):
        y, z = np.concatenate([segment.outputs for segment in each.segments]).T
        assert len(y) > 140 and y + 1 == pytest.approx(z)


@pytest.mark.parametrize("period", [5, 15])
def test_another_period_mends_nothing(csv, period):
    log = read_log(csv("time,u,y", ROWS, VALVE, EXPORT), "u", "y", period=period)
    assert "Set data.period=10 " in log.warnings[-1]


def test_without_times_the_rows_to_keep_are_named(csv):
    log = read_log(csv("u,y", VALVE, EXPORT), "u", "y")
    assert "Keep one row in 10, from row 4 on." in log.warnings[-1]


@pytest.mark.parametrize("deviation", [0.3, 1, 2])
@pytest.mark.parametrize("period", [None, 10])
def test_no_period_mends_a_compressed_log(csv, deviation, period):
    values = drawn(READINGS, swinging_door(READINGS, deviation)).round(3)
    log = read_log(csv("time,u,y", ROWS, VALVE, values), "u", "y", period=period)
    assert "Export the raw readings" in log.warnings[-1]


def test_no_period_mends_outputs_that_are_never_measured_together(csv):
    path = csv("time,u,y,z", ROWS, VALVE, EXPORT, drawn(READINGS, ROWS[::10]))
    assert "Export the raw readings" in read_log(path, "u", ["y", "z"], period=10).warnings[-1]


HEALTHY = {
    "noisy": (VALVE, READINGS),
    "held": (VALVE, READINGS[::10].repeat(10)),
    "smooth": (VALVE, lfilter([0, 0.001], np.poly([0.99, 0.9]), VALVE)),
    "sine": (VALVE, 10 * np.sin(2 * np.pi * ROWS / 200)),
    "slow lag": (VALVE, lfilter([0, 0.02], [1, -0.998], VALVE - 50)),
    "integrator": (VALVE, lfilter([0, 0, 0, 0.01], [1, -1], VALVE - 50)),
    "pump that is not logged": (VALVE, np.cumsum(np.where(VALVE > 50, 0.313, -0.277))),
    "ramps that are tracked": (EXPORT, 2 * np.roll(EXPORT, 3)),
}


@pytest.mark.parametrize("digits", [0, 1, 3, 12])
@pytest.mark.parametrize("name", HEALTHY)
def test_a_plant_s_own_straight_lines_are_no_interpolation(csv, name, digits):
    inputs, outputs = HEALTHY[name]
    log = read_log(csv("time,u,y", ROWS[3:], inputs[3:], outputs[3:].round(digits)), "u", "y")
    assert not log.layout.interpolated


@pytest.mark.slow
def test_a_predictor_of_interpolated_arrays_claims_nothing(tmp_path):
    inputs, outputs = VALVE[:1500, None], EXPORT[:1500, None]
    with warnings.catch_warnings(record=True, action="always") as issued:
        zonoreach.fit(outputs, inputs, experiment="smoke", order=4).save(tmp_path)
    assert any("interpolated" in str(warning.message) for warning in issued)
    predictor = zonoreach.load(tmp_path)
    assert "guarantee: none" in repr(predictor)
    near, far = (predictor.predict(outputs, inputs, inputs[-1:].repeat(n, 0)) for n in (5, 40))
    loop = predictor.closed_loop(outputs, inputs, lambda y, state: (0 * y + 50, state), 20)
    for tube in (near, near.joint, near.envelope, far, far.joint, loop, loop.joint, loop.inputs):
        assert tube.guarantee == "none" and "interpolated" in tube.note


@pytest.mark.slow
def test_at_the_offered_period_later_readings_are_covered(csv):
    path = csv("time,u,y", ROWS, VALVE, EXPORT)
    data = f"data.path={path}", "data.inputs=u", "data.outputs=y", "data.period=10"
    predictor = zonoreach.datamodule("data=log", *data).study.finish(None).saved
    later = zonoreach.Runs(*(column[3::10, None] for column in record(1)))
    windows = later.windows(predictor.order + predictor.horizon)
    tube = predictor.transformer_tube(zonoreach.Query.measured(windows, predictor.order))
    assert tube.sets.contains(windows.outputs[:, predictor.order :]).mean() > 0.92
    assert predictor.predict(later.outputs, later.inputs, later.inputs[:5]).guarantee != "none"


@pytest.mark.slow
def test_interpolated_rows_cannot_recalibrate(learn):
    predictor, _ = learn(*(column[:1000, None] for column in record(1)), "order=4")
    with pytest.raises(zonoreach.InputError, match="interpolated"):
        predictor.recalibrate(zonoreach.Runs(VALVE[:, None], EXPORT[:, None]).windows(9))


def test_inspect_offers_the_period_and_the_turn(csv, capsys):
    counts = np.cumsum(3 * VALVE).round() % 65536
    path = csv("time,u,y,count [ticks]", ROWS, VALVE, EXPORT, counts)
    inspect.run([str(path), "inputs=u", "outputs=[3,4]", "plot=none"])
    text = " ".join(capsys.readouterr().out.split())
    assert '"y" are interpolated' in text and text.endswith("data.period=10")
    assert "'data.angles={4:65536}'" in text
