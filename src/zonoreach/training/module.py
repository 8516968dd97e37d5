"""A network as a LightningModule."""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from zonoreach.errors import InputError
from zonoreach.evaluation.metrics import tally_of
from zonoreach.evaluation.tally import Tally
from zonoreach.models.networks import Transformer
from zonoreach.models.trained import OnnxNetwork
from zonoreach.predictor import Predictor
from zonoreach.training.conversion import converted
from zonoreach.training.datamodule import data_of
from zonoreach.training.sequences import rolled_out
from zonoreach.training.settings.base import Part
from zonoreach.training.study import Study, Trained

Loss = Callable[[Tensor, Tensor], Tensor]  # from a batch's answer and targets to one number
_TINY = 1e-30
_BY_EPOCH: dict[str, Any] = {"on_step": False, "on_epoch": True, "prog_bar": True}
_ADAMW = partial(torch.optim.AdamW, lr=0.005, betas=(0.9, 0.99), weight_decay=0.01)
_Method = TypeVar("_Method")


def _never_compiled(method: _Method) -> _Method:
    """Lightning compiles whole steps, but its logging and our NumPy code must run as written."""
    return cast("_Method", torch.compiler.disable(method))  # type: ignore[no-untyped-call]


def loss_of(part: Part) -> Loss:
    """Build the user's loss, and refuse one that cannot be called with (answer, targets)."""
    loss = part.make_callable("objective")
    try:
        inspect.signature(getattr(loss, "forward", loss)).bind("answer", "targets")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"objective._target_={part.target} must give a loss that is called with "
            f"(answer, targets): {error}."
        ) from None
    return cast("Loss", loss)


def warm_cosine(optimizer: Optimizer, total_steps: int, warm_up: float = 0.03) -> LRScheduler:
    """Return a schedule that rises linearly, and then follows a cosine down to zero.

    Parameters
    ----------
    optimizer : torch.optim.Optimizer
        Its learning rate is the peak of the cosine.
    total_steps : int
        The steps after which the rate is zero.
    warm_up : float
        The share of those steps over which it rises.

    Returns
    -------
    LRScheduler
        To be advanced after every step.

    Raises
    ------
    InputError
        If `total_steps` is infinite.

    Examples
    --------
    >>> import torch
    >>> from zonoreach.training import warm_cosine
    >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=1.0)
    >>> round(warm_cosine(optimizer, total_steps=100, warm_up=0.1).get_last_lr()[0], 2)
    0.05
    """
    if not math.isfinite(total_steps):
        raise InputError("A cosine schedule needs an end. Give max_epochs or max_steps.")

    def rate_factor(step: int) -> float:
        done = (step + 0.5) / max(total_steps, 1)
        ramp = done / warm_up if done < warm_up else 1.0
        return ramp * (1 + math.cos(math.pi * done)) / 2

    return LambdaLR(optimizer, rate_factor)


