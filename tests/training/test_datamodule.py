import pickle

import pytest
import torch
from torch.utils.data import TensorDataset

import zonoreach
from zonoreach.errors import InputError
from zonoreach.training.datamodule import Batches

DATASET = TensorDataset(torch.arange(100))


def epoch(number, **options):
    batches = Batches(DATASET, **{"size": 7, "most": 75, "seed": 0} | options)
    batches.set_epoch(number)
    drawn = [batch.tolist() for batch in batches]
    assert len(drawn) == len(batches)
    return drawn


def test_an_epoch_depends_on_the_seed_and_its_number_and_repeats_no_sample():
    assert epoch(3) == epoch(3)
    assert epoch(4) != epoch(3) != epoch(3, seed=1)
    assert len({index for batch in epoch(3) for index in batch}) == 75


def test_processes_divide_each_batch_without_padding():
    shares = [epoch(1, rank=rank, ranks=3) for rank in range(3)]
    for whole, *parts in zip(epoch(1), *shares, strict=True):
        assert sorted(index for part in parts for index in part) == sorted(whole)


def test_no_process_gets_an_empty_batch():
    assert all(epoch(0, size=4, most=7, rank=3, ranks=4))
    with pytest.raises(InputError, match="3 samples for 4 processes"):
        epoch(0, most=3, ranks=4)


@pytest.mark.parametrize("override", ["certificate=history", "objective=outcomes"])
def test_prepared_data_can_be_sent_to_the_other_processes(override):
    data = zonoreach.datamodule("experiment=smoke", "horizon=2", override)
    data.prepare_data()
    assert pickle.loads(pickle.dumps(data)).sizes == data.sizes
