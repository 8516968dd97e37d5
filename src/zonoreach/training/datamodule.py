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
from zonoreach.models.rollout import RolloutModel
from zonoreach.models.samples import Samples
from zonoreach.training.learners.labels import LabelLearner
from zonoreach.training.learners.outcomes import OutcomeLearner
from zonoreach.training.sequences import Sequences
from zonoreach.training.settings import Settings
from zonoreach.training.study import Study
from zonoreach.training.task import Task

_VALIDATION_TOKENS = 4096  # a batch; larger ones fall out of the processor's cache


class ReachData(pl.LightningDataModule):
    """Makes a run's samples, and serves them as batches of (prompt, queries, targets).

    Get one from `zonoreach.datamodule`. With `objective.rollout`, each tensor of a batch has a
    second axis for the steps of a sequence.

    Parameters
    ----------
    task, settings
        The data, and the checked settings of the run.
    cache : path, optional
        A folder that keeps the samples. It must serve one choice of settings only.
    config : dict, optional
        The settings as plain values, with the plant's.

    Attributes
    ----------
    hparams
        `batch_size`, which `Tuner.scale_batch_size` sets, and `config`. Checkpoints hold both.

    Examples
    --------
    >>> import zonoreach
    >>> data = zonoreach.datamodule("experiment=smoke")
    >>> prompt, queries, targets = next(iter(data.train_dataloader()))
    >>> tuple(targets.shape)
    (128, 5, 2)
    """

    def __init__(
        self,
        task: Task,
        settings: Settings,
        cache: str | Path | None = None,
        config: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.study = Study(task, settings, cache)
        self.settings = settings
        self.cache = cache
        self.prepare_data_per_node = False
        config = config or settings.model_dump(mode="json", by_alias=True)
        hyperparameters = {"batch_size": settings.trainer.batch_size, "config": config}
        self.save_hyperparameters(hyperparameters, logger=False)

    @property
    def rollout_model(self) -> RolloutModel:
        """The model that has made the tokens of labels."""
        assert isinstance(self.study.learner, LabelLearner)
        model: RolloutModel = self.study.learner.prepared.untrained
        return model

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
        """Fill the cache in one process, so that the others find the samples there."""
        self.study.learner.samples()

    def train_dataloader(self) -> DataLoader[Any]:
        """Serve this process's share of an epoch's samples."""
        learner = self.study.learner
        epoch_samples = self.settings.trainer.epoch_samples
        rank = self.trainer.global_rank if self.trainer else 0
        ranks = self.trainer.world_size if self.trainer else 1
        batching = (self.hparams["batch_size"], epoch_samples, self.settings.seed, rank, ranks)
        if isinstance(learner, OutcomeLearner) and self.study.task.split.fresh is not None:
            fresh = FreshSamples(learner, epoch_samples)
            return DataLoader(fresh, batch_size=None, sampler=EpochBatches(fresh, *batching))
        dataset = _dataset(learner.samples()[0])
        return DataLoader(dataset, batch_size=None, sampler=Batches(dataset, *batching))

    def val_dataloader(self) -> DataLoader[Any]:
        """Serve all validation samples to every process."""
        samples = self.study.learner.samples()[1]
        tokens = samples.prompt.shape[1] + samples.queries.shape[1]
        size = max(_VALIDATION_TOKENS // tokens, 1)
        dataset = _dataset(samples)
        return DataLoader(dataset, batch_size=None, sampler=Batches(dataset, size, len(dataset)))

    def test_dataloader(self) -> DataLoader[Any]:
        """Serve the numbers of the test examples as one batch. Their sets stay in NumPy."""
        dataset = TensorDataset(torch.arange(len(self.study.task.split.test)))
        batches = Batches(dataset, len(dataset), len(dataset))
        return DataLoader(dataset, batch_size=None, sampler=batches)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Serve the numbers of the test queries as one batch."""
        return self.test_dataloader()


class FreshSamples(Dataset[tuple[Tensor, ...]]):
    """`count` samples of newly simulated runs in each epoch. A key is (epoch, indices)."""

    def __init__(self, learner: OutcomeLearner, count: int) -> None:
        self._learner = learner
        self._count = count
        self._epoch = -1
        self._samples = TensorDataset()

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
        self._count = len(dataset)
        self._drawn = min(most, len(dataset))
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
    """Batches as keys of `FreshSamples`, each with its epoch."""

    def __iter__(self) -> Iterator[Any]:
        return ((self.epoch, indices) for indices in super().__iter__())


def _dataset(samples: Samples) -> TensorDataset:
    parts = (samples.prompt, samples.queries, samples.targets)
    dataset = TensorDataset(*map(torch.from_numpy, parts))
    return dataset if samples.sequences is None else Sequences(dataset, samples.sequences)


def data_of(trainer: pl.Trainer) -> ReachData:
    """Return the Trainer's DataModule, which must be a ReachData."""
    data = getattr(trainer, "datamodule", None)
    if not isinstance(data, ReachData):
        raise InputError(
            "Give the Trainer a ReachData, as in trainer.fit(module, datamodule=data)."
        )
    return data
