"""What lets a run resume after a kill at any moment, also in a folder that has moved."""

import io
import pickle
import signal
import threading
import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.callbacks.early_stopping import EarlyStoppingReason
from pytorch_lightning.plugins.io import CheckpointIO

from zonoreach.errors import InputError
from zonoreach.storage import write_atomically


class AtomicCheckpoints(CheckpointIO):
    """Checkpoints that appear whole or not at all, and load without running code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> Any:
        path = Path(path).resolve()
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, ValueError, KeyError, pickle.UnpicklingError):
            raise InputError(
                f"{path} is damaged or missing. Delete last.ckpt there to train from the start."
            ) from None
        # ModelCheckpoint remembers absolute paths, and forgets its best score if they change.
        states = checkpoint.get("callbacks", {})
        for name, state in states.items():
            if (
                name.startswith("ModelCheckpoint")
                and Path(state["dirpath"]).name == path.parent.name
            ):
                states[name] = _moved(state, state["dirpath"], str(path.parent))
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _moved(value: Any, old: str, new: str) -> Any:
    """Return `value` with each path that starts with `old` moved to `new`."""
    if isinstance(value, dict):
        return {_moved(key, old, new): _moved(item, old, new) for key, item in value.items()}
    return new + value[len(old) :] if isinstance(value, str) and value.startswith(old) else value


class Stopwatch(pl.Callback):
    """Counts the seconds since `start`, and those before the checkpoint that is resumed."""

    def __init__(self) -> None:
        self._earlier = 0.0
        self.start()

    def start(self) -> None:
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return self._earlier + time.perf_counter() - self._started

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._earlier = state_dict["seconds"]


class Resumable(pl.Callback):
    """Keeps a run that has stopped early stopped, and restores the earlier SIGTERM handler.

    Lightning's handler exits with status 0, before submitit can requeue the job.
    """

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.should_stop = any(
            isinstance(stop, EarlyStopping)
            and stop.stopping_reason != EarlyStoppingReason.NOT_STOPPED
            for stop in trainer.early_stopping_callbacks
        )

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)

    on_test_start = on_train_start
