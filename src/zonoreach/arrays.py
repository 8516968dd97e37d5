"""Array types, and helpers that make arrays."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from zonoreach.errors import InputError

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]


class Symbolic:
    """An array whose values are unknown. Export passes these through the code that predicts."""


def as_array(value: Any, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """Convert like `np.asarray`, but pass a symbolic array through, so that export can trace it."""
    return cast("Array", value) if isinstance(value, Symbolic) else np.asarray(value, dtype)


def finite(value: ArrayLike, name: str) -> Array:
    """Return `value` as a float64 array, or raise an error about `name` unless it is finite."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array


def evenly(count: int, most: int) -> Indices:
    """Return at most `most` evenly spaced indices below `count`. Two or more include both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def rounding_floor(targets: Array) -> Array:
    """Return the least residual bound for targets (rows, ...) that rounding cannot break."""
    return np.asarray(1e-9 * np.ptp(targets, axis=0) + 1e-13 * np.abs(targets).max(axis=0) + 1e-100)
