"""Training with Lightning, from the start or from the last checkpoint."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments.lightning import (
    LightningEnvironment,
    find_free_network_port,
)

from zonoreach.preparation.curriculum import Curriculum
from zonoreach.settings import Settings
from zonoreach.surrogate.network import Architecture
from zonoreach.training.datamodule import SampleData
from zonoreach.training.module import SurrogateModule
from zonoreach.training.progress import AtomicCheckpoints, Progress
from zonoreach.workflow.hardware import accelerator, limited_threads
from zonoreach.workflow.processes import run_apart


def assemble(curriculum: Curriculum, settings: Settings) -> tuple[SurrogateModule, SampleData]:
    chosen, samples = settings.trainer, curriculum.fitting
    data = SampleData(
        samples, curriculum.validation, chosen.batch_size, chosen.epoch_samples, settings.seed
    )
    shape = Architecture(
        **settings.model.model_dump(),
        prompt=samples.prompt.shape[1:],
        queries=samples.queries.shape[1:],
        outputs=samples.targets.shape[2],
    )
    torch.manual_seed(settings.seed)
    module = SurrogateModule(
        shape,
        curriculum.coder.loss,
        chosen.learning_rate,
        chosen.weight_decay,
        data.steps * chosen.max_epochs,
    )
    return module, data


def fit(
    curriculum: Curriculum, settings: Settings, progress: Progress, after: Sequence[pl.Callback]
) -> None:
    """Train, and let the callbacks in `after` act on the best weights, in one process only."""
    if settings.trainer.devices == 1:
        _fit(curriculum, settings, progress, after)
        return
    # Lightning's own DDP launchers run the command line again, or fail inside a joblib worker.
    rank = partial(_fit_rank, find_free_network_port(), torch.get_num_threads())
    run_apart(
        [
            partial(rank, number, partial(_fit, curriculum, settings, progress, callbacks))
            for number, callbacks in enumerate([after] + [()] * (settings.trainer.devices - 1))
        ]
    )


def _fit_rank(port: int, threads: int, rank: int, train: Callable[[], None]) -> None:
    """With these variables Lightning takes the process for one that a launcher has started."""
    os.environ.update(
        LOCAL_RANK=str(rank),
        NODE_RANK="0",
        MASTER_ADDR="127.0.0.1",
        MASTER_PORT=str(port),
        OMP_NUM_THREADS=str(threads),
    )
    if sys.platform == "linux":  # all ranks share a machine, whose name need not resolve
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with limited_threads(threads):
        train()


def _fit(
    curriculum: Curriculum, settings: Settings, progress: Progress, after: Sequence[pl.Callback]
) -> None:
    module, data = assemble(curriculum, settings)
    chosen = settings.trainer
    with _quiet(), _interruptible():
        trainer = pl.Trainer(
            accelerator=accelerator(chosen),
            devices=chosen.devices,
            strategy="ddp" if chosen.devices > 1 else "auto",
            # Naming the environment keeps Lightning from Slurm's ranks and pre-emption signal.
            plugins=[AtomicCheckpoints(), LightningEnvironment()],
            callbacks=[_KeepSigterm(), progress, *after],
            max_epochs=chosen.max_epochs,
            default_root_dir=progress.checkpoint.parent,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
        )
        resume = progress.checkpoint if progress.checkpoint.exists() else None
        trainer.fit(module, datamodule=data, ckpt_path=resume)


class _KeepSigterm(pl.Callback):
    """Undoes Lightning's handler, which exits with status 0 before submitit can requeue the job."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning turns Ctrl-C into exit status 1, and leaves the next one ignored."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners and tips, which say nothing about this run."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield
