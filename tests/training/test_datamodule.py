from types import SimpleNamespace

import numpy as np
import pytest

from zonoreach.surrogate.samples import Samples
from zonoreach.training.datamodule import SampleData


@pytest.mark.parametrize("steps", [1, 16, 37])
def test_an_epochs_bundles_hold_each_sample_once_and_number_the_steps(steps):
    values = np.arange(2.0 * steps).reshape(-1, 1, 1)
    samples = Samples(values, values, values)
    data = SampleData(samples, samples, batch_size=2, epoch_samples=1000, seed=0)
    data.trainer = SimpleNamespace(current_epoch=3, global_rank=0, world_size=1)
    loader = data.train_dataloader()
    numbered = [pair for first, batches in loader for pair in enumerate(batches, first)]
    assert len(list(loader)) == len(loader)
    assert [step for step, _ in numbered] == list(range(3 * steps, 4 * steps))
    assert sorted(float(x) for _, batch in numbered for x in batch[2]) == values.ravel().tolist()
