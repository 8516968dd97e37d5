import numpy as np
from numpy.testing import assert_allclose

from zonoreach.models.ridge import ridge


def test_ridge_is_least_squares_on_clean_data_and_skips_a_constant(rng):
    rows = np.column_stack([rng.normal(size=(50, 2)) * [1e-6, 1e6], np.full(50, 0.1)])
    assert_allclose(ridge(rows, rows @ [[2e6], [3e-6], [5]] + 7), [[2e6, 3e-6, 0]])


def test_ridge_beats_least_squares_on_few_noisy_rows(rng):
    rows, targets = rng.normal(size=(30, 20)), rng.normal(size=(30, 8))
    plain = np.linalg.lstsq(rows - rows.mean(axis=0), targets)[0]
    assert np.linalg.norm(ridge(rows, targets)) < 0.5 * np.linalg.norm(plain)
