import numpy as np
import pytest

from zonoreach.data import Runs
from zonoreach.models.structure import excitation
from zonoreach.reach import choose_structure


def autoregression(rng, order, direct):
    inputs, outputs = rng.normal(size=(2, 1000, 12, 1))
    for k in range(order, 12):
        driven = inputs[:, k - 1] + direct * inputs[:, k]
        outputs[:, k] = 0.8 * outputs[:, k - order] + driven + 0.1 * outputs[:, k]
    return Runs(inputs, outputs)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("order", [1, 3, 6])
def test_the_true_order_and_feedthrough_are_found(rng, order, direct):
    runs = autoregression(rng, order, direct)
    structure = choose_structure(runs[:500], runs[500:], 3)
    assert (structure.order, structure.feedthrough) == (order, direct)
    assert len(structure.validation_error) == len(structure.candidates)


@pytest.mark.parametrize("order", [2, 7, 9])
def test_a_given_structure_is_kept(rng, order):
    runs = autoregression(rng, 3, True)
    structure = choose_structure(runs[:500], runs[500:], 3, order=order, feedthrough=False)
    assert (structure.order, structure.feedthrough) == (order, False)


def test_excitation_tells_free_inputs_from_copies_and_constants(rng):
    free, twin = rng.normal(size=(2, 500, 4))
    inputs = np.stack([free, twin, 2 * twin, 0 * free + 3], axis=-1)
    found = excitation(Runs(inputs, rng.normal(size=(500, 4, 1))), 2)
    assert [one["independent_share"] for one in found] == pytest.approx([1, 0, 0, 0], abs=0.05)
