"""Training: from a run's settings to a calibrated predictor and its test results.

A run goes through the files in this order:

1. `settings/` checks the settings, and `run/run.py` leads the run in its folder.
2. `sources.py` makes the `Task`: the split data and the model's structure (`structure.py`), for one
   plant or for a fleet (`fleets.py`).
3. `study.py` chooses one of the `learners/`, which makes the network's samples.
4. Lightning trains the network: `datamodule.py`, `module.py` and `callbacks.py`, put together in
   `run/fit.py`. `conversion.py` turns it into ONNX. `model=none` skips this step.
5. `study.py` calibrates the predictor and tests it beside the `baselines.py`, and `results.py`
   writes the report.

Each exported name loads on first use, so that reading settings does not wait for Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zonoreach.training.callbacks import Calibrate, Coverage, EarlyStopping, History
    from zonoreach.training.datamodule import ReachData
    from zonoreach.training.module import SurrogateModule, warm_cosine

__all__ = [
    "Calibrate",
    "Coverage",
    "EarlyStopping",
    "History",
    "ReachData",
    "SurrogateModule",
    "warm_cosine",
]
_MODULES = {
    "Calibrate": "callbacks",
    "Coverage": "callbacks",
    "EarlyStopping": "callbacks",
    "History": "callbacks",
    "ReachData": "datamodule",
    "SurrogateModule": "module",
    "warm_cosine": "module",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
