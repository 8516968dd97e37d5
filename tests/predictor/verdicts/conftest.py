import numpy as np
import pytest


@pytest.fixture(scope="session")
def lagging():
    """Inputs and outputs (..., rows, 1) of y' = pole y + (1 - pole) u + shocks."""

    def lagging(control, shocks, pole=0.8):
        y, rows = np.zeros(shocks.shape[:-1]), []
        for row in range(shocks.shape[-1]):
            u = control(y, row) + np.zeros_like(y)
            rows.append((u, y))
            y = pole * y + (1 - pole) * u + shocks[..., row]
        return np.moveaxis(np.array(rows), 0, -1)[..., None]

    return lagging


@pytest.fixture(scope="session")
def steps():
    """A control that ignores the outputs: random levels, each held for `hold` rows."""

    def steps(rng, shape, hold=5, size=1.0):
        levels = size * rng.uniform(0, 1, shape).repeat(hold, axis=-1)
        return lambda y, row: levels[..., row]

    return steps
