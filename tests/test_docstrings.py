"""The examples in docstrings run as written, in a folder with the README's heater."""

import doctest
import shutil
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import pytest

from zonoreach.cli import main

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src"
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in SOURCE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docstrings")
    shutil.copytree(ROOT / "examples", folder / "examples")
    log = ["data=log", "data.path=examples/heater/rig.csv", "data.inputs=[Q1,Q2]"]
    with chdir(folder):
        run = ["data.outputs=[T1,T2]", "model=none", "hydra.run.dir=outputs/heater"]
        assert main(["train", *log, *run]) == 0
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_of_a_module_give_what_they_show(heater, module):
    with chdir(heater):
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        outcome = doctest.testmod(import_module(module), optionflags=flags)
    assert outcome.attempted and not outcome.failed
