"""More answers of a stored predictor: joint, ranged, refused and recalibrated.

`python tests/stored/pinning.py FOLDER...` writes each folder's pinned.npz. Run it once, with the
release that wrote the folder or a later one, and keep the file.
"""

import sys
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import Limits, Runs, Zonotope


def answers(folder):
    """Each tube under a name. An ensemble predictor is asked its own query."""
    predictor = zonoreach.load(folder)
    stricter = predictor.recalibrate(delta=0.1, mode="joint")
    if not predictor.measured:
        query = predictor.evidence.query
        moved = Zonotope(query.plan.center + 1e3, query.plan.generators)
        return {
            "joint": predictor(query).joint,
            "refused": predictor.predict(query.outputs, query.inputs, moved),
            "other_rule": stricter(query),
        }
    then = np.load(folder / "answer.npz")
    outputs, inputs, plan = (first_query(then[part]) for part in ("outputs", "inputs", "plan"))
    ranged = predictor.predict(outputs, inputs, Zonotope.box(plan, 0.01 * np.abs(plan).max()))
    renewed = predictor.recalibrate(windows_around(predictor, outputs, inputs, plan))
    return replayed(predictor, outputs, inputs, plan) | {
        "joint": predictor.predict(outputs, inputs, plan).joint,
        "ranged": ranged,
        "ranged_envelope": ranged.envelope,
        "refused": predictor.predict(outputs, inputs, plan + 1e3),
        "other_rule": stricter.predict(outputs, inputs, plan),
        "new_data": renewed.predict(outputs, inputs, plan),
    }


def replayed(predictor, outputs, inputs, plan):
    """A long plan and a loop, from a predictor that answers those."""
    if predictor.max_horizon == predictor.horizon:
        return {}
    pid = zonoreach.PID(0.1, 0.01, setpoint=outputs[-1, 0], output=0, input=0)
    forecast = dict(zip(predictor.layout.inputs[1:], plan[0, 1:], strict=True))
    loop = predictor.closed_loop(outputs, inputs, pid, 30, forecast)
    return {"long": predictor.predict(outputs, inputs, plan.repeat(10, axis=0)), "loop": loop}


def first_query(rows):
    return rows.reshape(-1, *rows.shape[-2:])[0]


def windows_around(predictor, outputs, inputs, plan):
    """Windows that the predictor has not seen: a query and its outcome, with noise on both."""
    tube, rng = predictor.predict(outputs, inputs, plan), np.random.default_rng(0)
    inputs = np.vstack([inputs[-predictor.order :], plan])
    outputs = np.vstack([outputs[-predictor.order :], tube.center])
    return Runs(
        inputs + 0.01 * np.abs(inputs).max(axis=0) * rng.normal(size=(150, *inputs.shape)),
        outputs + tube.sets.radius[0] * rng.normal(size=(150, *outputs.shape)),
    )


def risk_at_the_edge(tube):
    """The risk under limits that the joint tube just keeps."""
    room = 0.01 * (tube.upper - tube.lower).min(axis=0)
    return tube.check(Limits.box(tube.lower.min(axis=0) - room, tube.upper.max(axis=0) + room)).risk


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        tubes = answers(path)
        arrays = {name: [tube.lower, tube.upper] for name, tube in tubes.items()}
        labels = {f"{name}_guarantee": str(tube.guarantee) for name, tube in tubes.items()}
        risk = risk_at_the_edge(tubes["joint"])
        with (path / "pinned.npz").open("xb") as file:
            np.savez(file, **arrays, **labels, risk=np.nan if risk is None else risk)