class SurrogateModule(pl.LightningModule):
    """The network of a run, as a LightningModule.

    It logs `train_loss` and `val_loss`, and in a test the calibrated sets' width and coverage.
    The DataModule gives the loss. Subclass it to change any hook.

    Parameters
    ----------
    width, heads, layers, hidden : int
        The Transformer's sizes: of a token, its attention heads, its blocks, and their perceptron.
    sizes : dict, optional
        `prompt`, `queries` and `outputs`, as in `ReachData.sizes`. By default the data fix them.
    optimizer : callable
        Makes the optimiser from the parameters.
    scheduler : callable
        Makes the schedule from the optimiser and, if it takes them, the `total_steps`.
    interval : "step" or "epoch"
        How often the schedule advances.
    network : callable, optional
        Makes another network from the `sizes`, in place of the Transformer.
    learning_rate : float, optional
        Replaces the optimiser's. `Tuner.lr_find` sets it, and checkpoints record it.

    Raises
    ------
    InputError
        If `network` is an instance, where a class is needed.

    Examples
    --------
    >>> import torch
    >>> from zonoreach.training import SurrogateModule
    >>> sizes = {"prompt": (6, 3), "queries": (5, 1), "outputs": 4}
    >>> module = SurrogateModule(width=32, layers=1, sizes=sizes)
    >>> module(torch.zeros(8, 6, 3), torch.zeros(8, 5, 1)).shape
    torch.Size([8, 5, 4])
    """

    network: nn.Module
    log = _never_compiled(pl.LightningModule.log)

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
        learning_rate: float | None = None,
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
        self._has_user_network = network is not None
        self._build = network or partial(
            Transformer, width=width, heads=heads, layers=layers, hidden=hidden
        )
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.learnt_from: set[str] = set()  # the `Study.log_digests` of all its training
        self.trained: Trained | None = None  # until `calibrate`
        self._calibrated_weights: list[Tensor] = []
        self._calibrated_study: Study | None = None
        if sizes is not None:
            self.configure_model()

    @property
    def predictor(self) -> Predictor | None:
        """The calibrated predictor that a test measures."""
        return None if self.trained is None else self.trained.tested

    def setup(self, stage: str) -> None:
        """Take the loss and the network's sizes from the DataModule."""
        if stage == "predict" and self.hparams["sizes"]:  # any loader of tokens will do
            return
        data = data_of(self.trainer)
        user_loss = data.settings.objective.loss
        self._loss: Loss = data.study.learner.loss if user_loss is None else loss_of(user_loss)
        self.hparams["sizes"] = self.hparams["sizes"] or data.sizes
        if stage == "fit":
            self.learnt_from |= data.study.log_digests

    def configure_model(self) -> None:
        """Build the network, unless there is one."""
        if not hasattr(self, "network"):
            self.network = self.new_network(self.hparams["sizes"])

    def new_network(self, sizes: dict[str, Any]) -> nn.Module:
        """Build an untrained network of these `sizes`."""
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
        """Record whether the network is a user's, and which logs its weights have seen."""
        checkpoint["own_network"] = self._has_user_network
        checkpoint["learnt_from"] = sorted(self.learnt_from)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse the weights of a user's network unless `network` was given."""
        self.learnt_from |= set(checkpoint.get("learnt_from", ()))
        if checkpoint.get("own_network") and not self._has_user_network:
            raise InputError(
                "This checkpoint holds another network than the Transformer, and loading it "
                "imports no code. Give its class and settings again, as network=."
            )

    def forward(self, prompt: Tensor, queries: Tensor) -> Tensor:
        """Map tokens, (batch, tokens, features) each, to (batch, query tokens, outputs)."""
        answer: Tensor = self.network(prompt, queries)
        return answer

    def training_step(self, batch: Sequence[Tensor], index: int) -> Tensor:
        """Return and log the loss of a batch of (prompt, queries, targets)."""
        loss = self._step(batch)
        count = len(batch[0])
        distributed = self.trainer.world_size > 1
        if distributed:  # DDP takes the plain mean over processes, whose shares may differ in size
            share = torch.tensor(count, device=self.device)
            count = int(self.trainer.strategy.reduce(share.clone(), reduce_op="sum"))
            loss = loss * share * self.trainer.world_size / count
        self.log("train_loss", loss, batch_size=count, sync_dist=distributed, **_BY_EPOCH)
        return loss

    def validation_step(self, batch: Sequence[Tensor], index: int) -> None:
        """Log the loss of a batch."""
        loss = self._step(batch)
        distributed = self.trainer.world_size > 1
        self.log("val_loss", loss, batch_size=len(batch[0]), sync_dist=distributed, **_BY_EPOCH)

    def on_validation_epoch_end(self) -> None:
        """Log the loss's logarithm, on which EarlyStopping's min_delta is a relative gain.

        asinh(loss / 2ε) + log ε is log(loss) for a loss well above ε. Unlike the logarithm, it
        goes on falling through zero, as a loss of the user's may.
        """
        loss = float(self.trainer.callback_metrics["val_loss"])
        self.log("log_val_loss", math.asinh(loss / (2 * _TINY)) + math.log(_TINY), logger=False)

    def test_step(self, batch: Sequence[Tensor], index: int) -> dict[str, Tally] | None:
        """Measure the calibrated sets on the test examples that the batch numbers."""
        return self._test(batch[0]) if self.trainer.is_global_zero else None

    @_never_compiled
    def _test(self, numbers: Tensor) -> dict[str, Tally]:
        if self.predictor is None:
            raise InputError("A test measures calibrated sets. Add the Calibrate callback.")
        examples = data_of(self.trainer).study.task.split.test[numbers.cpu().numpy()]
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

    def predict_step(self, batch: Sequence[Tensor], index: int) -> Tensor | dict[str, Tensor]:
        """Return the calibrated sets for the test queries, or the network's answer to tokens.

        The DataModule's own loader numbers the test queries. Their sets come as `center`, `lower`
        and `upper`, each (queries, horizon, n_y), and `generators`.
        """
        if len(batch) == 1:
            return self._calibrated_sets(batch[0])
        prompt, queries = batch[:2]
        answer: Tensor = self(prompt.flatten(0, -3), queries.flatten(0, -3))  # sequences too
        return answer.reshape(*queries.shape[:-1], -1)

    @_never_compiled
    def _calibrated_sets(self, numbers: Tensor) -> dict[str, Tensor]:
        examples = data_of(self.trainer).study.task.split.test[numbers.cpu().numpy()]
        sets = self.calibrate().tested.transformer_tube(examples.query).sets
        sets = sets.broadcast_to((len(numbers), sets.shape[-1]))
        parts = ("center", "generators", "lower", "upper")
        return {part: torch.tensor(getattr(sets, part)) for part in parts}

    def calibrate(self) -> Trained:
        """Calibrate the present weights on the Trainer's data, unless that has been done."""
        study = data_of(self.trainer).study
        weights = [part.detach().cpu().clone() for part in (*self.parameters(), *self.buffers())]
        unchanged = all(map(torch.equal, weights, self._calibrated_weights))
        if self.trained is None or study is not self._calibrated_study or not unchanged:
            network = self.as_onnx()
            with torch.inference_mode(False):
                self.trained = study.finish(network, self.learnt_from)
            self._calibrated_weights = weights
            self._calibrated_study = study
        return self.trained

    def as_onnx(self) -> OnnxNetwork:
        """Convert `forward`, which a subclass may have changed, to the graph that is saved."""
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError("Training has diverged. Lower trainer.learning_rate.")
        named = self.network if type(self).forward is SurrogateModule.forward else self
        named = getattr(named, "_orig_mod", named)  # torch.compile wraps a module
        validation = data_of(self.trainer).study.learner.samples()[1]
        return converted(self, validation, type(named).__name__)

    def configure_optimizers(self) -> Any:
        """Build the optimiser and its schedule."""
        optimizer = self.optimizer(self.parameters())
        built_rate = optimizer.param_groups[0]["lr"]
        if self.hparams["learning_rate"] is None:
            self.hparams["learning_rate"] = float(built_rate)
        elif self.hparams["learning_rate"] != built_rate:
            for group in optimizer.param_groups:  # they keep their proportions
                group["lr"] = self.hparams["learning_rate"] * (group["lr"] / built_rate)
        schedule = {
            "scheduler": self.schedule(optimizer, lambda: self.trainer.estimated_stepping_batches),
            "interval": self.hparams["interval"],
            "monitor": "val_loss",
            "name": "learning_rate",
        }
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def schedule(self, optimizer: Optimizer, total_steps: Callable[[], float]) -> LRScheduler:
        """Build the schedule. `total_steps` is called only if the scheduler takes them."""
        if "total_steps" in inspect.signature(self.scheduler).parameters:
            return self.scheduler(optimizer, total_steps=total_steps())
        return self.scheduler(optimizer)

    def _step(self, batch: Sequence[Tensor]) -> Tensor:
        prompt, queries, targets = batch
        if targets.ndim == 4:  # sequences of labels
            model = data_of(self.trainer).rollout_model
            answer = rolled_out(self, model, prompt, queries, targets).flatten(0, 1)
            targets = targets.flatten(0, 1)
        else:
            answer = self(prompt, queries)
        loss = self._loss(answer, targets)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise InputError("A loss must give one number for a batch, as a tensor. Take the mean.")
        return loss
