"""A score of your own. Predicting imports it, so it has a file without torch."""

import numpy as np

from zonoreach import Zonotope


class Padded:
    """The least factor by which a set's box, first grown by `pad`, holds the outcome."""

    def __init__(self, pad=0.01):
        self.pad = pad

    def __call__(self, sets, outcomes):
        return (np.abs(outcomes - sets.center) / (sets.radius + self.pad)).max(axis=-1)

    def resize(self, sets, threshold):
        return Zonotope.box(sets.center, (sets.radius + self.pad) * threshold[..., None])
