"""Uncorrelated combinations of a table's columns.

Successive samples are nearly equal, and their small differences carry a plant's state. Whitening
makes those differences as large as the samples themselves.
"""

import numpy as np

from zonoreach.arrays import Array

# A network's tokens. A quickly sampled plant shows its speed and acceleration in faint directions.
_FAINT = 1e-3  # a variance. With more the network learns nothing there, and with less it sees noise
_STILL = 1e-6  # a variance under which a direction is left out. Less would let rounding in
_MOST_DIRECTIONS = 32  # more show more of a long history, and take more weights and time


def principal_axes(rows: Array) -> tuple[Array, Array]:
    """Return the rising variances of centred rows along their principal axes, and those axes."""
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return variances.clip(0), axes


def whitener(rows: Array, faint: float) -> Array:
    """Return the principal axes as columns, each divided by √(its variance + faint)."""
    variances, axes = principal_axes(rows)
    return np.asarray(axes / np.sqrt(variances + faint))


def token_whitener(rows: Array) -> Array:
    """Return a `whitener` of standardised rows for a network, with the strongest axes alone."""
    variances, axes = principal_axes(rows)
    kept = np.flatnonzero(variances > _STILL)[-_MOST_DIRECTIONS:]
    return np.asarray(axes[:, kept] / np.sqrt(variances[kept] + _FAINT))
