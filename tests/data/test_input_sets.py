"""An input set that differs from step to step."""

import numpy as np
import pytest

import zonoreach
from zonoreach.errors import InputError

STEPS = (
    "experiment=smoke order=2 horizon=3 objective=outcomes "
    "plant.input_set.center=[[10],[10],[4],[0]] plant.input_set.radius=[[0.25],[1],[0.5]]"
)
CENTERS, RADII = np.array([10, 10, 4, 0, 0]), np.array([0.25, 1, 0.5, 0.5, 0.5])


@pytest.fixture(scope="module")
def study():
    return zonoreach.datamodule(*STEPS.split()).study


def test_runs_and_queries_follow_each_steps_set(study):
    split = study.task.split
    factors = (split.recordings.test.inputs[..., 0] - CENTERS) / RADII
    assert np.abs(factors).max(axis=0) == pytest.approx(0.99, abs=0.01)
    query = split.test.query
    assert [*query.inputs.center[:, 0], *query.plan.center[:, 0]] == CENTERS.tolist()
    assert [*query.inputs.radius[:, 0], *query.plan.radius[:, 0]] == RADII.tolist()


def test_a_varied_experiment_moves_and_scales_all_steps_alike(study):
    plan = study.task.split.fitting.examples.query.plan
    for change in (
        (plan.center[..., 0] - CENTERS[2:]) / RADII[2:],
        plan.radius[..., 0] / RADII[2:],
    ):
        assert np.ptp(change, axis=1).max() < 1e-12 < change[:, 0].std()


def test_exact_sets_and_envelope_hold_every_run_and_the_tube_its_share(study):
    methods = study.evaluate(study.finish(None)).metrics["methods"]
    assert methods["exact"]["joint_coverage"] == methods["envelope"]["joint_coverage"] == 1
    assert (methods["exact"]["width"] < 2 * methods["monte_carlo"]["width"]).all()
    assert methods["transformer"]["coverage"].mean() == pytest.approx(0.95, abs=0.03)


def test_measured_queries_follow_them_too():
    split = zonoreach.datamodule(*STEPS.split(), "query=measured").study.task.split
    nominal = split.fitting.examples.query.plan.center[::2, :, 0]
    assert (np.abs(nominal - CENTERS[2:]) <= RADII[2:]).all()


def test_a_plan_within_another_steps_set_is_refused():
    study = zonoreach.datamodule(*STEPS.split(), "query=measured").study
    predictor = study.finish(None).saved
    query = study.task.split.calibration.query[0]
    assert predictor.predict(query.outputs, query.inputs, query.plan).guarantee == "conformal"
    tube = predictor.predict(query.outputs, query.inputs, [[4.7], [0], [0]])
    assert tube.guarantee == "none" and "reaches 4.7" in tube.note


def test_a_held_input_is_refused():
    with pytest.raises(InputError, match="input_draw=fresh"):
        zonoreach.datamodule(*STEPS.split(), "data.input_draw=held")


def test_rows_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="one number for each input"):
        zonoreach.datamodule("plant.input_set.center=[[1],[1,2]]")


def test_a_context_from_other_runs_is_told_how_to_be_answered(study):
    predictor = study.finish(None).saved
    split = study.task.split
    other = zonoreach.Query.ensemble(split.recordings.fitting, zonoreach.Zonotope.point([0]), 2, 3)
    tube = predictor.predict(other.outputs, split.test.query.inputs, split.test.query.plan)
    assert tube.guarantee == "none" and "data.calibrate_on=family" in tube.note
