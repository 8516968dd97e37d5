"""The network, its loss and its optimiser as a LightningModule."""

import math
from collections.abc import Callable

import pytorch_lightning as pl
import torch
from torch import Tensor

from zonoreach.surrogate.network import Architecture, Network
from zonoreach.training.datamodule import Batch, Bundle

_WARM_UP = 0.03  # of all steps


class SurrogateModule(pl.LightningModule):
    def __init__(
        self,
        shape: Architecture,
        loss: Callable[[Tensor, Tensor], Tensor],
        learning_rate: float,
        weight_decay: float,
        total_steps: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = Network(shape)
        self._loss, self._total_steps = loss, total_steps
        self._learning_rate, self._weight_decay = learning_rate, weight_decay
        self._seen: dict[str, list[tuple[Tensor, int]]] = {"train": [], "validation": []}

    def training_step(self, bundle: Bundle, index: int) -> None:
        (optimizer,), parameters = self.trainer.optimizers, list(self.parameters())
        first, batches = bundle
        for step, batch in enumerate(batches, first):
            for group in optimizer.param_groups:
                group["lr"] = self._rate(step)
            optimizer.zero_grad()
            self.manual_backward(self._step(batch, "train"))
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step()

    def validation_step(self, batch: Batch, index: int) -> None:
        self._step(batch, "validation")

    def take_losses(self) -> dict[str, float]:
        """The mean losses since the last call."""
        means = {
            f"{stage}_loss": float(sum(loss * n for loss, n in seen) / sum(n for _, n in seen))
            for stage, seen in self._seen.items()
        }
        self._seen = {stage: [] for stage in self._seen}
        return means

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.parameters(),
            self._learning_rate,
            betas=(0.9, 0.99),
            weight_decay=self._weight_decay,
            fused=True,
        )

    def _rate(self, step: int) -> float:
        """A warm-up, then a cosine. It depends on the step alone, so it has no state to restore."""
        done = (step + 0.5) / self._total_steps
        share = min(done / _WARM_UP, 1.0) * (1 + math.cos(math.pi * done)) / 2
        return share * self._learning_rate

    def _step(self, batch: Batch, stage: str) -> Tensor:
        prompt, queries, targets = batch
        loss = self._loss(self.network(prompt, queries), targets)
        self._seen[stage].append((loss.detach(), len(targets)))
        return loss
