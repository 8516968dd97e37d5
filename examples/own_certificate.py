"""A certificate of your own: no output moves much faster than it ever has.

zonoreach train certificate._target_=examples.own_certificate.SpeedLimit
"""

import numpy as np

from zonoreach import Query, Runs


class SpeedLimit:
    def __init__(self, margin: float = 1.5) -> None:
        self.margin = margin

    def fit(self, runs: Runs) -> None:
        self.speed = self.margin * np.abs(np.diff(runs.outputs, axis=1)).max(axis=(0, 1))

    def outside(self, query: Query, points: np.ndarray) -> np.ndarray:
        """`points` is (queries, horizon, tried, n_y)."""
        latest = query.outputs[:, -1]
        steps = np.arange(1, points.shape[1] + 1)
        reach = latest.radius[:, None] + steps[:, None] * self.speed
        distance = np.abs(points - latest.center[:, None, None])
        return np.asarray((distance > reach[:, :, None]).any(axis=-1))
