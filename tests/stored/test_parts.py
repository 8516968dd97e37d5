"""Predictors of format 3 that each hold one part, and answer every kind of question with it.

| folder | the log | the part |
| --- | --- | --- |
| network | y' = 0.5 y + sin(1.5 u) | an ONNX network, trained with the nonlinear terms off |
| process | y' = 0.5 y + sin(2 u - 0.8 y) | a Gaussian process |
| loudness | y' = 0.6 y + 0.4 u, with noise that grows with u | a varying noise scale |
| feedback | y' = 0.97 y + 0.1 u, under a PI controller | the widening under feedback |
| labels, outcomes | simulated plants | an ONNX network |

questions.py wrote questions.npz. test_stored.py asks these too, and resumes the run in killed/.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

HERE = Path(__file__).parent
PARTS = HERE / "format3-parts"
QUESTIONS = runpy.run_path(str(HERE / "questions.py"))


def stored(name, path):
    """The entry of predictor.json at a dotted path."""
    entry = json.loads((PARTS / name / "predictor" / "predictor.json").read_bytes())["content"]
    for key in path.split("."):
        entry = entry[int(key)] if key.isdigit() else entry["items"][key]
    return entry


@pytest.mark.parametrize(
    ("name", "path", "kind"),
    [
        ("network", "model.dynamics.network", "OnnxNetwork"),
        ("network", "replay.variants.network", "OnnxNetwork"),
        ("labels", "model.network", "OnnxNetwork"),
        ("outcomes", "model.network", "OnnxNetwork"),
        ("process", "model.dynamics.base.terms.0", "Process"),
        ("process", "replay.variants.terms.0", "Process"),
        ("loudness", "replay.loudness", "Loudness"),
    ],
)
def test_each_holds_its_part(name, path, kind):
    assert stored(name, path)["class"] == kind


def test_the_networks_have_a_say():
    assert stored("network", "model.dynamics.share") > 0
    assert stored("network", "replay.variants.share") > 0
    assert stored("outcomes", "model.center_share") > 0


def test_the_tubes_under_feedback_are_widened():
    (path,) = (PARTS / "feedback" / "predictor").glob("*.safetensors")
    arrays = safetensors.numpy.load_file(path)
    assert arrays[stored("feedback", "evidence.domain.understated")["array"]][-1] > 1.5
    assert arrays[stored("feedback", "evidence.domain.hidden")["array"]].max() > 0


@pytest.mark.parametrize("name", ["network", "process", "loudness", "feedback"])
def test_each_answers_plans_ranges_and_controllers_as_it_did(name):
    then = np.load(PARTS / name / "questions.npz")
    for question, tube in QUESTIONS["tubes"](PARTS / name).items():
        now = QUESTIONS["recorded"](tube)
        for label in ("guarantee", "behaviour"):
            assert now[label] == then[f"{question}.{label}"], question
        if tube.behaviour == "unstable":  # it magnifies rounding too
            continue
        for part in ("bounds", "joint_bounds"):
            bounds = then[f"{question}.{part}"]
            width = np.ptp(bounds, axis=0).min()
            np.testing.assert_allclose(
                now[part], bounds, rtol=0, atol=1e-3 * width, err_msg=f"{question}.{part}"
            )
