"""The devices and threads that a run may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from zonoreach.errors import InputError
from zonoreach.settings.training import Trainer


def accelerator(chosen: Trainer) -> str:
    """Lightning's name for what the run trains on. Refused if the GPUs asked for are not there."""
    if chosen.accelerator == "cpu":
        return "cpu"
    import torch

    found = torch.cuda.device_count()
    if found >= chosen.devices:
        return "cuda"
    if found:
        raise InputError(
            f"trainer.devices={chosen.devices} needs as many GPUs, and PyTorch finds {found}. "
            "Lower it, or set trainer.accelerator=cpu."
        )
    if chosen.accelerator == "gpu":
        build = "" if torch.version.cuda else ", since it was built without CUDA"
        raise InputError(
            f"trainer=gpu needs a CUDA GPU, and PyTorch {torch.__version__} finds none{build}. "
            "Use trainer=cpu, or on Slurm ask for one with hydra.launcher.gpus_per_node=1."
        )
    return "cpu"


def thread_share(chosen: Trainer) -> int:
    """Threads for one training process. joblib's limit is already in torch's default."""
    import torch

    available = torch.get_num_threads()
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        available = min(available, int(allotted))
    return chosen.threads or max(available // chosen.devices, 1)


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """`count` threads for torch. NumPy gets one: its matrices here are too small to share."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
