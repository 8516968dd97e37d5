"""The devices and threads that a run may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from zonoreach.errors import InputError
from zonoreach.training.settings import Settings
from zonoreach.training.settings.training import Trainer, Transformer

_WIDE = 128


def accelerator(chosen: Trainer) -> str:
    """Lightning's name for what the run trains on. Refused if the GPUs asked for are not there."""
    if chosen.accelerator not in ("gpu", "cuda", "auto"):
        return chosen.accelerator
    import torch

    found = torch.cuda.device_count()
    needed = max(chosen.devices) + 1 if isinstance(chosen.devices, list) else chosen.per_node
    if found >= needed:
        return "cuda"
    if found:
        raise InputError(
            f"trainer.devices={chosen.devices} needs {needed} GPUs, and PyTorch finds {found}. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    if chosen.accelerator != "auto":
        build = "" if torch.version.cuda else ", since it was built without CUDA"
        raise InputError(
            f"trainer=gpu needs a CUDA GPU, and PyTorch {torch.__version__} finds none{build}. "
            "Use trainer=cpu, or on Slurm ask for one with hydra.launcher.gpus_per_node=1."
        )
    return "cpu"


def devices(chosen: Trainer) -> int | list[int]:
    """For Lightning. A list numbers GPUs, and on the CPU it only counts the processes."""
    if isinstance(chosen.devices, list) and accelerator(chosen) == "cuda":
        return chosen.devices
    return chosen.per_node


def unused_gpus(chosen: Trainer) -> str:
    """A warning if the run leaves idle a GPU that it can see, or ""."""
    import torch

    found, used = torch.cuda.device_count(), chosen.per_node * (accelerator(chosen) == "cuda")
    if found <= used:
        return ""
    way = "trainer=gpu" if found == 1 else f"trainer=ddp trainer.devices={found}"
    return f"This run uses {used} of the {found} GPUs that PyTorch finds. {way} would use all."


def thread_share(settings: Settings) -> int:
    """Threads for one training process. joblib's limit is already in torch's default.

    Threads wait for each other after every operation, so one that has lost its core to other work
    holds up the rest. Only a wide Transformer gains enough to risk that.
    """
    import torch

    chosen, available = settings.trainer, torch.get_num_threads()
    wide = isinstance(settings.model, Transformer) and settings.model.width >= _WIDE
    if chosen.threads or not wide:
        return chosen.threads or 1
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        available = min(available, int(allotted))
        if os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":  # the share is this process's own
            return available
    return max(available // chosen.per_node, 1)


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    """`count` threads for torch, if given. NumPy gets one: its matrices are too small to share."""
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
