"""The reachable sets of a linear plant whose matrices and noise bounds are known."""

import numpy as np

from zonoreach.data.experiment import Experiment
from zonoreach.data.plants import LinearPlant
from zonoreach.sets import Zonotope


def exact_sets(plant: LinearPlant, experiment: Experiment, rows: int) -> Zonotope:
    """Return the true output reachable sets of a known linear plant.

    The sets are propagated without any reduction, as X[k+1] = A X[k] + B U[k] + W and
    Y[k] = C X[k] + D U[k] + V, where + is the Minkowski sum. The input may take any value of U[k]
    at each step, whatever the experiment's `draw` is.

    Parameters
    ----------
    plant : LinearPlant
        The matrices, and the noise sets W and V.
    experiment : Experiment
        The initial set X[0] and the input sets U[k], or a batch of them.
    rows : int
        The number of steps, from step 0 on.

    Returns
    -------
    Zonotope
        Sets of dimension n_y, with the batch shape (..., rows).

    Examples
    --------
    >>> from zonoreach.data.experiment import paper_experiment
    >>> from zonoreach.data.plants import paper_plant
    >>> from zonoreach.reach import exact_sets
    >>> exact_sets(paper_plant(), paper_experiment(), 10).center.shape
    (10, 2)
    """
    process_noise = Zonotope(np.zeros(len(plant.A)), plant.process_noise)
    sensor_noise = Zonotope.box(np.zeros(len(plant.C)), plant.measurement_noise)
    input_sets = experiment.input_sets(rows)
    state = experiment.initial_set
    sets = []
    for row in range(rows):
        inputs = input_sets[..., row]
        noise_and_feedthrough = sensor_noise + inputs.map(plant.D)
        sets.append((state.map(plant.C) + noise_and_feedthrough)[..., None])
        state = state.map(plant.A) + inputs.map(plant.B) + process_noise
    return Zonotope.concatenate(sets, axis=-1)
