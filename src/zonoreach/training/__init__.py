"""The DataModule, the LightningModule and the callbacks; below them, settings and run folders.

Each name loads on first use, so that reading settings does not wait for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zonoreach.training.callbacks import Calibrate, Coverage
    from zonoreach.training.datamodule import ReachData
    from zonoreach.training.history import History
    from zonoreach.training.module import SurrogateModule, warm_cosine
    from zonoreach.training.stopping import EarlyStopping

__all__ = [
    "Calibrate",
    "Coverage",
    "EarlyStopping",
    "History",
    "ReachData",
    "SurrogateModule",
    "warm_cosine",
]
_HOMES = {
    "Calibrate": "callbacks",
    "Coverage": "callbacks",
    "EarlyStopping": "stopping",
    "History": "history",
    "ReachData": "datamodule",
    "SurrogateModule": "module",
    "warm_cosine": "module",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
