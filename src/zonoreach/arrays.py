"""Array types, and two helpers that make arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zonoreach.errors import InputError

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]


def finite(value: ArrayLike, name: str) -> Array:
    """`value` as a float64 array, refused under `name` unless every entry is a finite number."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def evenly(count: int, most: int) -> Indices:
    """At most `most` evenly spaced indices below `count`; from two on, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
