from dataclasses import dataclass

import numpy as np
import pytest


@dataclass(frozen=True)
class Lag:
    """y' = 0.8 y + 0.2 drive(u) + noise, whose true runs can be drawn at will."""

    power: int = 1
    noise: float = 0.01

    def run(self, start, controller, steps, count, rng):
        """Outputs and inputs (steps, count, 1), from the output of the first step's row before."""
        (y, u), state, rows = np.reshape(start, (2, 1, 1)).repeat(count, axis=1), None, []
        for _ in range(steps):
            y = 0.8 * y + 0.2 * u**self.power + self.noise * rng.normal(size=y.shape)
            u, state = controller(y, state)
            rows.append((y, u))
        return np.array(rows).swapaxes(0, 1)

    def follow(self, start, plan, count, rng):
        def planned(outputs, step):
            return np.full_like(outputs, plan[step or 0]), (step or 0) + 1

        return self.run(start, planned, len(plan), count, rng)

    def record(self, rows, rng):
        plan = np.repeat(rng.uniform(0, 1, rows), rng.integers(1, 12, rows))[:rows]
        outputs, inputs = self.follow((0.4, 0.5), plan, 1, rng)[:, :, 0]
        return inputs, outputs


@dataclass(frozen=True)
class Rig:
    plant: Lag
    predictor: object
    outputs: np.ndarray
    inputs: np.ndarray

    @property
    def history(self):
        return self.outputs, self.inputs

    @property
    def start(self):
        return self.outputs[-1, 0], self.inputs[-1, 0]


def rig_of(plant, learn):
    rng = np.random.default_rng(0)
    predictor, _ = learn(*plant.record(2400, rng), "order=3")
    inputs, outputs = plant.record(50, rng)
    return Rig(plant, predictor, outputs, inputs)


@pytest.fixture(scope="session")
def straight(learn):
    return rig_of(Lag(), learn)


@pytest.fixture(scope="session")
def squared(learn):
    return rig_of(Lag(power=2, noise=0.004), learn)


@pytest.fixture(params=["straight", "squared"])
def lag(request):
    return request.getfixturevalue(request.param)
