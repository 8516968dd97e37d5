"""Every kind of question about the history in a folder's answer.npz, with its whole answer.

`python tests/stored/questions.py FOLDER...` writes each folder's questions.npz. Run it once, with
the release that wrote the folder, and keep the file.
"""

import sys
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import PID, Zonotope


def tubes(folder):
    predictor, asked = zonoreach.load(folder), np.load(folder / "answer.npz")
    outputs, inputs, plan = asked["outputs"], asked["inputs"], asked["plan"]
    long_plan = np.resize(plan, (40, plan.shape[1]))
    room = 0.05 * np.ptp(inputs)
    plans = {
        "plan": plan,
        "range": Zonotope.box(plan, room),
        "long_plan": long_plan,
        "long_range": Zonotope.box(long_plan, room),
    }
    answers = {name: predictor.predict(outputs, inputs, own) for name, own in plans.items()}
    for name, gain in (("calm_loop", 0.2), ("wild_loop", 30.0)):
        pid = PID(gain, 0.1 * gain, setpoint=outputs.mean())
        answers[name] = predictor.closed_loop(outputs, inputs, pid, 40)
    answers["calm_loop_inputs"] = answers["calm_loop"].inputs
    answers["range_envelope"] = answers["range"].envelope
    return answers


def recorded(tube):
    return {
        "bounds": np.array([tube.lower, tube.upper]),
        "joint_bounds": np.array([tube.joint.lower, tube.joint.upper]),
        "guarantee": str(tube.guarantee),
        "behaviour": tube.behaviour,
    }


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        entries = {
            f"{question}.{part}": value
            for question, tube in tubes(path).items()
            for part, value in recorded(tube).items()
        }
        with (path / "questions.npz").open("xb") as file:
            np.savez_compressed(file, **entries)
