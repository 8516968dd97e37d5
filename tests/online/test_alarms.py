"""Alarms on plants whose faults are known, and their rate on errors that have none."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from zonoreach import Monitor
from zonoreach.online.alarms.detection import WINDOW, Detector

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RIG = Path(__file__).parents[2] / "examples" / "heater" / "rig.csv"
START = 60  # the first faulty row is the one after this


def alarms(predictor, outputs, inputs):
    monitor = Monitor(predictor)
    seen = (monitor.update(*row) for row in zip(outputs, inputs, strict=True))
    return [observation.alarm if observation else "" for observation in seen]


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("stuck", '"T2" looks stuck since row 60'),
        ("biased", '"T2" looks biased since row 6'),
        ("noisier", '"T2" looks noisier since row 6'),
        ("dead", '"Q1" seems to have no effect since row 6'),
    ],
)
def test_a_fault_is_named_within_30_rows(rig, drive, rng, fault, said):
    plant, predictor, _, inputs = rig("heater")
    inputs = inputs[: START + 30]
    acting = inputs.copy()
    acting[START:, 0] *= fault != "dead"
    outputs = drive(plant, acting, seed=5)[0]
    readings = outputs[START:, 1]
    faulty = {
        "stuck": outputs[START - 1, 1],
        "biased": readings + 7 * predictor.residuals[:, 1].std(),
        "noisier": readings + rng.normal(0, 0.2, 30),
    }
    outputs[START:, 1] = faulty.get(fault, readings)
    raised = alarms(predictor, outputs, inputs)
    assert not any(raised[:START]) and said in raised[-1]


@pytest.mark.parametrize("name", ["curved", "coarse", "turning", "regressed"])
def test_a_healthy_plant_raises_none(rig, drive, name):
    plant, predictor, _, inputs = rig(name)
    assert not any(alarms(predictor, drive(plant, inputs[:400], seed=5)[0], inputs[:400]))


def test_an_alarm_ends_after_its_fault(rig, drive, rng):
    plant, predictor, _, inputs = rig("heater")
    outputs = drive(plant, inputs[:300], seed=5)[0]
    outputs[START : START + 20] += rng.normal(0, 0.3, (20, 2))
    raised = alarms(predictor, outputs, inputs[:300])
    assert raised[START + 20] and not any(raised[START + 30 + WINDOW :])


def test_a_run_past_the_log_is_not_blamed_on_the_sensor(rig, drive):
    plant, predictor, _, inputs = rig("curved")
    inputs = np.vstack([inputs[:START], np.repeat([1.3, 0.2, 1.5], 10)[:, None]])
    assert '"u" is past its logged' in alarms(predictor, drive(plant, inputs)[0], inputs)[-1]


def test_a_predictor_without_residuals_raises_them_too(stored):
    predictor = stored("log")
    rows = np.loadtxt(RIG, delimiter=",", skiprows=1)[-100:]
    rows[START:, 3] += 1
    raised = alarms(predictor, rows[:, 3:], rows[:, 1:3])
    assert not any(raised[:START]) and '"T1" looks biased since row 61' in raised[START + 5]


@pytest.mark.parametrize("kind", ["white", "lasting", "heavy"])
def test_the_rate_that_is_asked_for_is_kept(rng, kind):
    errors = rng.standard_t(4, 9000) if kind == "heavy" else rng.normal(size=9000)
    errors = signal.lfilter([1], [1, -0.7 * (kind == "lasting")], errors)
    errors /= errors.std()

    def raised(rate):
        detector = Detector.fit(errors[:3000], 0.7 ** np.arange(WINDOW), rate)
        on = [detector.excess(errors[row - WINDOW : row]) > 1 for row in range(3000, 9000)]
        return np.count_nonzero(np.diff(np.flatnonzero(on), prepend=-99) > 16)  # apart in time

    assert raised(1e-4) <= 2 < raised(5e-3) <= 45  # 6,000 rows allow 0.6 and 30, give or take
