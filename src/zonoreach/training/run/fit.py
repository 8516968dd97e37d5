"""The Trainer and the module that a run's settings describe."""

import difflib
import inspect
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import LambdaCallback, LearningRateMonitor, ModelCheckpoint

from zonoreach.errors import InputError
from zonoreach.training import Calibrate, Coverage, History, ReachData, SurrogateModule
from zonoreach.training.module import loss_of
from zonoreach.training.results import Cost, query_seconds
from zonoreach.training.run.checkpoints import AtomicCheckpoints, Resumable, Stopwatch
from zonoreach.training.run.cluster import environment
from zonoreach.training.run.hardware import accelerator, devices
from zonoreach.training.run.loggers import Relay, loggers_of
from zonoreach.training.run.migrations import upgrade_checkpoint
from zonoreach.training.run.tracking import Dashboard
from zonoreach.training.run.warm_start import WarmStart
from zonoreach.training.settings import Settings
from zonoreach.training.settings.base import Build, Part, as_list


class Training:
    """A run's Trainer and module. Building it writes nothing, and refuses bad settings."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        build: Build,
        say: Callable[[str], None],
        bar: bool = False,
    ) -> None:
        self._settings = settings
        self._say = say
        self._last = folder / "checkpoints" / "last.ckpt"
        self.stopwatch = Stopwatch()
        self.history = History(folder)
        with plainly():
            self.module = _module(settings, build)
            always = [Resumable(), self.stopwatch, self.history, _ProgressLines(self.history, say)]
            self.trainer = _trainer(settings, folder, build, always, bar)

    @property
    def resumes(self) -> bool:
        """Whether an earlier attempt has left a checkpoint to go on from."""
        return self._last.exists()

    def describe(self, config: dict[str, Any]) -> None:
        """Give a logger of the user's the run's settings, by which it compares runs."""
        if isinstance(self._settings.logger, Part) and self.trainer.logger is not None:
            self.trainer.logger.log_hyperparams(config)

    def mirror(self, dashboard: Dashboard) -> None:
        """Give `dashboard` the curves after each epoch, and all else as it is logged."""

        def tell(*_: object) -> None:
            dashboard.log_epochs(self.history.curves)

        self.trainer.callbacks.append(LambdaCallback(on_train_epoch_end=tell))  # type: ignore[attr-defined]
        self.trainer.loggers = [*self.trainer.loggers, Relay(dashboard.log_metrics)]

    def upgrade(self, data: ReachData) -> None:
        """Bring an earlier release's checkpoint up to date, before any process reads it."""
        if self.resumes:
            self.module.hparams["sizes"] = data.sizes
            upgrade_checkpoint(self._last, self.trainer, self.module)

    def start_from(self, start: WarmStart, data: ReachData) -> None:
        """Build the network with another run's weights. DDP hands them to the other processes."""
        self.module.hparams["sizes"] = data.sizes
        self.module.configure_model()
        start.load_into(self.module)

    def run(self, data: ReachData) -> Cost | None:
        """Train, from the last checkpoint if there is one; calibrate; and test.

        Only the first process has a predictor, and so a cost to return.
        """
        torch.manual_seed(self._settings.seed)
        with plainly():
            resume = self._last if self.resumes else None
            self.trainer.fit(self.module, datamodule=data, ckpt_path=resume)
            seconds = self.stopwatch.seconds
            if self.trainer.max_epochs == 0:  # no callback has kept the weights
                self.trainer.save_checkpoint(self._last.with_name("best.ckpt"), weights_only=True)
            self._say("Measuring coverage on the test data, and writing the report")
            self.trainer.test(self.module, datamodule=data, verbose=False)
        if self.module.trained is None:
            return None
        parameters = sum(parameter.numel() for parameter in self.module.parameters())
        predictor = self.module.trained.saved
        return Cost(parameters, seconds, query_seconds(predictor, data.study.task.split))


def _module(settings: Settings, build: Build) -> SurrogateModule:
    schedule = dict(settings.scheduler)
    interval = schedule.pop("interval", "step")
    if interval not in ("step", "epoch"):
        raise InputError(f"scheduler.interval cannot be {interval!r}. It should be step or epoch.")
    assert settings.model is not None
    network = settings.model.model_dump()
    if isinstance(settings.model, Part):
        network = {"network": settings.model.make("model", _partial_=True)}
    arguments = network | {
        "optimizer": build(settings.optimizer | {"_partial_": True}, "optimizer"),
        "scheduler": build(schedule | {"_partial_": True}, "scheduler"),
        "interval": interval,
    }
    module = _module_of(settings.module, arguments)
    if settings.objective.loss is not None:
        loss_of(settings.objective.loss)
    group = "optimizer"
    try:
        optimizer = module.optimizer([torch.zeros(1, requires_grad=True)])
        group = "scheduler"
        module.schedule(optimizer, lambda: 100)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {group} refuses its settings: {error}.") from None
    return module


