"""The Lightning loggers of a run."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, TensorBoardLogger

from zonoreach.errors import InputError
from zonoreach.training.settings import Settings
from zonoreach.training.settings.base import Part


def loggers_of(settings: Settings, folder: Path) -> list[Logger]:
    """The chosen one, and the CSV files that every run writes."""
    chosen, files = settings.logger, CSVLogger(folder, "logs")
    if isinstance(chosen, Part):
        return [_own(chosen, folder), files]
    if chosen.kind != "tensorboard":
        return [files]
    try:
        return [
            TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False),
            files,
        ]
    except ModuleNotFoundError:
        raise InputError(
            "TensorBoard is not installed. "
            'In your clone of zonoreach, run: pip install ".[tensorboard]"'
        ) from None


def _own(chosen: Part, folder: Path) -> Logger:
    """One that is given no place writes in the run's folder."""
    kind = chosen.make("logger", _partial_=True).func
    if not (inspect.isclass(kind) and issubclass(kind, Logger)):
        raise InputError("logger._target_ must name a pytorch_lightning.loggers.Logger.")
    placed = "save_dir" in inspect.signature(kind).parameters and "save_dir" not in chosen.node
    logger: Logger = chosen.make("logger", **({"save_dir": str(folder)} if placed else {}))
    return logger


class Relay(Logger):
    """Hands on whatever Lightning logs, in training and in the test, with its global step."""

    name, version = "relay", ""

    def __init__(self, receive: Callable[[Mapping[str, float], int], None]) -> None:
        super().__init__()
        self._receive = receive

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._receive({name: float(value) for name, value in metrics.items()}, step or 0)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The receiver has the run's whole config."""
