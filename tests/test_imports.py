"""How the modules depend on each other, and the import paths that users know."""

import re
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import grimp
import pytest

from zonoreach.moved import MOVED

# A name that each old path gave.
OLD_PATHS = {
    "zonoreach.export": "export_onnx",
    "zonoreach.models.weights": "Weights",
    "zonoreach.monitor": "Monitor",
    "zonoreach.predictor.stored.migrations": "MIGRATIONS",
    "zonoreach.reach.examples": "Examples",
    "zonoreach.reach.query": "Query",
    "zonoreach.safety": "SafetyFilter",
    "zonoreach.settings": "Settings",
    "zonoreach.stored": "FORMAT",
    "zonoreach.training.evaluation": "evaluate",
    "zonoreach.training.history": "History",
    "zonoreach.training.stopping": "EarlyStopping",
}
# What the documents, examples and configs of release 0.1.0 name.
RELEASED = {
    "zonoreach": "Guarantee InputError Limits Limits.box Monitor Predictor Runs SafetyFilter Tube "
    "Zonotope datamodule export_onnx fit load nearest_plan",
    "zonoreach.arrays": "Array",
    "zonoreach.cli.sweep": "NoteFolder",
    "zonoreach.data": "DuffingPlant LinearPlant Runs SaturatingPlant",
    "zonoreach.data.experiment": "paper_experiment",
    "zonoreach.data.logs": "read_history read_log read_plan",
    "zonoreach.data.plants": "LinearPlant paper_plant",
    "zonoreach.evaluation.tally": "evaluate",
    "zonoreach.reach": "Envelope Limits",
    "zonoreach.reach.examples": "Examples",
    "zonoreach.training": "Calibrate Coverage SurrogateModule warm_cosine",
}


def test_no_two_modules_import_each_other():
    """Imports inside functions and under TYPE_CHECKING count too."""
    graph = grimp.build_graph("zonoreach", exclude_type_checking_imports=False, cache_dir=None)
    imports = {
        (module, other)
        for module in graph.modules
        for other in graph.find_modules_directly_imported_by(module)
    }
    assert ("zonoreach.data.logs.files", "zonoreach.data.logs.arrow") in imports  # in a function
    assert ("zonoreach", "zonoreach.api") in imports  # under TYPE_CHECKING
    assert not sorted((one, two) for one, two in imports if one < two and (two, one) in imports)


@pytest.mark.parametrize("old", sorted({*MOVED, *OLD_PATHS}))
def test_an_old_path_gives_the_module_that_holds_its_names(old):
    assert import_module(old) is import_module(MOVED[old])
    assert hasattr(import_module(old), OLD_PATHS[old])


@pytest.mark.parametrize("module", RELEASED)
def test_the_names_that_a_release_has_shown_are_still_there(module):
    for name in RELEASED[module].split():
        assert resolve_name(f"{module}:{name}") is not None


def test_only_one_module_of_online_knows_a_predictors_insides():
    insides = re.compile(
        r"zonoreach\.(models|predictor\.)|predictor\.(answer|calibration|envelope|evidence|gaps"
        r"|linear|model|objections|padded|replay|sensors|transformer_tube|within_horizon)\b"
    )
    folder = Path(import_module("zonoreach.online").__file__).parent
    knowing = [path.name for path in folder.rglob("*.py") if insides.search(path.read_text())]
    assert knowing == ["model.py"]
