import json
import sys

import numpy as np
import pytest
import torch
from scipy.stats import betabinom

import zonoreach
from zonoreach.sets import Zonotope
from zonoreach.training import EarlyStopping

pytestmark = pytest.mark.slow

GUARANTEES = {
    "monte_carlo": "none",
    "exact": "deterministic",
    "matrix_zonotope": "deterministic",
    "tightened": "none",
    "ho_kalman": "none",
    "envelope": "deterministic",
    "linear": "conformal",
    "transformer_raw": "none",
    "transformer": "conformal",
}


def claims(metrics):
    return {name: entry["guarantee"] for name, entry in metrics["methods"].items()}


def near_nominal(coverage):
    """Whether calibration on 300 runs explains these shares of 1,000 test runs.

    Four standard errors above 95% lie past 100%, so the upper end comes from the exact law: with
    the 286th score as the threshold, the chance of a miss is Beta(15, 286).
    """
    lowest = 0.95 - 4 * np.sqrt(0.05 * 0.95 * (1 / 300 + 1 / 1000))
    highest = 1 - betabinom(1000, 15, 286).ppf(1e-4) / 1000
    return lowest < min(coverage) and max(coverage) <= highest


def test_coverage_can_be_too_high_as_well_as_too_low():
    assert near_nominal([0.93, 0.97])
    assert not near_nominal([0.95, 0.99]) and not near_nominal([0.95, 0.89])


def test_a_run_leaves_every_method_with_its_guarantee(smoke):
    metrics, folder = smoke
    assert claims(metrics) == GUARANTEES
    assert metrics["steps"] == [5, 6, 7, 8, 9]
    methods = metrics["methods"]
    assert methods["exact"]["width"] == pytest.approx([0.451, 0.451, 0.443, 0.434, 0.454], abs=6e-4)
    assert methods["envelope"]["joint_coverage"] == methods["exact"]["joint_coverage"] == 1
    assert near_nominal(methods["transformer"]["coverage"])
    assert (np.array(methods["transformer"]["width"][1:4]) < [0.34, 0.344, 0.364]).all()
    assert "data:image/png" in (folder / "report.html").read_text()


def test_the_saved_tubes_and_predictor_are_those_that_were_evaluated(smoke):
    metrics, folder = smoke
    tubes = {k: Zonotope(**v) for k, v in json.loads((folder / "tubes.json").read_text()).items()}
    for name, entry in metrics["methods"].items():
        assert 2 * tubes[name].radius == pytest.approx(np.array(entry["width_per_output"]))
    predictor = zonoreach.load(folder / "predictor")
    tube = predictor(predictor.evidence.query)
    assert tube.guarantee == "conformal"
    assert tube.upper == pytest.approx(tubes["transformer"].upper)
    assert tube.envelope.upper == pytest.approx(tubes["envelope"].upper)


def test_the_seed_decides_the_metrics(smoke, train):
    assert train()[0] == smoke[0]
    assert (
        train("seed=1")[0]["methods"]["linear"]["width"] != smoke[0]["methods"]["linear"]["width"]
    )


def test_test_and_calibration_data_reach_no_fit(smoke, train):
    metrics, _ = train("data.test_runs=500")
    for name in ("linear", "transformer", "envelope", "matrix_zonotope"):
        assert metrics["methods"][name]["width"] == smoke[0]["methods"][name]["width"]
    metrics, _ = train("data.calibration_runs=200")
    assert metrics["methods"]["linear"]["width"] != smoke[0]["methods"]["linear"]["width"]
    for key in ("history", "validation", "choices"):
        assert metrics[key] == smoke[0][key]
    assert metrics["methods"]["transformer_raw"] == smoke[0]["methods"]["transformer_raw"]


def test_training_stops_early_and_keeps_the_best_weights(train):
    metrics, folder = train(
        "objective=outcomes trainer.max_epochs=50 trainer.patience=3 optimizer.lr=0.05"
    )
    history = metrics["history"]
    assert history["best_epoch"] == np.argmin(history["validation_loss"]) + 1
    assert history["best_epoch"] < history["epoch"][-1] < 50
    best, last = (torch.load(folder / "checkpoints" / f"{name}.ckpt") for name in ("best", "last"))
    graph = zonoreach.load(folder).model.network.graph.tobytes()
    assert best["epoch"] + 1 == history["best_epoch"]
    assert best["state_dict"]["network.head"].numpy().tobytes() in graph
    assert last["state_dict"]["network.head"].numpy().tobytes() not in graph


