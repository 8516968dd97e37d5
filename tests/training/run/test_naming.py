import json
import subprocess
from dataclasses import replace
from itertools import product
from pathlib import Path

import zonoreach
from zonoreach.training.run.folder import RunFolder
from zonoreach.training.run.migrations import IMPLIED
from zonoreach.training.run.tracking import run_name


def test_runs_that_differ_anywhere_get_names_of_their_own():
    names, long = set(), f"data.path={'deep/' * 20}log.csv"
    for seed, rate, around in product((0, 1), (1, 2), ((), (long,))):
        overrides = (*around, f"seed={seed}", f"trainer.learning_rate={rate}", *around)
        name = run_name(RunFolder(Path(), {"seed": seed}, overrides, names={"model": "small"}))
        assert name.endswith(f" seed={seed}") and len(name) <= 128
        names.add(name)
    assert len(names) == 8


def test_a_folder_records_all_the_code_that_has_trained_in_it(tmp_path, monkeypatch):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        return subprocess.check_output(["git", *author, *arguments], text=True).strip()

    config = {key: json.loads(value) for key, value in IMPLIED.items()}
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("first")
    git("init", "-q")
    git("add", "mine.py")
    git("commit", "-qm", "Begin")
    first, commit = RunFolder(tmp_path / "run", config), git("rev-parse", "HEAD")
    first.claim("data")
    replace(first, attempt="again").claim("data")
    (tmp_path / "mine.py").write_text("second")
    RunFolder(tmp_path / "run", config).claim("data")
    record = json.loads((tmp_path / "run" / "run.json").read_text())
    assert record["version"] == zonoreach.__version__
    assert record["libraries"]["torch"]
    assert record["working_folder_commit"] == f"{commit}-dirty"
    assert [code["working_folder_commit"] for code in record["earlier_code"]] == [commit]
