"""A plant's or a log's data as a LightningDataModule."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, TensorDataset

from zonoreach.errors import InputError
from zonoreach.models.samples import Samples
from zonoreach.training.learners.outcomes import OutcomeLearner
from zonoreach.training.settings import Settings
from zonoreach.training.study import Study
from zonoreach.training.task import Task

_VALIDATION_TOKENS = 4096  # a batch; larger ones fall out of the processor's cache


class ReachData(pl.LightningDataModule):
    """Runs the set-based methods, tightens their sets, and serves (prompt, queries, targets).

    The samples are kept in the folder `cache`, which must serve one choice of settings only.
    """

    def __init__(self, task: Task, settings: Settings, cache: str | Path | None = None) -> None:
        super().__init__()
        self.study, self.settings, self.cache = Study(task, settings, cache), settings, cache
        self.prepare_data_per_node = False

    @property
    def sizes(self) -> dict[str, Any]:
        """What the samples fix of the network's architecture."""
        samples = self.study.learner.samples()[0]
        return {
            "prompt": list(samples.prompt.shape[1:]),
            "queries": list(samples.queries.shape[1:]),
            "outputs": samples.targets.shape[2],
        }

    def prepare_data(self) -> None:
        """One process fills the cache, and the others find it there."""
        self.study.learner.samples()

    def train_dataloader(self) -> DataLoader[Any]:
        dataset, chosen = _dataset(self.study.learner.samples()[0]), self.settings.trainer
        rank, ranks = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        drawing = chosen.batch_size, chosen.epoch_samples, self.settings.seed, rank, ranks
        learner = self.study.learner
        if isinstance(learner, OutcomeLearner) and self.study.task.split.fresh is not None:
            fresh = FreshSamples(learner, chosen.epoch_samples)
            return DataLoader(fresh, batch_size=None, sampler=EpochBatches(fresh, *drawing))
        batches = Batches(dataset, *drawing)
        return DataLoader(dataset, batch_size=None, sampler=batches)

    def val_dataloader(self) -> DataLoader[Any]:
        """Every process sees all of it."""
        samples = self.study.learner.samples()[1]
        size = max(_VALIDATION_TOKENS // (samples.prompt.shape[1] + samples.queries.shape[1]), 1)
        dataset = _dataset(samples)
        return DataLoader(dataset, batch_size=None, sampler=Batches(dataset, size, len(dataset)))

    def test_dataloader(self) -> DataLoader[Any]:
        """One batch: the numbers of the test examples. Sets are float64, and stay in NumPy."""
        dataset = TensorDataset(torch.arange(len(self.study.task.split.test)))
        batches = Batches(dataset, len(dataset), len(dataset))
        return DataLoader(dataset, batch_size=None, sampler=batches)


class FreshSamples(Dataset[tuple[Tensor, ...]]):
    """So many samples of newly simulated runs in each epoch. A key is (epoch, indices)."""

    def __init__(self, learner: OutcomeLearner, count: int) -> None:
        self._learner, self._count = learner, count
        self._epoch, self._samples = -1, TensorDataset()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, key: tuple[int, Tensor]) -> tuple[Tensor, ...]:
        epoch, indices = key
        if epoch != self._epoch:
            self._samples = _dataset(self._learner.fresh_samples(epoch, self._count))
            self._epoch = epoch
        return tuple(self._samples[indices])


class Batches(DistributedSampler[Any]):
    """One process's share of the indices of each batch, so that a batch is fetched at once.

    With a seed, an epoch is a fresh choice of at most `most` samples: its cost does not grow with
    a log. It depends on the seed and the epoch alone, so a resumed run repeats it.
    """

    def __init__(
        self,
        dataset: TensorDataset | FreshSamples,
        size: int,
        most: int,
        seed: int | None = None,
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        super().__init__(dataset, ranks, rank, shuffle=seed is not None, seed=seed or 0)
        self._count, self._drawn = len(dataset), min(most, len(dataset))
        if self._drawn < ranks:
            raise InputError(
                f"An epoch has {self._drawn} samples for {ranks} processes. Use fewer."
            )
        self._steps = min(max(round(self._drawn / size), 1), self._drawn // ranks)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        chosen = np.arange(self._drawn)
        if self.shuffle:
            rng = np.random.default_rng([self.seed, self.epoch])
            chosen = rng.choice(self._count, self._drawn, replace=False)
        for batch in torch.from_numpy(chosen).tensor_split(self._steps):
            yield batch[self.rank :: self.num_replicas]


class EpochBatches(Batches):
    """The same as keys of `FreshSamples`."""

    def __iter__(self) -> Iterator[Any]:
        return ((self.epoch, indices) for indices in super().__iter__())


def _dataset(samples: Samples) -> TensorDataset:
    return TensorDataset(*map(torch.from_numpy, (samples.prompt, samples.queries, samples.targets)))


def data_of(trainer: pl.Trainer) -> ReachData:
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, ReachData):
        raise InputError(
            "Give the Trainer a ReachData, as in trainer.fit(module, datamodule=data)."
        )
    return data
