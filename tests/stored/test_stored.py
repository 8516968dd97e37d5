"""What a released version has stored goes on working. Add folders here, and never change them.

Each run.json holds the overrides that made its folder, and answer.npz what its predictor said.
pinning.py wrote pinned.npz, which holds more answers.
"""

import json
import runpy
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.cli import main
from zonoreach.predictor.stored import FORMAT
from zonoreach.training import datamodule

HERE = Path(__file__).parent
ANSWERED = sorted(path.parent.relative_to(HERE).as_posix() for path in HERE.glob("*/*/answer.npz"))
PINNING = runpy.run_path(str(HERE / "pinning.py"))


def test_every_format_is_kept():
    assert {name.split("/")[0] for name in ANSWERED} == {f"format{n + 1}" for n in range(FORMAT)}


@pytest.mark.parametrize("name", ANSWERED)
def test_a_stored_predictor_gives_the_answer_that_it_gave(name):
    predictor, then = zonoreach.load(HERE / name), np.load(HERE / name / "answer.npz")
    if predictor.measured:
        tube = predictor.predict(then["outputs"], then["inputs"], then["plan"])
    else:
        tube = predictor(predictor.evidence.query)
    assert [tube.guarantee, tube.envelope.guarantee] == then["guarantees"].tolist()
    for key, found in (("tube", tube), ("envelope", tube.envelope)):
        width = np.ptp(then[key], axis=0).min()
        np.testing.assert_allclose([found.lower, found.upper], then[key], rtol=0, atol=1e-3 * width)


@pytest.mark.parametrize("name", ["format1/killed", "format1-log/killed", "format2/killed"])
def test_a_stored_run_resumes_with_its_labels(name, tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(HERE / name, tmp_path / "run")
    shutil.copy(HERE / "rig.csv", tmp_path)
    overrides = json.loads((folder / "run.json").read_bytes())["overrides"]
    before = (folder / "losses.csv").read_text()
    monkeypatch.setattr(datamodule, "make_curriculum", lambda *_: pytest.fail("labels made again"))
    with chdir(tmp_path):
        assert main(["train", *overrides, "hydra.run.dir=run"]) == 0
    assert "Resuming after epoch 2" in capsys.readouterr().out
    assert (folder / "losses.csv").read_text().startswith(before)
    assert zonoreach.load(folder).horizon == 2


def test_stored_runs_are_summarised(tmp_path):
    assert main(["report", str(HERE / "format1"), f"out={tmp_path}"]) == 0
    statuses = (tmp_path / "summary.csv").read_text()
    assert statuses.count(",transformer,") == 4
    assert statuses.count("unfinished") == 1
    assert "unreadable" not in statuses


@pytest.mark.parametrize("name", ANSWERED)
def test_a_stored_predictor_gives_its_pinned_answers(name):
    then, tubes = np.load(HERE / name / "pinned.npz"), PINNING["answers"](HERE / name)
    for key, tube in tubes.items():
        assert tube.guarantee == then[f"{key}_guarantee"], key
        width = np.ptp(then[key], axis=0).min()
        np.testing.assert_allclose(
            [tube.lower, tube.upper], then[key], rtol=0, atol=1e-3 * width, err_msg=key
        )
    risk = PINNING["risk_at_the_edge"](tubes["joint"])
    assert (np.nan if risk is None else risk) == pytest.approx(then["risk"], nan_ok=True)