def _module_of(part: Part | None, arguments: dict[str, Any]) -> SurrogateModule:
    """Build the class in `module._target_` from the run's `arguments` and its own keys."""
    if part is None:
        return SurrogateModule(**arguments)
    make = part.make("module", _partial_=True)
    if not (inspect.isclass(make.func) and issubclass(make.func, SurrogateModule)):
        raise InputError(
            "module._target_ must name a subclass of zonoreach.training.SurrogateModule, since "
            "that is what calibration and the test need."
        )
    if taken := sorted(make.keywords.keys() & arguments.keys()):
        raise InputError(
            f"module.{taken[0]} would have no effect: model, optimizer and scheduler set it."
        )
    try:
        module: SurrogateModule = make(**arguments)
    except TypeError as error:
        raise InputError(
            f"module._target_={part.target} failed: {error}. It is called with its own keys, and "
            f"with {', '.join(arguments)} to pass on to SurrogateModule."
        ) from None
    return module


def _trainer(
    settings: Settings, folder: Path, build: Build, always: Sequence[pl.Callback], bar: bool
) -> pl.Trainer:
    options = settings.trainer
    known = inspect.signature(pl.Trainer).parameters
    if unknown := options.passed.keys() - known.keys():
        name = min(unknown)
        near = difflib.get_close_matches(name, [*known, *type(options).model_fields], 1)
        hint = f" Did you mean trainer.{near[0]}?" if near else ""
        raise InputError(
            f"trainer.{name} is not a setting, nor an argument of Lightning's Trainer.{hint}"
        )
    given = {name: build(value, f"trainer.{name}") for name, value in options.passed.items()}
    arguments: dict[str, Any] = {
        "accelerator": accelerator(options),
        "devices": devices(options),
        "num_nodes": options.num_nodes,
        "strategy": "ddp" if options.processes > 1 else "auto",
        "max_epochs": options.max_epochs,
        "default_root_dir": folder,
        "logger": loggers_of(settings, folder),
        "enable_progress_bar": bar and sys.stdout.isatty(),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    } | given
    callbacks = [*always, *_callbacks(settings, folder, build), *as_list(given.get("callbacks"))]
    if arguments.get("enable_checkpointing") is False:
        callbacks = [c for c in callbacks if not isinstance(c, ModelCheckpoint)]
    if not arguments["logger"]:
        callbacks = [c for c in callbacks if not isinstance(c, LearningRateMonitor)]
    cluster = environment(options)
    plugins = [AtomicCheckpoints(), cluster, *as_list(given.get("plugins"))]
    arguments.update(callbacks=callbacks, plugins=plugins)
    try:
        trainer = pl.Trainer(**arguments)
        if options.processes > 1:
            cluster.validate_settings(options.per_node, options.num_nodes)
    except (TypeError, ValueError, RuntimeError, ImportError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from None
    if 0 in (trainer.limit_test_batches, trainer.limit_train_batches) or trainer.barebones:
        raise InputError("A run trains, logs and tests. Leave out the setting that stops that.")
    if trainer.limit_test_batches != 1 and isinstance(trainer.limit_test_batches, float):
        raise InputError("trainer.limit_test_batches cannot divide the test, which is one batch.")
    return trainer


def _callbacks(settings: Settings, folder: Path, build: Build) -> list[pl.Callback]:
    """Build the callbacks. Those that are given no place write in the run's folder."""
    callbacks = {
        name: build(node, f"callbacks.{name}")
        for name, node in settings.callbacks.items()
        if node is not None
    }
    for name, callback in callbacks.items():
        if not isinstance(callback, pl.Callback):
            raise InputError(f"callbacks.{name}._target_ must name a pytorch_lightning.Callback.")
        if isinstance(callback, ModelCheckpoint):
            callback.dirpath = callback.dirpath or str((folder / "checkpoints").resolve())
        elif isinstance(callback, Calibrate | Coverage):
            callback.folder = folder
    for needed in (Calibrate, Coverage):
        if not any(isinstance(callback, needed) for callback in callbacks.values()):
            raise InputError(f"A run needs zonoreach.training.{needed.__name__} in its callbacks.")
    return list(callbacks.values())


class _ProgressLines(pl.Callback):
    """Says how training goes, where there is no progress bar."""

    def __init__(self, history: History, say: Callable[[str], None]) -> None:
        self._history = history
        self._say = say

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if done := len(self._history.curves["epoch"]):
            self._say(f"Resuming after epoch {done}")

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.current_epoch in (1, 2) or trainer.current_epoch % 10 == 0:
            self._say_losses(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._say_losses(trainer)
        self._say("Calibrating")

    def _say_losses(self, trainer: pl.Trainer) -> None:
        curves = self._history.curves
        if curves["epoch"] and trainer.progress_bar_callback is None:
            self._say(
                f"  epoch {curves['epoch'][-1]} of at most {trainer.max_epochs}: loss "
                f"{curves['train_loss'][-1]:.4g}, validation {curves['validation_loss'][-1]:.4g}"
            )


@contextmanager
def plainly() -> Iterator[None]:
    """Silence Lightning's banners and tips, and raise its refusals and Ctrl-C as the command does.

    Lightning turns Ctrl-C into exit status 1, and leaves the next one ignored.
    """
    handler = signal.getsignal(signal.SIGINT)
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = {log: log.level for log in logs}
    for log in logs:
        log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the settings: {error}") from None
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
    finally:
        for log, level in levels.items():
            log.setLevel(level)
