"""The matrix zonotope, in its general dense form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.sets.zonotope import Zonotope


@dataclass(frozen=True, eq=False)
class MatrixZonotope:
    """The matrices {center + Σ b[i] · generators[i] : |b| <= 1}, with any leading batch shape.

    Attributes
    ----------
    center : (..., rows, columns)
    generators : (..., count, rows, columns)

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach.sets import MatrixZonotope, Zonotope
    >>> gains = MatrixZonotope(np.array([[2.0]]), np.array([[[0.5]]]))  # from 1.5 to 2.5
    >>> product = gains @ Zonotope(np.array([1.0]), np.array([[0.5]]))
    >>> product.center.tolist(), product.radius.tolist()
    ([2.0], [1.75])
    """

    center: Array
    generators: Array

    def __matmul__(self, zonotope: Zonotope) -> Zonotope:
        """Enclose M @ z for every matrix M of this set and every z in `zonotope`."""
        terms = np.concatenate([zonotope.center[..., None], zonotope.generators], axis=-1)
        uncertain = np.moveaxis(self.generators @ terms[..., None, :, :], -3, -2)
        uncertain = uncertain.reshape(*uncertain.shape[:-2], -1)
        return zonotope.map(self.center) + Zonotope(np.zeros(uncertain.shape[:-1]), uncertain)

    def contains(self, matrix: Array) -> Mask:
        """Return whether `matrix`, (..., rows, columns), is a member."""
        size = self.center.shape[-2] * self.center.shape[-1]
        generators = self.generators.reshape(*self.generators.shape[:-2], size)
        flat = Zonotope(self.center.reshape(*self.center.shape[:-2], size), generators.mT)
        return flat.contains(matrix.reshape(*matrix.shape[:-2], size))
