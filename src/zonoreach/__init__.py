"""Output reachability of unknown systems from noisy input-output data.

Start with `fit` or `load`, which give a `Predictor`. It answers a plan or a controller with a
`Tube`, which is checked against `Limits`. Each name loads on first use, so that importing the
package costs nothing.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from zonoreach.moved import Moved

if TYPE_CHECKING:
    from zonoreach.api import datamodule, fit
    from zonoreach.data import Runs
    from zonoreach.errors import InputError, ZonoreachError
    from zonoreach.online import SafetyFilter, nearest_plan
    from zonoreach.online.monitor import Monitor
    from zonoreach.predictor import Predictor, load
    from zonoreach.predictor.controllers import PID, LinearController, OnOff
    from zonoreach.predictor.export import export_c, export_onnx
    from zonoreach.predictor.tuning.requirements import Requirements
    from zonoreach.predictor.tuning.search import tune
    from zonoreach.reach import Envelope, Guarantee, Limits, Query, Tube
    from zonoreach.sets import Zonotope

__version__ = "0.1.0"
__all__ = [
    "PID",
    "Envelope",
    "Guarantee",
    "InputError",
    "Limits",
    "LinearController",
    "Monitor",
    "OnOff",
    "Predictor",
    "Query",
    "Requirements",
    "Runs",
    "SafetyFilter",
    "Tube",
    "ZonoreachError",
    "Zonotope",
    "datamodule",
    "export_c",
    "export_onnx",
    "fit",
    "load",
    "nearest_plan",
    "tune",
]
_HOMES = {
    "api": ("datamodule", "fit"),
    "data": ("Runs",),
    "errors": ("InputError", "ZonoreachError"),
    "predictor.controllers": ("PID", "LinearController", "OnOff"),
    "predictor.export": ("export_c", "export_onnx"),
    "predictor.tuning.requirements": ("Requirements",),
    "predictor.tuning.search": ("tune",),
    "online.monitor": ("Monitor",),
    "predictor": ("Predictor", "load"),
    "reach": ("Envelope", "Guarantee", "Limits", "Query", "Tube"),
    "online": ("SafetyFilter", "nearest_plan"),
    "sets": ("Zonotope",),
}
sys.meta_path.append(Moved())


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"zonoreach.{home}"), name)
    raise AttributeError(f"module 'zonoreach' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
