"""Import paths of earlier releases. Each gives the module that now holds its names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from importlib.abc import Loader

MOVED = {
    "zonoreach.export": "zonoreach.predictor.export",
    "zonoreach.models.weights": "zonoreach.compat.weights",
    "zonoreach.monitor": "zonoreach.online.monitor",
    "zonoreach.predictor.stored.migrations": "zonoreach.compat.migrations",
    "zonoreach.reach.examples": "zonoreach.data.examples",
    "zonoreach.reach.query": "zonoreach.data.query",
    "zonoreach.safety": "zonoreach.online",
    "zonoreach.settings": "zonoreach.training.settings",
    "zonoreach.stored": "zonoreach.predictor.stored.folder",
    "zonoreach.training.evaluation": "zonoreach.evaluation.tally",
    "zonoreach.training.history": "zonoreach.training.callbacks",
    "zonoreach.training.stopping": "zonoreach.training.callbacks",
}


class Moved:
    """A finder and a loader. Their base classes are slow to import."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, cast("Loader", self)) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
