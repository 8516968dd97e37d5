"""The commands and Python examples of the manual run as they are written."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest

from zonoreach.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_commands(page, folder):
    """Each block starts in `folder`. A command ends with status 0, unless its comment gives one."""
    for block in blocks(page, "sh"):
        with chdir(folder):
            for line in block.replace("\\\n", "").splitlines():
                said = int(line.partition("# exit status ")[2] or 0)
                assert status(*shlex.split(line, comments=True)) == said, line


def status(program, *arguments):
    if program == "cd":
        os.chdir(*arguments)
        return 0
    if program == "python":
        return subprocess.run([sys.executable, *arguments], check=False).returncode
    if program == "scripts/test":  # it would run this very test, so only its syntax is checked
        return script_status(program)
    if program == "scripts/run":  # it would install a .venv before it trains
        return script_status(program) or status("zonoreach", "train", *arguments)
    assert program == "zonoreach"
    if arguments[0] == "train":
        paper = "experiment=paper" in arguments
        arguments += ("data.training_queries=50",) if paper else ("experiment=smoke",)
    return main(list(arguments))


def script_status(script):
    """Return 0 if this script of the repository is executable and bash can parse it."""
    assert os.access(ROOT / script, os.X_OK), script
    return subprocess.run(["bash", "-n", ROOT / script], check=False).returncode


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """A folder in which the tutorial's commands have run."""
    folder = tmp_path_factory.mktemp("docs")
    shutil.copytree(ROOT / "examples", folder / "examples")
    run_commands(TUTORIAL, folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(tutorial, page, tmp_path):
    assert blocks(page, "sh") or blocks(page, "python")
    shutil.copytree(tutorial, tmp_path, dirs_exist_ok=True)
    if page != TUTORIAL:
        run_commands(page, tmp_path)
    with chdir(tmp_path):
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = {re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings}
                assert anchor in slugs, (page.name, file, anchor)


def test_the_example_files_are_what_their_script_writes(tmp_path):
    heater = ROOT / "examples" / "heater"
    runpy.run_path(str(heater / "make_log.py"))["write"](tmp_path)
    written = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert written == {path.name: path.read_text() for path in heater.glob("*.csv")}
