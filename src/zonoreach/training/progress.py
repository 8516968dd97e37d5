"""Early stopping, the best weights, and the checkpoints that let a run resume."""

import io
import math
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import CheckpointIO

from zonoreach.errors import InputError
from zonoreach.storage import write_atomically
from zonoreach.training.module import SurrogateModule

_GAIN = 0.998  # a smaller gain is kept, but does not renew the patience
_COLUMNS = ("epoch", "train_loss", "validation_loss")


class Progress(pl.Callback):
    """Ends training when validation stalls, and leaves the best weights in the module.

    They travel inside the one checkpoint, so no crash can leave the two out of step.
    """

    def __init__(self, folder: Path, patience: int, say: Callable[[str], None]) -> None:
        self.checkpoint = folder / "checkpoints" / "last.ckpt"
        self._folder, self._patience, self._say = folder, patience, say
        self._state: dict[str, Any] = {
            "history": {name: [] for name in _COLUMNS} | {"best_epoch": None},
            "weights": None,
            "best": math.inf,
            "mark": math.inf,  # the loss when the patience was last renewed
            "stalled": 0,
        }

    @property
    def history(self) -> dict[str, Any]:
        return dict(self._state["history"])

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.should_stop = self._state["stalled"] >= self._patience
        if trainer.is_global_zero and (done := len(self.history["epoch"])):
            self._say(f"Resuming after epoch {done}")

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, SurrogateModule)
        state, epoch = self._state, trainer.current_epoch + 1
        losses = pl_module.take_losses()
        if trainer.world_size > 1:  # each process has seen its share of every batch
            share = torch.tensor(losses["train_loss"], device=pl_module.device)
            losses["train_loss"] = float(trainer.strategy.reduce(share, reduce_op="mean"))
        row = trainer.strategy.broadcast({"epoch": epoch, **losses})
        for name in _COLUMNS:
            state["history"][name].append(row[name])
        loss = row["validation_loss"]
        if loss < state["best"]:
            weights = {name: value.cpu().clone() for name, value in pl_module.state_dict().items()}
            state |= {"best": loss, "weights": weights}
            state["history"]["best_epoch"] = epoch
        renewed = loss < _GAIN * state["mark"]
        state |= {"mark": loss, "stalled": 0} if renewed else {"stalled": state["stalled"] + 1}
        trainer.should_stop = state["stalled"] >= self._patience
        trainer.save_checkpoint(self.checkpoint, weights_only=False)
        if trainer.is_global_zero:
            rows = [_COLUMNS, *zip(*(state["history"][name] for name in _COLUMNS), strict=True)]
            table = "".join(",".join(map(str, line)) + "\n" for line in rows)
            write_atomically(self._folder / "losses.csv", table)
            if epoch <= 2 or epoch % 10 == 0 or trainer.should_stop:
                self._say(
                    f"  epoch {epoch} of at most {trainer.max_epochs}: "
                    f"loss {row['train_loss']:.4g}, validation {loss:.4g}"
                )

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._state["weights"] is None:
            raise InputError("The validation loss was never finite. Lower trainer.learning_rate.")
        pl_module.load_state_dict(self._state["weights"])


class AtomicCheckpoints(CheckpointIO):
    """Checkpoints that appear whole or not at all, and load without running code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, ValueError, KeyError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it to train from the start.") from None

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
