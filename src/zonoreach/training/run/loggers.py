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
    """Build the chosen logger, and the CSV logger that every run has."""
    choice = settings.logger
    files = CSVLogger(folder, "logs")
    if isinstance(choice, Part):
        return [_user_logger(choice, folder), files]
    if choice.kind != "tensorboard":
        return [files]
    try:
        board = TensorBoardLogger(folder, "tensorboard", version="", default_hp_metric=False)
        return [board, files]
    except ModuleNotFoundError:
        raise InputError(
            "TensorBoard is not installed. "
            'In your clone of zonoreach, run: pip install ".[tensorboard]"'
        ) from None


def _user_logger(choice: Part, folder: Path) -> Logger:
    """Build the user's logger. One that is given no `save_dir` writes in the run's folder."""
    kind = choice.make("logger", _partial_=True).func
    if not (inspect.isclass(kind) and issubclass(kind, Logger)):
        raise InputError("logger._target_ must name a pytorch_lightning.loggers.Logger.")
    keywords = {}
    if "save_dir" in inspect.signature(kind).parameters and "save_dir" not in choice.node:
        keywords["save_dir"] = str(folder)
    logger: Logger = choice.make("logger", **keywords)
    return logger


class Relay(Logger):
    """Hands on whatever Lightning logs, in training and in the test, with its global step."""

    name = "relay"
    version = ""

    def __init__(self, receive: Callable[[Mapping[str, float], int], None]) -> None:
        super().__init__()
        self._receive = receive

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._receive({name: float(value) for name, value in metrics.items()}, step or 0)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """Do nothing, since the receiver has the run's whole config."""
