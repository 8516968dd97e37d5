"""Simulated families of plants, and training on fresh ones."""

import numpy as np
import pytest
import torch

import zonoreach
from zonoreach import InputError
from zonoreach.cli import main
from zonoreach.data import Experiment, ProcessFamily
from zonoreach.data.families import LinearFamily
from zonoreach.data.plants import paper_plant
from zonoreach.sets import Zonotope

SMALL = ("experiment=smoke", "order=24", "horizon=3")


def test_a_process_has_its_gain_curve_dead_time_and_lag(rng):
    ranges = {"gain": 2, "lag": 5, "second_lag": 0, "dead_time": 3, "exponent": 2, "offset": 1}
    ranges |= {"load_noise": 1e-12, "sensor_noise": 1e-12}
    family = ProcessFamily(**{name: (value, value) for name, value in ranges.items()})
    outputs = family.simulate(np.zeros((1, 1)), np.full((1, 30, 1), 0.5), rng)[0, :, 0]
    assert outputs == pytest.approx(1 + 0.5 * (1 - np.exp(-(np.arange(30) - 3).clip(0) / 5)))
    with pytest.raises(InputError, match=r"plant\.gain must be a range"):
        ProcessFamily(gain=(2, 1))


def test_inputs_in_steps_change_every_six_rows(rng):
    levels = Zonotope.box([0.5], 0.4)
    inputs = Experiment(levels, levels, "steps").run(ProcessFamily(), 200, 100, rng).inputs
    assert (np.diff(inputs, axis=1) != 0).mean() == pytest.approx(1 / 6, rel=0.05)


def test_a_linear_family_draws_only_what_it_is_asked_to(rng):
    nominal = paper_plant(noise=0)
    initial, inputs = np.ones((4, 5)), np.full((4, 20, 1), 10.0)

    def outputs(sensor, dynamics):
        return LinearFamily(nominal, sensor, dynamics).simulate(initial, inputs, rng)

    expected = nominal.simulate(initial, inputs, rng)
    assert outputs(False, 0) == pytest.approx(expected)
    perturbed = outputs(False, 0.2)
    assert perturbed[:, 0] == pytest.approx(expected[:, 0]) and perturbed[:, -1].std(0).min() > 0.01
    assert outputs(True, 0)[:, 0].std(axis=0).min() > 0.1


def test_drawn_sensors_make_a_fleet_and_only_linear_plants_have_them():
    task = zonoreach.datamodule("plant.variation.sensor=true", *SMALL).study.task
    assert task.fleet is not None and task.split.test.query.is_measured
    with pytest.raises(InputError, match="need plant=paper or plant=lti"):
        zonoreach.datamodule("plant=duffing", "+plant.variation.dynamics=0.1", *SMALL)


def test_each_epoch_has_fresh_plants_that_a_resumed_run_would_draw_again():
    def first_batches(epochs):
        loader = zonoreach.datamodule("plant=process", *SMALL).train_dataloader()
        for epoch in epochs:
            loader.sampler.set_epoch(epoch)
            yield torch.cat([prompt for prompt, _, _ in loader]).sum(dim=(1, 2))

    (first, second), (again,) = first_batches([0, 1]), first_batches([1])
    assert len(first) == 512 and not torch.isin(first, second).any()
    assert torch.equal(second, again)


@pytest.mark.slow
def test_a_network_reads_the_whole_history_and_is_exported(tmp_path, monkeypatch):
    monkeypatch.setattr("zonoreach.models.fleet.model.FleetModel.price", -1.0)  # so that it stays
    assert main(["train", "plant=process", *SMALL, f"hydra.run.dir={tmp_path}"]) == 0
    predictor = zonoreach.load(tmp_path)
    model = predictor.model
    query = zonoreach.datamodule("plant=process", *SMALL).study.task.split.test.query[0]
    prompt, _ = model.uncorrected(query).tokens()
    assert prompt.shape == (12, 2 * 5)  # two rows a token: two signals, their changes, a residual
    assert model.corrects and model.network.name == "Transformer"
    assert zonoreach.export_onnx(predictor, tmp_path / "fleet.onnx").error < 1e-3
