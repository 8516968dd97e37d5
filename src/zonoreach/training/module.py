"""A network as a LightningModule."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, cast

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from zonoreach.errors import InputError
from zonoreach.evaluation.metrics import tally_of
from zonoreach.evaluation.tally import Tally
from zonoreach.models.networks import Transformer
from zonoreach.predictor import Predictor
from zonoreach.training.datamodule import data_of
from zonoreach.training.settings.base import Part
from zonoreach.training.study import Trained

Loss = Callable[[Tensor, Tensor], Tensor]  # from a batch's answer and targets to one number
_TINY = 1e-30
_BY_EPOCH: dict[str, Any] = {"on_step": False, "on_epoch": True, "prog_bar": True}
_ADAMW = partial(torch.optim.AdamW, lr=0.005, betas=(0.9, 0.99), weight_decay=0.01)


def loss_of(chosen: Part) -> Loss:
    """A class is built with the part's keys. A function is the loss, and is called with them."""
    make = chosen.make("objective", _partial_=True)
    loss = chosen.make("objective") if inspect.isclass(make.func) else make
    try:
        inspect.signature(getattr(loss, "forward", loss)).bind("answer", "targets")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"objective._target_={chosen.target} must give a loss that is called with "
            f"(answer, targets): {error}."
        ) from None
    return cast("Loss", loss)


def warm_cosine(optimizer: Optimizer, total_steps: int, warm_up: float = 0.03) -> LRScheduler:
    """A rise over the share `warm_up` of all steps, under a cosine that ends at zero."""
    if not math.isfinite(total_steps):
        raise InputError("A cosine schedule needs an end. Give max_epochs or max_steps.")

    def share(step: int) -> float:
        done = (step + 0.5) / max(total_steps, 1)
        return (done / warm_up if done < warm_up else 1.0) * (1 + math.cos(math.pi * done)) / 2

    return LambdaLR(optimizer, share)


