"""Confidence intervals for a measured share."""

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array


def clopper_pearson(share: ArrayLike, count: float, tail: float = 0.025) -> Array:
    """Return the exact binomial interval, (..., 2), with probability `tail` beyond each end."""
    from scipy.special import betaincinv

    hits = np.asarray(share, dtype=np.float64) * count
    lower = np.where(hits > 0, betaincinv(np.maximum(hits, 1e-9), count - hits + 1, tail), 0.0)
    upper = betaincinv(hits + 1, np.maximum(count - hits, 1e-9), 1 - tail)
    return np.stack([lower, np.where(hits < count, upper, 1.0)], axis=-1)
