"""The processes of a DDP run, whether Slurm, torchrun or this program starts them.

The first one owns the folder and prepares the data. The others join it before that, so that they
hear of a run that is refused or finished, and need not work out the folder's name themselves.
"""

import atexit
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from zonoreach.errors import InputError
from zonoreach.training.run.hardware import accelerator
from zonoreach.training.run.processes import run_in_processes
from zonoreach.training.settings.training import Trainer

_Result = TypeVar("_Result")


def under_launcher() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ or "SLURM_STEP_NUM_TASKS" in os.environ


def launched(trainer: Trainer) -> tuple[str, int] | None:
    """Return the launcher's name and this process's rank, if it is one of several."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        name = "torchrun"
        rank = os.environ["RANK"]
        count = int(os.environ["WORLD_SIZE"])
    elif trainer.processes > 1 and "SLURM_STEP_NUM_TASKS" in os.environ:  # not in a batch script
        name = "Slurm"
        rank = os.environ["SLURM_PROCID"]
        count = int(os.environ["SLURM_STEP_NUM_TASKS"])
    else:
        name, rank, count = "", "0", 1
    if count == 1 and trainer.num_nodes > 1:
        raise InputError(
            f"trainer.num_nodes={trainer.num_nodes} needs srun or torchrun to start a process for "
            "each device of each node."
        )
    if count not in (1, trainer.processes):
        raise InputError(
            f"{name} has started {count} processes, and trainer.devices={trainer.devices} on "
            f"trainer.num_nodes={trainer.num_nodes} makes {trainer.processes}. Make them agree."
        )
    return None if count == 1 else (name, int(rank))


def start_ranks(first: Callable[[], _Result], other: Callable[[], Any], count: int) -> _Result:
    """Call `first` as rank 0 and `other` as the other ranks, and return the first's result.

    Lightning's own launchers run the command line again, or fail inside a joblib worker.
    """
    from lightning_fabric.plugins.environments.lightning import find_free_network_port

    start = partial(_as_rank, find_free_network_port())
    calls = [partial(start, rank, other if rank else first) for rank in range(count)]
    result: _Result = run_in_processes(calls)[0]
    return result


def _as_rank(port: int, rank: int, call: Callable[[], Any]) -> Any:
    """Set the variables by which Lightning knows a launched process, and make the call."""
    os.environ.update(
        LOCAL_RANK=str(rank), NODE_RANK="0", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port)
    )
    return call()


def environment(trainer: Trainer) -> Any:
    """Return Lightning's view of the launcher. The pre-emption signal is left to submitit."""
    from lightning_fabric.plugins.environments.lightning import LightningEnvironment
    from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
    from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment

    launcher = launched(trainer)
    if launcher is None:
        cluster = LightningEnvironment()
        cluster.set_world_size(trainer.processes)
        cluster.set_global_rank(cluster.local_rank() if trainer.processes > 1 else 0)
        return cluster
    if launcher[0] == "torchrun":
        return TorchElasticEnvironment()
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(trainer.per_node))  # `srun -n` leaves it out
    return SLURMEnvironment(auto_requeue=False)


class Team:
    """Joins the other processes, if there are any."""

    def __init__(self, trainer: Trainer) -> None:
        self._waiting = trainer.processes > 1
        if not self._waiting:
            return
        from torch import distributed

        cluster = environment(trainer)
        os.environ.update(MASTER_ADDR=cluster.main_address, MASTER_PORT=str(cluster.main_port))
        if sys.platform == "linux" and cluster.main_address in ("127.0.0.1", "localhost"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # the machine's name need not resolve
        backend = "cpu:gloo,cuda:nccl" if accelerator(trainer) == "cuda" else "gloo"
        distributed.init_process_group(
            backend, rank=cluster.global_rank(), world_size=cluster.world_size()
        )
        # Lightning ends only a group that it has started. One that is left can abort the exit.
        atexit.register(distributed.destroy_process_group)

    def share(self, message: Any = None) -> Any:
        """Broadcast the first process's `message` to all. Only the first call has an effect."""
        if not self._waiting:
            return message
        from torch import distributed

        self._waiting = False
        objects = [message]
        distributed.broadcast_object_list(objects)
        return objects[0]
