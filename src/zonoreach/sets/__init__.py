"""Zonotopes and matrix zonotopes in float64, with any leading batch shape."""

from zonoreach.sets.fit import fit_sequence, fit_zonotope
from zonoreach.sets.matrix_zonotope import MatrixZonotope
from zonoreach.sets.zonotope import Zonotope

__all__ = ["MatrixZonotope", "Zonotope", "fit_sequence", "fit_zonotope"]
