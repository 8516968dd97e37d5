"""Data that cannot earn the label which their form suggests."""

import numpy as np
import pytest

import zonoreach
from zonoreach import Limits, Query, Runs


@pytest.fixture
def learn_runs(tmp_path):
    def learn_runs(inputs, outputs, *overrides):
        runs = np.broadcast_to(np.arange(len(inputs))[:, None, None], inputs.shape)
        table = np.concatenate([runs, inputs, outputs], axis=-1).reshape(-1, 3)
        np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="run,u,y", comments="")
        columns = "data.run=run", "data.inputs=[u]", "data.outputs=[y]"
        data = zonoreach.datamodule(
            "data=log", f"data.path={tmp_path}/runs.csv", *columns, *overrides
        )
        trained = data.study.finish(None)
        return trained.saved, " ".join(trained.notes.warnings)

    return learn_runs


def covered(predictor, inputs, outputs):
    windows = Runs(inputs, outputs).windows(predictor.order + predictor.horizon)
    tube = predictor.transformer_tube(Query.measured(windows, predictor.order))
    return tube.sets.contains(windows.outputs[:, predictor.order :]).mean()


@pytest.mark.parametrize("score", ["scale", "inflation"])
def test_runs_that_age_are_approximate_and_sized_for_the_next(
    learn_runs, lagging, steps, score, rng
):
    noise = np.linspace(0.01, 0.035, 500)[:, None] * rng.normal(size=(500, 20))
    inputs, outputs = lagging(steps(rng, (500, 4)), noise)
    predictor, warnings = learn_runs(
        inputs[:400], outputs[:400], "order=1", f"calibration.score={score}"
    )
    assert predictor.evidence.claim.guarantee == "approximate" and "newest runs" in warnings
    assert 0.9 < covered(predictor, inputs[400:], outputs[400:]) < 0.995


def test_a_curved_plant_does_not_hide_that_its_runs_age(learn_runs, lagging, steps, rng):
    noise = np.geomspace(0.0005, 0.005, 200)[:, None] * rng.normal(size=(200, 16))
    squares, outputs = lagging(steps(rng, (200, 8), hold=2), noise)
    predictor, warnings = learn_runs(np.sqrt(squares), outputs, "order=2")
    assert predictor.evidence.claim.guarantee == "approximate" and "newest runs" in warnings


def test_steady_open_loop_runs_keep_their_proof_until_new_ones_age(learn_runs, lagging, steps, rng):
    predictor, warnings = learn_runs(
        *lagging(steps(rng, (300, 4)), 0.01 * rng.normal(size=(300, 20))), "order=1"
    )
    assert (predictor.evidence.claim.guarantee, warnings) == ("conformal", "")
    for growth, guarantee in ((1, "conformal"), (4, "approximate")):
        noise = np.linspace(0.01, 0.01 * growth, 150)[:, None] * rng.normal(size=(150, 6))
        later = Runs(*lagging(steps(rng, (150, 2)), noise))
        assert predictor.recalibrate(later, exchangeable=True).evidence.claim.guarantee == guarantee


@pytest.mark.parametrize("loop", ["auto", "closed"])
def test_runs_under_feedback_never_earn_a_proof(learn_runs, lagging, steps, loop, rng):
    setpoint = steps(rng, (200, 6))
    inputs, outputs = lagging(
        lambda y, row: 2 * (setpoint(y, row) - y), 0.02 * rng.normal(size=(200, 30))
    )
    predictor, warnings = learn_runs(inputs, outputs, "order=1", f"data.loop={loop}")
    tube = predictor.predict(outputs[0, :20], inputs[0, :20], inputs[0, 20:25])
    assert (
        tube.guarantee == "approximate" and "everything that the controller reacted to" in tube.note
    )
    assert "reacted to" in warnings
    again = predictor.recalibrate(Runs(inputs, outputs + 1e-6)[:, :6], exchangeable=True)
    assert again.evidence.claim.guarantee == "approximate"


def test_the_risk_of_a_log_is_no_smaller_than_that_of_its_rare_upsets(learn, lagging, steps, rng):
    """One row in 1,500 has an upset, so one plan in 300 meets one. This log has met none."""
    inputs, outputs = lagging(steps(rng, 300), 0.01 * rng.normal(size=1500))
    tube = learn(inputs, outputs, "order=2")[0].predict(outputs, inputs, np.full((5, 1), 0.5))
    verdict = tube.check(Limits.box([-1], [2]))
    assert verdict.risk_is_bound and 1 / 300 < verdict.risk < 0.02


@pytest.fixture(scope="module")
def regulated(lagging):
    """A tight loop with bounded noise and a little dither."""
    rng = np.random.default_rng(1)
    return lagging(
        lambda y, row: -8 * y + rng.uniform(-0.03, 0.03), rng.uniform(-0.02, 0.02, 1500), 0.9
    )


def test_feedback_cannot_hide_that_a_given_bound_is_false(learn, regulated):
    """Ten steps ahead the noise adds up to 6.5 times its bound of 0.02."""
    settings = "order=1", "horizon=10", "feedthrough=false"
    false, notes = learn(*regulated, *settings, "envelope.bound=0.025")
    assert "one-step model contradict" in false.envelope.status.objection
    assert any("envelope has no guarantee" in warning for warning in notes.warnings)
    assert not learn(*regulated, *settings, "envelope.bound=0.14")[0].envelope.status.objection


def test_every_score_is_widened_alike_for_feedback(learn, lagging, rng):
    inputs, outputs = lagging(
        lambda y, row: -8 * y + rng.uniform(-0.012, 0.012), 0.01 * rng.normal(size=500), 0.9
    )
    radii = []
    for score in ("scale", "inflation"):
        predictor, _ = learn(
            inputs,
            outputs,
            "order=1",
            "horizon=10",
            "feedthrough=false",
            f"calibration.score={score}",
        )
        radii.append(predictor.predict(outputs, inputs, np.zeros((10, 1))).sets.radius[-1, 0])
    assert predictor.evidence.domain.widening[-1] > 1.2
    assert radii[1] == pytest.approx(radii[0], rel=0.05)


def test_a_regime_that_is_covered_less_is_named(learn, lagging, rng):
    pump = np.where(rng.random(300) < 0.2, rng.uniform(70, 100, 300), 0).repeat(3)
    pump = np.tile(pump, 4)
    noise = rng.normal(size=len(pump))
    for scale, low in ((0.05 + 0.02 * pump, True), (0.5, False)):
        _, notes = learn(
            *lagging(lambda y, row: pump[row], scale * noise, 0.3),
            "order=1",
            "horizon=2",
            evaluated=True,
        )
        assert (
            any("covers only" in warning and "between 66" in warning for warning in notes.warnings)
            == low
        )
