"""A simulator of one's own: a driven pendulum whose angle is measured."""

import numpy as np


class Pendulum:
    def __init__(self, damping: float, dt: float) -> None:
        self.damping, self.dt = damping, dt

    def simulate(
        self, initial: np.ndarray, inputs: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        angle, speed = initial.T
        angles = []
        for torque in inputs[..., 0].T:
            angles.append(angle)
            speed = speed + self.dt * (torque - self.damping * speed - 9.81 * np.sin(angle))
            angle = angle + self.dt * speed
        outputs = np.stack(angles, axis=1)[..., None]
        return outputs + rng.uniform(-0.005, 0.005, outputs.shape)