@pytest.mark.parametrize("certificate", ["history", "envelope", "oracle", "none"])
@pytest.mark.parametrize("query", ["ensemble", "measured"])
def test_every_certificate_ends_in_nominal_coverage(train, certificate, query):
    metrics, _ = train(f"certificate={certificate} query={query} horizon=2 trainer.max_epochs=1")
    assert any(certificate in choice["chosen"] for choice in metrics["choices"])
    assert near_nominal(metrics["methods"]["transformer"]["coverage"])


def test_the_papers_settings_are_used_and_its_bound_is_contradicted(train):
    short = "model=tiny data.training_queries=40 trainer.max_epochs=1 data.fit_runs=300"
    metrics, folder = train(short, "experiment=paper")
    assert metrics["methods"]["matrix_zonotope"]["guarantee"] == "none"
    assert "contradict" in metrics["warnings"][0]
    assert "start inside" in metrics["methods"]["transformer"]["note"]
    assert 900 < metrics["methods"]["transformer"]["tested"] < 1000
    predictor = zonoreach.load(folder)
    checkpoint = torch.load(folder / "checkpoints" / "best.ckpt")
    assert checkpoint["hyper_parameters"]["sizes"]["prompt"] == [45, 3]
    assert 180 < len(predictor.evidence.calibration.scores) <= 200


def test_joint_and_pac_calibration(smoke, train):
    joint, pac = (
        train(f"calibration={mode}")[0]["methods"]["transformer"] for mode in ("joint", "pac")
    )
    assert near_nominal([joint["joint_coverage"]])
    assert pac["guarantee"] == "pac"
    assert (np.array(pac["width"]) > smoke[0]["methods"]["transformer"]["width"]).all()


def test_the_network_beats_least_squares_on_a_nonlinear_plant(train):
    longer = "data.training_queries=2000 trainer.epoch_samples=2000 trainer.max_epochs=15"
    metrics, _ = train(f"plant=duffing query=measured {longer}")
    linear, own = metrics["methods"]["linear"], metrics["methods"]["transformer"]
    assert np.mean(own["width"]) < 0.7 * np.mean(linear["width"])
    assert near_nominal(own["coverage"])
    unclaimed = {"matrix_zonotope": "none", "envelope": "none"}
    assert claims(metrics) == {
        k: v for k, v in (GUARANTEES | unclaimed).items() if k not in ("exact", "tightened")
    } | {"nonlinear_terms": "conformal"}


def test_a_guarantee_over_the_family_serves_new_experiments(smoke, train, plant, experiment, rng):
    metrics, folder = train("data.calibrate_on=family data.unseen_experiments=30")
    assert near_nominal(metrics["generalisation"]["methods"]["transformer"]["coverage"])
    new = experiment.varied(zonoreach.data.Variation(0.5, (0.8, 0.8)), 1, rng)[0]
    query = zonoreach.Query.ensemble(new.run(plant, 100, 5, rng), new.input_set, 5, 5)
    assert zonoreach.load(folder)(query).guarantee == "conformal"
    assert zonoreach.load(smoke[1])(query).guarantee == "none"


def test_a_plant_without_inputs_and_a_sensor_with_four_outputs(train):
    plant = "plant=lti plant.A=[[0.9,0.2],[-0.2,0.9]] plant.initial_set.center=[1,0]"
    metrics, _ = train(f"{plant} sensor=random sensor.outputs=4 horizon=2")
    assert claims(metrics) == GUARANTEES
    assert np.shape(metrics["methods"]["transformer"]["width_per_output"]) == (2, 4)


def test_noise_free_data_skip_algorithm_1_with_the_cause(train):
    metrics, _ = train("sensor.noise=0 plant.process_noise=null")
    assert "noise-free" in metrics["skipped"]["matrix_zonotope"]
    assert {"objective": "outcomes"}.items() <= {
        c["what"]: c["chosen"] for c in metrics["choices"]
    }.items()
    assert metrics["methods"]["envelope"]["joint_coverage"] == 1


