"""The reachable sets of a linear plant whose matrices and noise bounds are known."""

import numpy as np

from zonoreach.data.experiment import Experiment
from zonoreach.data.plants import LinearPlant
from zonoreach.sets import Zonotope


def exact_sets(plant: LinearPlant, experiment: Experiment, rows: int) -> Zonotope:
    """The true output reachable sets at steps 0 to rows - 1, (..., rows, n_y)."""
    process = Zonotope(np.zeros(len(plant.A)), plant.process_noise)
    sensed = Zonotope.box(np.zeros(len(plant.C)), plant.measurement_noise)
    input_sets = experiment.input_sets(rows)
    state = experiment.initial_set
    sets = []
    for row in range(rows):
        inputs = input_sets[..., row]
        sets.append((state.map(plant.C) + (sensed + inputs.map(plant.D)))[..., None])
        state = state.map(plant.A) + inputs.map(plant.B) + process
    return Zonotope.concatenate(sets, axis=-1)
