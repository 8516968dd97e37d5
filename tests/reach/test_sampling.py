import numpy as np

from zonoreach.data import Runs
from zonoreach.reach.sampling import one_step_windows


def test_a_few_samples_still_hold_the_rare_moves_of_an_input(rng):
    inputs = (np.arange(3000) >= 1234).astype(float)[:, None]
    chosen = one_step_windows(Runs(inputs, rng.normal(size=(3000, 1))).windows(8), 3, 100)
    assert len(np.unique(chosen.outputs, axis=0)) == 100
    assert sorted(set(chosen.inputs.sum(axis=(1, 2)))) == [0, 1, 2, 3, 4]
