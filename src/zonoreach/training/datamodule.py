"""The training samples as Lightning wants them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from zonoreach.surrogate.samples import Samples

Batch = tuple[Tensor, ...]  # prompt, queries, targets
Bundle = tuple[int, list[Batch]]  # the number of an optimiser step, and the batches from there on
_BUNDLE = 16  # Lightning's hooks take a sixth of the time if they run for every batch
_VALIDATION_TOKENS = 4096


class SampleData(pl.LightningDataModule):
    """Batches that depend on the seed and the epoch alone, so that a resumed run repeats them.

    An epoch is a fresh random choice of at most `epoch_samples`: its cost does not grow with a log.
    """

    def __init__(
        self, fitting: Samples, validation: Samples, batch_size: int, epoch_samples: int, seed: int
    ) -> None:
        super().__init__()
        self._fitting, self._validation, self._seed = fitting, validation, seed
        self._samples = min(epoch_samples, len(fitting))
        self.steps = max(round(self._samples / batch_size), 1)

    def epoch(self, number: int, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
        """One process's share of each batch."""
        rng = np.random.default_rng([self._seed, number])
        chosen = rng.choice(len(self._fitting), self._samples, replace=False)
        for batch in np.array_split(chosen, self.steps):
            yield _batch(self._fitting, np.resize(batch, max(len(batch), ranks))[rank::ranks])

    def train_dataloader(self) -> "_Epochs":
        return _Epochs(self)

    def val_dataloader(self) -> "_Batches":
        samples = self._validation
        size = max(_VALIDATION_TOKENS // (samples.prompt.shape[1] + samples.queries.shape[1]), 1)
        return _Batches([_batch(samples, slice(i, i + size)) for i in range(0, len(samples), size)])


class _Epochs:
    def __init__(self, data: SampleData) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(range(0, self._data.steps, _BUNDLE))

    def __iter__(self) -> Iterator[Bundle]:
        trainer, steps = self._data.trainer, self._data.steps
        assert trainer is not None
        epoch = trainer.current_epoch
        batches = self._data.epoch(epoch, trainer.global_rank, trainer.world_size)
        for first in range(0, steps, _BUNDLE):
            yield epoch * steps + first, list(islice(batches, _BUNDLE))


class _Batches:
    """Not a list, which Lightning would take for several loaders."""

    def __init__(self, batches: list[Batch]) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)


def _batch(samples: Samples, index: np.ndarray | slice) -> Batch:
    parts = (samples.prompt, samples.queries, samples.targets)
    return tuple(torch.from_numpy(part[index]) for part in parts)
