from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linprog

from zonoreach import Query, Runs, Zonotope
from zonoreach.data.runs import Windows
from zonoreach.models.protocols import Enclosure
from zonoreach.reach.model_envelope import ModelEnvelope


@dataclass
class Echo:
    """It predicts that each output is the sine of the input of its row."""

    n_y: int = 1

    def sets(self, query, feedback=None):
        return Zonotope.point(np.sin(query.plan.center).repeat(self.n_y, axis=-1))


def runs(count, rng, noise=0.1, gain=1.0):
    inputs = rng.uniform(-1.5, 1.5, (count, 3, 1))
    return Runs(inputs, gain * np.sin(inputs) + noise * rng.uniform(-1, 1, inputs.shape))


def tube_of(envelope, model, windows):
    query = Query.measured(windows, 1)
    return envelope.tube(query, Enclosure.of(model.sets(query)))


@pytest.mark.parametrize("gain", [1.0, 1.2])
@pytest.mark.parametrize("prediction", [-5.0, -0.9, 0.0, 0.3, 2.0])
def test_the_closed_form_holds_the_linear_programs_answer_and_little_more(prediction, gain, rng):
    data = runs(300, rng, gain=gain)
    envelope = ModelEnvelope.fit(Echo(), Windows.of(data), 1, margin=1.5)
    bound, outcomes = envelope.bound[0, 0], data.outputs[:, 1, 0]
    rows = np.column_stack([np.sin(data.inputs[:, 1, 0]), np.ones(300)])
    system = {"A_ub": np.vstack([rows, -rows]), "b_ub": np.append(outcomes, -outcomes) + bound}
    low, high = (
        sign * linprog([sign * prediction, sign], **system, bounds=[(0, 2), (None, None)]).fun
        for sign in (1, -1)
    )
    sets = envelope.closed_form(None, Enclosure.of(Zonotope.point(np.full((2, 1), prediction))))
    assert sets.lower[0, 0] <= low - bound + 1e-9 and high + bound - 1e-9 <= sets.upper[0, 0]
    assert 2 * sets.radius[0, 0] < 1.05 * (high - low + 2 * bound)


def test_it_holds_every_run_within_the_bound_at_about_twice_the_noise(rng):
    envelope = ModelEnvelope.fit(Echo(), Windows.of(runs(500, rng)), 1, margin=1.5)
    later = runs(5000, rng, noise=0.149)
    tube = tube_of(envelope, Echo(), later)
    assert tube.guarantee == "deterministic" and tube.sets.contains(later.outputs[:, 1:]).all()
    assert np.median(tube.sets.radius) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(("noise", "refuted"), [(0.14, False), (0.17, True), (0.3, True)])
def test_later_data_refute_the_bound_exactly_if_no_line_meets_it(noise, refuted, rng):
    envelope = ModelEnvelope.fit(Echo(), Windows.of(runs(500, rng)), 1, margin=1.5)
    tried = envelope.tried(Windows.of(runs(500, rng, noise)), Echo())
    assert bool(tried.status.objection) == refuted


def test_a_prediction_that_is_no_number_refutes_the_bound(rng):
    class Lost:
        def sets(self, query, feedback=None):
            return SimpleNamespace(center=np.full(query.plan.center.shape, np.nan))

    envelope = ModelEnvelope.fit(Echo(), Windows.of(runs(500, rng)), 1, margin=1.5)
    assert envelope.tried(Windows.of(runs(10, rng)), Lost()).status.objection


@pytest.mark.parametrize("window", [0, 1, 4997, 4998])
def test_every_window_counts_whether_it_is_sampled_or_not(window, rng):
    data = runs(5000, rng)
    data.outputs[window, 1] += 5
    assert ModelEnvelope.fit(Echo(), Windows.of(data), 1, margin=1.5).bound[0, 0] > 7


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("window", [1, 2, 4999])
def test_a_fit_to_a_prediction_that_is_not_finite_has_no_guarantee(window, value, rng):
    class Lost:
        def sets(self, query, feedback=None):
            return SimpleNamespace(center=np.where(query.plan.center == 9, value, 0.0))

    data = runs(5000, rng)
    data.inputs[window] = 9
    assert ModelEnvelope.fit(Lost(), Windows.of(data), 1, margin=1.5).status.objection


def test_the_last_rows_of_a_log_count_too(rng):
    log = runs(1, rng)[0][np.zeros(200, dtype=int)]
    log.outputs[-1] += 5
    envelope = ModelEnvelope.fit(Echo(), Windows([log], 3), 1, margin=1.5)
    assert (envelope.bound > 7).all()


@pytest.mark.parametrize("n_y", [2, 3])
def test_a_slanted_envelope_holds_outputs_that_move_together_in_less_room(n_y, rng):
    def twins(count):
        one = runs(count, rng)
        return Runs(one.inputs, one.outputs + 0.005 * rng.uniform(-1, 1, (count, 3, n_y)))

    data, later, model = Windows.of(twins(500)), twins(500), Echo(n_y)
    boxed, slanted = (
        tube_of(ModelEnvelope.fit(model, data, 1, 1.5, slant), model, later).sets
        for slant in (False, True)
    )
    assert slanted.contains(later.outputs[:, 1:]).all()
    assert slanted[0].volume().max() < 0.3 * boxed[0].volume().min()
