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
from zonoreach.predictor.stored.folder import FORMAT
from zonoreach.training.learners import cache

HERE = Path(__file__).parent
ANSWERED = sorted(path.parent.relative_to(HERE).as_posix() for path in HERE.glob("*/*/answer.npz"))
KILLED = sorted(path.relative_to(HERE).as_posix() for path in HERE.glob("*/killed"))
PINNING = runpy.run_path(str(HERE / "pinning.py"))
# Their pinned ranges are the linear baseline's, which missed the tubes of the plans within them.
RANGES_DROPPED_THE_MODEL = ("format1/nonlinear", "format2/nonlinear", "format2/slanted")


def test_every_format_is_kept():
    kept = {name.split("/")[0].removesuffix("-parts") for name in ANSWERED}
    assert kept == {f"format{n + 1}" for n in range(FORMAT)}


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


def refusing_labels(save):
    return lambda *given: pytest.fail("labels made again") if given[1] == "labels" else save(*given)


@pytest.mark.parametrize("name", KILLED)
def test_a_stored_run_resumes_with_its_labels(name, tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(HERE / name, tmp_path / "run")
    shutil.copy(HERE / "rig.csv", tmp_path)
    overrides = json.loads((folder / "run.json").read_bytes())["overrides"]
    before = (folder / "losses.csv").read_text()
    monkeypatch.setattr(cache.archive, "save", refusing_labels(cache.archive.save))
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
    corrected = {"ranged"} if name in RANGES_DROPPED_THE_MODEL else set()
    counted_overlaps = name.startswith(("format1", "format2"))  # as independent windows
    if counted_overlaps and tubes["joint"].guarantee == "pac":
        corrected.add("new_data")
        assert (tubes["new_data"].upper > then["new_data"][1]).all()
    for key in tubes.keys() - corrected:
        tube, width = tubes[key], np.ptp(then[key], axis=0).min()
        assert tube.guarantee == then[f"{key}_guarantee"], key
        np.testing.assert_allclose(
            [tube.lower, tube.upper], then[key], rtol=0, atol=1e-3 * width, err_msg=key
        )
    risk = PINNING["risk_at_the_edge"](tubes["joint"])
    if counted_overlaps and tubes["joint"].guarantee == "approximate":
        assert then["risk"] < risk < then["risk"] + 0.05
    else:
        assert risk == pytest.approx(then["risk"])


@pytest.mark.parametrize("name", RANGES_DROPPED_THE_MODEL)
def test_a_stored_predictors_range_now_holds_the_tube_of_its_middle(name):
    tubes, then = PINNING["answers"](HERE / name), np.load(HERE / name / "pinned.npz")
    ranged, middle = tubes["ranged"].joint, tubes["joint"]
    assert (ranged.lower <= middle.lower).all() and (middle.upper <= ranged.upper).all()
    assert ranged.guarantee == "approximate"
    assert (tubes["ranged"].upper - tubes["ranged"].lower).sum() < np.ptp(
        then["ranged"], axis=0
    ).sum()
