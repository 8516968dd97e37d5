from dataclasses import dataclass

import numpy as np
import pytest


@dataclass(frozen=True)
class Room:
    """y' = 0.85 y + 0.15 (gain · heating one row earlier + weather / 2) + noise."""

    predictor: object
    history: tuple
    gain: float

    @staticmethod
    def step(y, heating, weather, gain, rng):
        return (
            0.85 * y + 0.15 * (gain * heating + weather / 2) + 0.003 * rng.normal(size=np.shape(y))
        )

    def run(self, pid, weather, load=0.0):
        """True outputs and commands (steps, runs), under a weather (steps, runs)."""
        rng, (outputs, inputs) = np.random.default_rng(5), self.history
        y, waiting = np.full(weather.shape[1], outputs[-1, 0]), [*inputs[-2:, 0]]
        state, rows, loads = None, [], np.broadcast_to(load, len(weather))
        for before, extra in zip([inputs[-1, 1], *weather], loads, strict=False):
            y = self.step(y, waiting.pop(0), before, self.gain, rng)
            command, state = pid(y[:, None], state)
            waiting.append(command[:, 0] + extra)
            rows.append((y, command[:, 0]))
        return np.array(rows).swapaxes(0, 1)


def room_of(learn, gain, rows, hold=6):
    """Its inputs were logged within ±1, and its history rests at 0."""
    rng = np.random.default_rng(0)
    inputs = np.repeat(rng.uniform(-1, 1, (rows // hold, 2)), hold, axis=0)
    inputs = np.vstack([inputs, np.zeros((60, 2))])
    outputs = np.zeros((len(inputs), 1))
    for k in range(1, len(inputs) - 1):
        outputs[k + 1] = Room.step(outputs[k], inputs[k - 1, 0], inputs[k, 1], gain, rng)
    predictor, _ = learn(inputs[:rows], outputs[:rows], "order=3")
    return Room(predictor, (outputs[-20:], inputs[-20:]), gain)


@pytest.fixture(scope="session")
def room(learn):
    return room_of(learn, 1.0, 2400)


@pytest.fixture(scope="session")
def fridge(learn):
    """It cools, and its log is short."""
    return room_of(learn, -1.0, 420)
