import numpy as np
import pytest

from zonoreach import Runs
from zonoreach.models.feedback import reacts

CONTROLS = {
    "white": (False, lambda y, level, rng: rng.normal(size=y.shape)),
    "steps by a timetable": (False, lambda y, level, rng: level),
    "proportional": (True, lambda y, level, rng: level - 0.5 * y),
    "on-off": (True, lambda y, level, rng: np.sign(0.3 * level - y)),
}


@pytest.mark.parametrize("name", CONTROLS)
def test_only_inputs_that_follow_the_outputs_react(name, rng):
    expected, control = CONTROLS[name]
    y, levels, rows = np.zeros(100), rng.normal(size=(4, 100)).repeat(10, axis=0), []
    for level in levels:
        u = control(y, level, rng)
        rows.append((u, y))
        y = 0.8 * y + 0.2 * u + 0.05 * rng.normal(size=100)
    inputs, outputs = np.moveaxis(np.array(rows), 0, -1)[..., None]
    assert reacts([Runs(*run) for run in zip(inputs, outputs, strict=True)], False) == expected
