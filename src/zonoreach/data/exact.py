"""The reachable sets of a linear plant whose matrices and noise bounds are known."""

import numpy as np

from zonoreach.data.experiment import Experiment
from zonoreach.data.plants import LinearPlant
from zonoreach.sets import Zonotope


def exact_sets(plant: LinearPlant, experiment: Experiment, rows: int) -> Zonotope:
    """The true output reachable sets at steps 0 to rows - 1, (..., rows, n_y)."""
    process = Zonotope(np.zeros(len(plant.A)), plant.process_noise)
    sensed = Zonotope.box(np.zeros(len(plant.C)), plant.measurement_noise)
    sensed = sensed + experiment.input_set.map(plant.D)
    state, sets = experiment.initial_set, []
    for _ in range(rows):
        sets.append((state.map(plant.C) + sensed)[..., None])
        state = state.map(plant.A) + experiment.input_set.map(plant.B) + process
    return Zonotope.concatenate(sets, axis=-1)
