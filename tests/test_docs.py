"""The commands and Python examples of the manual run as they are written."""

import re
import runpy
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import pytest

from zonoreach.cli import main

ROOT = Path(__file__).parents[1]
PYTHON_PAGES = (
    "export.md",
    "tutorial.md",
    "api.md",
    "questions.md",
    "planning.md",
    "logs.md",
    "envelope.md",
    "architecture.md",
    "lightning.md",
)


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(page):
    return "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """A folder in which the tutorial's commands have run, and each command's exit status."""
    folder, statuses = tmp_path_factory.mktemp("docs"), {}
    shutil.copytree(ROOT / "examples", folder / "examples")
    with chdir(folder):
        for line in commands("tutorial.md"):
            program, *arguments = shlex.split(line, comments=True)
            assert program == "zonoreach"
            statuses[line] = main(arguments + ["experiment=smoke"] * (arguments[0] == "train"))
    return folder, statuses


@pytest.mark.slow
def test_the_tutorials_commands_end_as_it_says(tutorial):
    _, statuses = tutorial
    said = {line: int(line.partition("# exit status ")[2] or 0) for line in statuses}
    assert statuses == said
    assert {line.split()[1] for line in statuses} == {
        "loop",
        "train",
        "predict",
        "plan",
        "monitor",
        "recalibrate",
    }


@pytest.mark.slow
@pytest.mark.parametrize("page", ["../README.md", "configuration.md", "shapes.md"])
def test_a_pages_commands_succeed(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    statuses = []
    for program, *arguments in (shlex.split(line, comments=True) for line in commands(page)):
        if program == "cd":
            monkeypatch.chdir(*arguments)
        elif program == "zonoreach":
            statuses.append(main(arguments + ["experiment=smoke"] * (arguments[0] == "train")))
    assert set(statuses) == {0}


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for file, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = {re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings}
                assert anchor in slugs, (page.name, file, anchor)


@pytest.mark.slow
@pytest.mark.parametrize("page", PYTHON_PAGES)
def test_a_pages_python_runs_from_top_to_bottom(tutorial, page):
    code = blocks(page, "python")
    assert code
    with chdir(tutorial[0]):
        exec(compile("\n".join(code), page, "exec"), {})


def test_the_example_files_are_what_their_script_writes(tmp_path):
    heater = ROOT / "examples" / "heater"
    runpy.run_path(str(heater / "make_log.py"))["write"](tmp_path)
    written = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert written == {path.name: path.read_text() for path in heater.glob("*.csv")}
