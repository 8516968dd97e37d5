"""Learning from labels: without a linear centre, and through the rollout."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import zonoreach
from zonoreach.errors import InputError
from zonoreach.models.labels import Labels
from zonoreach.training.sequences import rolled_out

SMALL = "experiment=smoke data.training_queries=40 data.unseen_experiments=0"


def test_sequences_number_usable_labels_of_one_query_in_a_row(family):
    query = family[1][:2]  # of order 5 and horizon 3
    collapsed = np.array([[False, False, True], [False, False, False]])
    labels = Labels(query, query.outputs[:, :3], collapsed, np.zeros_like(collapsed))
    # Step by step, the first query's labels are numbers 0 and 2, and the second's 1, 3 and 4.
    assert labels.sequences(2).tolist() == [[0, 2], [1, 3], [3, 4]]
    assert labels.sequences(3).tolist() == [[1, 3, 4]]


@pytest.mark.parametrize("residual", ["true", "false"])
def test_the_loss_sees_the_sets_of_a_real_rollout(residual):
    overrides = (
        f"horizon=7 objective.rollout=7 objective.generators=2 objective.residual={residual}"
    )
    data = zonoreach.datamodule(*SMALL.split(), *overrides.split())
    learner = data.study.learner
    labels = learner.labelling.tightening.labels(data.study.task.split.validation)
    assert labels.usable.all()
    weights = 0.1 * torch.randn(15 * data.sizes["prompt"][1], 6, generator=torch.manual_seed(0))

    def network(prompt, queries):
        """Any function of the tokens will do, if its boxes need no reordering."""
        answer = (prompt.flatten(1) @ weights).tanh().view(-1, 3, 2)
        return torch.cat([answer[:, :1], 2 + answer[:, 1:]], dim=1)

    def in_numpy(prompt, queries):
        return network(torch.tensor(prompt).float(), None).double().numpy()

    model = replace(data.rollout_model, network=in_numpy)
    (batch,) = data.val_dataloader()
    errors = rolled_out(network, model, *batch) - batch[2]
    real = (model.sets(labels.query).center - labels.sets.center) / model.size
    assert np.abs(real).max() > 0.5
    np.testing.assert_allclose(errors[:, :, 0], real, atol=1e-3)


def test_without_a_linear_centre_a_silent_network_gives_one_centre():
    data = zonoreach.datamodule(*SMALL.split(), "objective.residual=false")
    silent = replace(data.rollout_model, network=lambda p, queries: 0 * queries[..., :2])
    centers = silent.sets(data.study.task.split.validation.examples.query).center
    assert np.ptp(centers, axis=(0, 1)).max() == 0
    assert data.study.learner.samples()[0].targets[:, 0].std(axis=0) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["objective.residual=false", "objective.rollout=3"])
def test_each_learns_and_is_covered(train, setting):
    metrics, folder = train(f"{setting} trainer.max_epochs=6 trainer.batch_size=32")
    entry = metrics["methods"]["transformer"]
    losses = metrics["history"]["validation_loss"]
    assert losses[-1] < 0.7 * losses[0]
    assert np.mean(entry["coverage"]) == pytest.approx(0.95, abs=0.03)
    predictor = zonoreach.load(folder)
    tube = predictor.transformer_tube(predictor.evidence.query)
    np.testing.assert_allclose(2 * tube.sets.radius, entry["width_per_output"])


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("objective.rollout=6", "must not exceed the horizon"),
        ("objective=outcomes objective.residual=false", "no effect with objective=outcomes"),
    ],
)
def test_settings_without_sense_are_refused(overrides, cause):
    with pytest.raises(InputError, match=cause):
        zonoreach.datamodule(*overrides.split())
