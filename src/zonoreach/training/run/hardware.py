"""The devices and threads that a run may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from zonoreach.errors import InputError
from zonoreach.training.settings import Settings
from zonoreach.training.settings.training import Trainer, Transformer

_WIDE = 128  # the least width of a Transformer that gains from several threads


def accelerator(trainer: Trainer) -> str:
    """Return Lightning's name for the run's device. Refuse it if its GPUs are not there."""
    if trainer.accelerator not in ("gpu", "cuda", "auto"):
        return trainer.accelerator
    import torch

    gpus = torch.cuda.device_count()
    needed = max(trainer.devices) + 1 if isinstance(trainer.devices, list) else trainer.per_node
    if gpus >= needed:
        return "cuda"
    if gpus:
        raise InputError(
            f"trainer.devices={trainer.devices} needs {needed} GPUs, and PyTorch finds {gpus}. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    if trainer.accelerator != "auto":
        build = "" if torch.version.cuda else ", since it was built without CUDA"
        raise InputError(
            f"trainer=gpu needs a CUDA GPU, and PyTorch {torch.__version__} finds none{build}. "
            "Use trainer=cpu, or on Slurm ask for one with hydra.launcher.gpus_per_node=1."
        )
    return "cpu"


def devices(trainer: Trainer) -> int | list[int]:
    """Return Lightning's `devices`. A list numbers GPUs; on the CPU it only counts processes."""
    if isinstance(trainer.devices, list) and accelerator(trainer) == "cuda":
        return trainer.devices
    return trainer.per_node


def unused_gpus(trainer: Trainer) -> str:
    """Return a warning if the run leaves a visible GPU idle, or ""."""
    import torch

    gpus = torch.cuda.device_count()
    used = trainer.per_node if accelerator(trainer) == "cuda" else 0
    if gpus <= used:
        return ""
    way = "trainer=gpu" if gpus == 1 else f"trainer=ddp trainer.devices={gpus}"
    return f"This run uses {used} of the {gpus} GPUs that PyTorch finds. {way} would use all."


def thread_share(settings: Settings) -> int:
    """Return the threads for one training process. joblib's limit is in torch's default.

    Threads wait for each other after every operation, so one that has lost its core to other work
    holds up the rest. Only a wide Transformer gains enough to risk that.
    """
    import torch

    trainer = settings.trainer
    available = torch.get_num_threads()
    wide = isinstance(settings.model, Transformer) and settings.model.width >= _WIDE
    if trainer.threads or not wide:
        return trainer.threads or 1
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        available = min(available, int(allotted))
        if os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":  # the share is this process's own
            return available
    return max(available // trainer.per_node, 1)


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    """Give torch `count` threads, if given, and NumPy one: its matrices are too small to share."""
    with threadpool_limits(1, "blas"):
        if count is None:
            yield
            return
        import torch

        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)