def test_a_false_bound_loses_its_guarantee_in_the_table_and_the_predictor(train):
    metrics, folder = train("envelope.bound=0.001 envelope.lag=1")
    assert metrics["methods"]["envelope"]["guarantee"] == "none"
    predictor = zonoreach.load(folder)
    assert predictor(predictor.evidence.query).envelope.guarantee == "none"


def test_a_simulator_in_the_current_folder(train, tmp_path, monkeypatch):
    (tmp_path / "own_rig.py").write_text(
        "class Rig:\n"
        "    def __init__(self, gain):\n"
        "        self.gain = gain\n"
        "    def simulate(self, initial, inputs, rng):\n"
        "        return self.gain * inputs**2 + rng.uniform(-0.1, 0.1, inputs.shape)\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    sets = "plant.initial_set.center=[0] plant.input_set.center=[0]"
    metrics, _ = train(f"plant=custom plant._target_=own_rig.Rig +plant.gain=100 {sets}")
    assert metrics["methods"]["monte_carlo"]["width"] == pytest.approx([100] * 5, abs=1)
    assert metrics["methods"]["envelope"]["guarantee"] == "none"


def test_a_logs_network_is_on_trial_unless_a_patience_is_asked_for(train, simulate, rng, tmp_path):
    log = simulate(lambda y, u: 0.9 * y + 0.1 * u, lambda *_: rng.uniform(-1, 1), 800, 0.01)
    np.savez(tmp_path / "log.npz", u=log[0], y=log[1])
    data = f"data=log data.path={tmp_path / 'log.npz'} data.inputs=u data.outputs=y model=tiny"
    epochs = [
        len(train(asked, f"{data} trainer.max_epochs=6")[0]["history"]["epoch"])
        for asked in ("", "trainer.patience=10")
    ]
    assert epochs == [2, 6]


def test_on_a_nonlinear_log_a_network_may_start_slowly(train, simulate, rng, tmp_path):
    log = simulate(lambda y, u: 0.5 * y + u**2, lambda *_: rng.uniform(-1, 1), 1500, 0.01)
    np.savez(tmp_path / "log.npz", u=log[0], y=log[1])
    data = f"data=log data.path={tmp_path / 'log.npz'} data.inputs=u data.outputs=y model=tiny"
    assert len(train("", f"{data} trainer.max_epochs=10")[0]["history"]["epoch"]) == 10


def test_large_sets_get_fewer_labels_unless_their_number_is_given():
    def labels(*more):
        quick = ("data.context_runs=30", "algorithm1.samples=200", "objective.generators=50")
        return len(zonoreach.datamodule(*quick, *more).study.learner.samples()[0])

    assert labels() <= 1000
    assert labels("data.training_queries=400") > 1900


def test_a_run_that_resumes_keeps_its_order(simulate, rng, tmp_path, monkeypatch):
    inputs, outputs = simulate(lambda y, u: 0.9 * y + u, lambda y, _: rng.normal() - y, 800, 0.1)
    chosen = {"experiment": "smoke", "horizon": 2, "order": "auto", "folder": tmp_path}
    with monkeypatch.context() as patch:  # as a release that did not look for feedback
        patch.setattr("zonoreach.training.structure.loop_shown", lambda *_: "open")
        begun = zonoreach.fit(outputs, inputs, **chosen).order
    (tmp_path / "metrics.json").unlink()
    with pytest.warns(UserWarning, match=f"keeps the order {begun} .* would take 20"):
        assert zonoreach.fit(outputs, inputs, **chosen).order == begun


def test_a_network_that_has_gained_a_tenth_has_passed_its_trial():
    stopping = EarlyStopping("log_val_loss", patience=15)
    stopping.patience, patiences = 5, []
    for best in (np.inf, -1.0, -1.05, -1.11):
        stopping.best_score = torch.tensor(best)
        stopping.on_train_epoch_start(None, None)
        patiences.append(stopping.patience)
    assert patiences == [5, 5, 5, 15]
