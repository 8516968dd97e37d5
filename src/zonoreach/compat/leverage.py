"""How predictors of formats 2 and 3 judge their own error: by the leverage of a query's rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from zonoreach.arrays import Array, Indices, as_array
from zonoreach.data.query import Dimensions
from zonoreach.predictor.uncertainty import regressor_places


@dataclass(frozen=True, eq=False)
class Leverage:
    """What the fit's uncertainty adds to the noise's variance, by the delta method."""

    shape: Dimensions
    middle: Array  # (regressor size,)
    whitener: Array  # (regressor size, features): a feature's square is its leverage
    forms: Array  # (checks, horizon * horizon): from leverages to a share of the noise's variance

    def __call__(self, windows: Array) -> Array:
        flat = windows.reshape(*windows.shape[:-2], windows.shape[-2] * windows.shape[-1])
        white = (flat[..., self._places] - self.middle) @ self.whitener
        leverages = (white @ white.mT).reshape(*flat.shape[:-1], self.forms.shape[1])
        return as_array(leverages @ self.forms.T)

    def cause(self, window: Array) -> str:
        return ""

    @cached_property
    def _places(self) -> Indices:
        return regressor_places(self.shape)
