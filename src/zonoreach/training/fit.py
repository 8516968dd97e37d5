"""Training with Lightning, from the start or from the last checkpoint."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments.lightning import LightningEnvironment

from zonoreach.surrogate.network import Architecture
from zonoreach.training.curriculum import Curriculum
from zonoreach.training.datamodule import SampleData
from zonoreach.training.module import SurrogateModule
from zonoreach.training.progress import AtomicCheckpoints, Progress
from zonoreach.training.settings import Settings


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
    """Train, and let the callbacks in `after` act on the best weights."""
    module, data = assemble(curriculum, settings)
    chosen = settings.trainer
    with _quiet():
        trainer = pl.Trainer(
            accelerator=chosen.accelerator,
            devices=chosen.devices,
            # Plain DDP would run the command line again, and with it a whole sweep.
            strategy="ddp_spawn" if chosen.devices > 1 else "auto",
            # Naming the environment keeps Lightning from Slurm's ranks and pre-emption signal.
            plugins=[AtomicCheckpoints(), LightningEnvironment()],
            callbacks=[progress, *after],
            max_epochs=chosen.max_epochs,
            gradient_clip_val=1.0,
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


@contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's banners and tips, which say nothing about this run."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        yield
