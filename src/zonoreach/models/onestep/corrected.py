"""Learning one step ahead: the network corrects the next output of a closed-form model.

The prompt is the last samples. The one query token embeds the whitened regressor, since attention
from raw samples alone learns their small differences slowly.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array, as_array
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.lags import Lags, place, standard_forms
from zonoreach.models.samples import Samples
from zonoreach.models.trained import Network
from zonoreach.models.whitening import token_whitener
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from torch import Tensor

_PROMPT = 2  # samples. More take longer in every step, and the query token already sums them up


@dataclass(frozen=True, eq=False)
class Tokens:
    """Linear forms of the regressor, clipped to what the network was trained on."""

    forms: Array  # (regressor size, numbers): the prompt's tokens, then the query token
    offsets: Array
    lower: Array
    upper: Array
    prompt: tuple[int, int]  # tokens, and numbers a token
    unit: Array  # (n_y,): of the network's answer, in standardised outputs

    @classmethod
    def fit(cls, regressors: Array, residuals: Array, lags: Lags, order: int) -> Tokens:
        """`lags` are those that the query token embeds, and `residuals` what is to be learnt."""
        n_y, channels = len(lags.free), len(lags.free) + len(lags.delays)
        unit, samples = np.eye(regressors.shape[1]), []
        for back in range(min(_PROMPT, order))[::-1]:
            for channel, first in enumerate((*[1] * n_y, *lags.delays)):
                ages = np.minimum([first + back, first + back + 1], order)
                value, before = unit[place(order, channels, n_y, channel, ages)]
                samples.append(value - before if channel < n_y and lags.free[channel] else value)
        prompt, basis = standard_forms(regressors, np.array(samples).T), lags.basis(order)[0]
        basis = standard_forms(regressors, basis)
        white = basis @ token_whitener((regressors - regressors.mean(axis=0)) @ basis)
        forms = np.hstack([prompt, prompt, white])
        offsets = -regressors.mean(axis=0) @ forms
        values = regressors @ forms + offsets
        shape = (len(samples) // channels, channels)
        size = np.sqrt(np.square(residuals).mean(axis=0)) + 1e-12
        return cls(forms, offsets, values.min(axis=0), values.max(axis=0), shape, size)

    def __call__(self, regressors: Array) -> tuple[Array, Array]:
        """The prompt and the query token."""
        values = regressors @ self.forms + self.offsets
        values = np.minimum(np.maximum(values, self.lower), self.upper)
        size = self.prompt[0] * self.prompt[1]
        prompt = values[..., :size].reshape(*values.shape[:-1], *self.prompt)
        return prompt, values[..., None, size:]


@dataclass(frozen=True, eq=False)
class Corrected:
    """Dynamics that add a share of a network's correction to `base`."""

    base: Narx
    tokens: Tokens
    share: float = 1.0
    network: Network | None = None  # None until it is trained

    def samples(self, regressors: Array, changes: Array) -> Samples:
        targets = (changes - self.base(regressors)) / self.tokens.unit
        return Samples(*self.tokens(regressors), targets[:, None].clip(-1e6, 1e6))

    @staticmethod
    def loss(answer: Tensor, targets: Tensor) -> Tensor:
        """The squared error, growing only linearly past a few deviations, where glitches lie."""
        error = (answer - targets.to(answer.dtype)).abs()
        near = error.clamp(max=3.0)
        return (near * (error - near / 2)).mean() + 1e-12

    def beside(self, other: Narx, share: float) -> Corrected:
        """The mean of `other` and, with `share`, of these dynamics with their whole correction."""
        return replace(self, base=other.blended(self.base, share), share=share)

    @property
    def linear(self) -> bool:
        return self.base.linear and not self.share

    @property
    def encloses(self) -> bool:
        return self.base.encloses and not self.share

    def __call__(self, regressors: Array) -> Array:
        if not self.share:
            return self.base(regressors)
        assert self.network is not None
        answer = self.network(*self.tokens(regressors))[..., 0, :]
        return as_array(self.base(regressors) + self.share * self.tokens.unit * answer)

    def enclose(self, regressors: Zonotope) -> Zonotope:
        assert self.encloses
        return self.base.enclose(regressors)
