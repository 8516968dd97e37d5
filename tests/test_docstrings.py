"""Exported names are documented, and examples run in a folder with the README's heater."""

import doctest
import inspect
import shutil
import subprocess
import sys
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import pytest

from zonoreach.cli import main

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src"


def modules_with(text):
    return sorted(
        ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
        for path in SOURCE.rglob("*.py")
        if text in path.read_text(encoding="utf-8")
    )


def exported(*packages):
    """The classes and functions that the packages list in `__all__`."""
    things = [getattr(m, name) for m in map(import_module, packages) for name in m.__all__]
    return [thing for thing in things if inspect.isclass(thing) or inspect.isfunction(thing)]


@pytest.mark.slow
def test_files_with_exported_names_keep_all_of_ruffs_docstring_rules():
    files = {inspect.getsourcefile(thing) for thing in exported(*modules_with("__all__ = "))}
    rules = ["--select", "D", "--ignore", "D105", "--config", "lint.per-file-ignores={}"]
    command = [sys.executable, "-m", "ruff", "check", "--no-cache", *rules, *files]
    outcome = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert outcome.returncode == 0, outcome.stdout


def test_the_main_names_have_examples_and_functions_list_their_parameters():
    for thing in exported("zonoreach"):
        assert ">>> " in thing.__doc__, thing
        if inspect.isfunction(thing):
            listed = thing.__doc__.partition("Parameters")[2].partition("Examples")[0]
            assert all(name in listed for name in inspect.signature(thing).parameters), thing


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
@pytest.mark.parametrize("module", modules_with(">>> "))
def test_the_examples_of_a_module_give_what_they_show(heater, module):
    with chdir(heater):
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        outcome = doctest.testmod(import_module(module), optionflags=flags)
    assert outcome.attempted and not outcome.failed
