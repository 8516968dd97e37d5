"""The processes of a DDP run, whether Slurm, torchrun or this program starts them.

The first one owns the folder and prepares the data. The others join it before that, so that they
hear of a run that is refused or finished, and need not work out the folder's name themselves.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from zonoreach.errors import InputError
from zonoreach.training.run.hardware import accelerator
from zonoreach.training.run.processes import run_apart
from zonoreach.training.settings.training import Trainer

_Result = TypeVar("_Result")


def under_launcher() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ or "SLURM_STEP_NUM_TASKS" in os.environ


def launched(chosen: Trainer) -> tuple[str, int] | None:
    """The launcher that has started this process as one of several, and the process's rank."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        name, rank, count = "torchrun", os.environ["RANK"], int(os.environ["WORLD_SIZE"])
    elif chosen.processes > 1 and "SLURM_STEP_NUM_TASKS" in os.environ:  # not in a batch script
        name, rank = "Slurm", os.environ["SLURM_PROCID"]
        count = int(os.environ["SLURM_STEP_NUM_TASKS"])
    else:
        name, rank, count = "", "0", 1
    if count == 1 and chosen.num_nodes > 1:
        raise InputError(
            f"trainer.num_nodes={chosen.num_nodes} needs srun or torchrun to start a process for "
            "each device of each node."
        )
    if count not in (1, chosen.processes):
        raise InputError(
            f"{name} has started {count} processes, and trainer.devices={chosen.devices} on "
            f"trainer.num_nodes={chosen.num_nodes} makes {chosen.processes}. Make them agree."
        )
    return None if count == 1 else (name, int(rank))


def side_by_side(first: Callable[[], _Result], other: Callable[[], Any], count: int) -> _Result:
    """Start the ranks on this machine.

    Lightning's own launchers run the command line again, or fail inside a joblib worker.
    """
    from lightning_fabric.plugins.environments.lightning import find_free_network_port

    start = partial(_as_rank, find_free_network_port())
    calls = [partial(start, rank, other if rank else first) for rank in range(count)]
    result: _Result = run_apart(calls)[0]
    return result


def _as_rank(port: int, rank: int, call: Callable[[], Any]) -> Any:
    """With these variables Lightning takes the process for one that a launcher has started."""
    os.environ.update(
        LOCAL_RANK=str(rank), NODE_RANK="0", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port)
    )
    return call()


def environment(chosen: Trainer) -> Any:
    """Lightning's view of the launcher. The pre-emption signal is left to submitit."""
    from lightning_fabric.plugins.environments.lightning import LightningEnvironment
    from lightning_fabric.plugins.environments.slurm import SLURMEnvironment
    from lightning_fabric.plugins.environments.torchelastic import TorchElasticEnvironment

    launcher = launched(chosen)
    if launcher is None:
        found = LightningEnvironment()
        found.set_world_size(chosen.processes)
        found.set_global_rank(found.local_rank() if chosen.processes > 1 else 0)
        return found
    if launcher[0] == "torchrun":
        return TorchElasticEnvironment()
    os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(chosen.per_node))  # `srun -n` leaves it out
    return SLURMEnvironment(auto_requeue=False)


class Team:
    """Joins the other processes, if there are any."""

    def __init__(self, chosen: Trainer) -> None:
        self._waiting = chosen.processes > 1
        if not self._waiting:
            return
        from torch import distributed

        found = environment(chosen)
        os.environ.update(MASTER_ADDR=found.main_address, MASTER_PORT=str(found.main_port))
        if sys.platform == "linux" and found.main_address in ("127.0.0.1", "localhost"):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")  # the machine's name need not resolve
        backend = "cpu:gloo,cuda:nccl" if accelerator(chosen) == "cuda" else "gloo"
        distributed.init_process_group(
            backend, rank=found.global_rank(), world_size=found.world_size()
        )

    def share(self, orders: Any = None) -> Any:
        """The first process's `orders`, in every process. Only the first call has an effect."""
        if self._waiting:
            from torch import distributed

            self._waiting, box = False, [orders]
            distributed.broadcast_object_list(box)
            return box[0]
        return orders
