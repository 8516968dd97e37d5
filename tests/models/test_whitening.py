import numpy as np

from zonoreach.models.whitening import token_whitener, whitener


def test_whitened_rows_are_uncorrelated_with_a_variance_of_one(rng):
    rows = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 3))
    white = rows @ whitener(rows, 0.0)
    np.testing.assert_allclose(white.T @ white / 500, np.eye(3), atol=1e-9)


def test_a_network_reads_no_direction_that_never_moved(rng):
    first, second = rng.normal(size=(2, 500))
    directions = token_whitener(np.column_stack([first, second, first + second]))
    assert directions.shape == (3, 2)
    np.testing.assert_allclose([1, 1, -1] @ directions, 0, atol=1e-9)