class SurrogateModule(pl.LightningModule):
    """Logs train_loss and val_loss, and in a test the calibrated sets' width and coverage.

    The DataModule gives the loss, and `sizes` if they are left out. `network` is called with those
    sizes, and replaces the Transformer that the first four arguments describe. `optimizer` is
    called with the parameters, and `scheduler` with the optimiser and, if it takes them, the
    `total_steps`.
    """

    network: nn.Module

    def __init__(
        self,
        width: int = 64,
        heads: int = 4,
        layers: int = 2,
        hidden: int = 128,
        sizes: dict[str, Any] | None = None,
        optimizer: Callable[[Iterable[Tensor]], Optimizer] = _ADAMW,
        scheduler: Callable[..., LRScheduler] = warm_cosine,
        interval: str = "step",
        network: Callable[..., nn.Module] | None = None,
    ) -> None:
        super().__init__()
        # Plain values only, so that a checkpoint loads without running code.
        unused = () if network is None else ("width", "heads", "layers", "hidden")
        self.save_hyperparameters(ignore=["optimizer", "scheduler", "network", *unused])
        if isinstance(network, nn.Module):
            raise InputError(
                "network= takes a class, or a functools.partial of one, since the data fix its "
                "sizes. It is called with prompt=, queries= and outputs=."
            )
        self._own = network is not None
        self._build = network or partial(
            Transformer, width=width, heads=heads, layers=layers, hidden=hidden
        )
        self.optimizer, self.scheduler = optimizer, scheduler
        self.trained: Trained | None = None  # the Calibrate callback sets it
        if sizes is not None:
            self.configure_model()

    @property
    def predictor(self) -> Predictor | None:
        """The calibrated predictor that a test measures."""
        return None if self.trained is None else self.trained.tested

    def setup(self, stage: str) -> None:
        data = data_of(self.trainer)
        own = data.settings.objective.loss
        self._loss: Loss = data.study.learner.loss if own is None else loss_of(own)
        self.hparams["sizes"] = self.hparams["sizes"] or data.sizes

    def configure_model(self) -> None:
        if not hasattr(self, "network"):
            self.network = self.new_network(self.hparams["sizes"])

    def new_network(self, sizes: dict[str, Any]) -> nn.Module:
        sizes = {key: tuple(v) if isinstance(v, list) else v for key, v in sizes.items()}
        try:
            network = self._build(**sizes)
        except (TypeError, ValueError, AssertionError, RuntimeError) as error:
            raise InputError(
                f"The network cannot be built from {sizes} and its own settings: {error}."
            ) from error
        if not isinstance(network, nn.Module):
            raise InputError(f"A network must be a torch.nn.Module, not {type(network).__name__}.")
        if any(map(nn.parameter.is_lazy, network.parameters())):  # they learn their sizes in a pass
            network.eval()(torch.zeros(1, *sizes["prompt"]), torch.zeros(1, *sizes["queries"]))
            network.train()
        return network

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["own_network"] = self._own

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("own_network") and not self._own:
            raise InputError(
                "This checkpoint holds another network than the Transformer, and loading it "
                "imports no code. Give its class and settings again, as network=."
            )

    def forward(self, prompt: Tensor, queries: Tensor) -> Tensor:
        answer: Tensor = self.network(prompt, queries)
        return answer

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        loss, count, shared = self._step(batch), len(batch[0]), self.trainer.world_size > 1
        if shared:  # DDP takes the plain mean over processes, whose shares may differ in size
            own = torch.tensor(count, device=self.device)
            count = int(self.trainer.strategy.reduce(own.clone(), reduce_op="sum"))
            loss = loss * own * self.trainer.world_size / count
        self.log("train_loss", loss, batch_size=count, sync_dist=shared, **_BY_EPOCH)
        return loss

    def validation_step(self, batch: Sequence[Tensor], index: int) -> None:
        shared = self.trainer.world_size > 1
        self.log(
            "val_loss", self._step(batch), batch_size=len(batch[0]), sync_dist=shared, **_BY_EPOCH
        )

    def on_validation_epoch_end(self) -> None:
        """On the logarithm, EarlyStopping's min_delta is a relative gain.

        This form of it goes on falling through zero, as a loss of the user's may.
        """
        loss = float(self.trainer.callback_metrics["val_loss"])
        self.log("log_val_loss", math.asinh(loss / (2 * _TINY)) + math.log(_TINY), logger=False)

    def test_step(self, batch: Sequence[Tensor], index: int) -> dict[str, Tally] | None:
        if not self.trainer.is_global_zero:
            return None
        if self.predictor is None:
            raise InputError("A test measures calibrated sets. Add the Calibrate callback.")
        examples = data_of(self.trainer).study.task.split.test[batch[0].cpu().numpy()]
        with torch.autocast("cpu", enabled=False):  # as the saved predictor will answer
            tally = tally_of(
                "transformer", self.predictor.transformer_tube, self.predictor, examples
            )
        figures = {
            "test_width": float(tally.widths.mean()),
            "test_coverage": float(tally.held.mean()),
            "test_joint_coverage": float(tally.held.all(axis=1).mean()),
        }
        self.log_dict(figures, batch_size=len(tally.held), rank_zero_only=True)
        return {"transformer": tally}

    def configure_optimizers(self) -> Any:
        optimizer = self.optimizer(self.parameters())
        schedule = {
            "scheduler": self.schedule(optimizer, lambda: self.trainer.estimated_stepping_batches),
            "interval": self.hparams["interval"],
            "monitor": "val_loss",
            "name": "learning_rate",
        }
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def schedule(self, optimizer: Optimizer, total_steps: Callable[[], float]) -> LRScheduler:
        if "total_steps" in inspect.signature(self.scheduler).parameters:
            return self.scheduler(optimizer, total_steps=total_steps())
        return self.scheduler(optimizer)

    def _step(self, batch: Sequence[Tensor]) -> Tensor:
        prompt, queries, targets = batch
        loss = self._loss(self(prompt, queries), targets)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise InputError("A loss must give one number for a batch, as a tensor. Take the mean.")
        return loss
