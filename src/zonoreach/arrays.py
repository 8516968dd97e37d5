"""Array types, and the check that turns a caller's value into one."""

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
