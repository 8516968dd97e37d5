from dataclasses import replace

import numpy as np
import pytest

from zonoreach import PID, InputError, OnOff, Requirements, tune
from zonoreach.predictor.tuning.copies import redrawn

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PI = PID(setpoint=0.3, bounds=(-1, 1), start=0, input=0)


def within(band, first=20, **more):
    limits = [{"signal": "y", "max": 0.3 + band}, {"signal": "y", "min": 0.3 - band, "from": first}]
    return Requirements(steps=60, forecast={"u_2": 0}, limits=limits, max_sensitivity=1.6, **more)


@pytest.mark.parametrize("plant", ["room", "fridge"])
def test_a_tuning_that_passes_holds_on_the_true_plant(request, plant):
    rig = request.getfixturevalue(plant)
    wanted = within(0.06, scenarios=[{"load": {"u_1": {35: 0.1}}}])
    tuning = tune(rig.predictor, *rig.history, PI, wanted)
    assert tuning and not tuning.advice and tuning.controller.kp * rig.gain > 0
    outputs, _ = rig.run(tuning.controller, np.zeros((60, 500)), np.repeat([0, 0.1], [34, 26]))
    assert ((outputs.max(axis=0) <= 0.36) & (outputs[19:].min(axis=0) >= 0.24)).mean() > 0.95
    again = wanted.check(rig.predictor, *rig.history, controller=tuning.controller)
    assert again.findings == tuning.review.findings


def test_the_search_runs_other_copies_of_the_same_spread(room):
    pid = replace(PI, kp=1, ti=6)
    own, other = (
        predictor.loop(*room.history, pid, 60, {"u_2": 0}, None)
        for predictor in (room.predictor, redrawn(room.predictor))
    )
    first, second = (loop.simulations[0].copies[:, 0].reshape(60, -1).T for loop in (own, other))
    assert np.abs(first[:, None] - second).max(axis=-1).min() > 1e-4
    assert other.tube.sets.radius.mean() == pytest.approx(own.tube.sets.radius.mean(), rel=0.05)


def test_gains_keep_their_form_and_a_derivative_is_tuned_if_given(room):
    guess = replace(PI, kp=0.2, ki=0.001, td=2, tf=10, period=10)
    found = tune(room.predictor, *room.history, guess, within(0.04, first=12))
    assert found and found.controller.ti is None and found.controller.td != 2
    assert (found.controller.tf, found.controller.kd) == (10, 0)


def test_a_failure_says_whether_more_data_would_help(fridge):
    """The second band is about as wide as the noise, and leaves no room for a short log's doubt."""
    for band, words in ((0.008, "probably not help"), (0.0148, "would probably help")):
        tuning = tune(fridge.predictor, *fridge.history, PI, within(band, first=30))
        assert not tuning and words in tuning.advice


def test_a_setpoint_outside_the_log_asks_for_data_there(room):
    limits = [{"signal": "y", "min": 2, "from": 30}]
    wanted = Requirements(steps=40, forecast={"u_2": 0}, limits=limits)
    tuning = tune(room.predictor, *room.history, replace(PI, setpoint=3, bounds=None), wanted)
    assert not tuning and "cannot vouch" in tuning.advice and "outside" in tuning.advice


def test_only_a_pid_is_tuned(room):
    with pytest.raises(InputError, match="no PID"):
        tune(room.predictor, *room.history, OnOff(0.3, input=0), within(0.1))
