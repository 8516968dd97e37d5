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
from zonoreach.models.onestep.lags import Lags, standard_forms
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
    prompt_shape: tuple[int, int]  # tokens, and numbers a token
    unit: Array  # (n_y,): of the network's answer, in standardised outputs

    @classmethod
    def fit(cls, regressors: Array, residuals: Array, lags: Lags, order: int) -> Tokens:
        """Scale the tokens to these regressors, and the answer to the `residuals` to be learnt.

        The query token holds the prompt again, and the whitened features of `lags`.
        """
        identity = np.eye(regressors.shape[1])
        samples = []
        for back in reversed(range(min(_PROMPT, order))):
            for channel, first in enumerate(lags.first_ages):
                ages = np.minimum([first + back, first + back + 1], order)
                value, before = identity[lags.index(order, channel, ages)]
                free = channel < lags.n_y and lags.free[channel]
                samples.append(value - before if free else value)
        prompt = standard_forms(regressors, np.array(samples).T)
        basis = standard_forms(regressors, lags.basis(order)[0])
        white = basis @ token_whitener((regressors - regressors.mean(axis=0)) @ basis)
        forms = np.hstack([prompt, prompt, white])
        offsets = -regressors.mean(axis=0) @ forms
        values = regressors @ forms + offsets
        prompt_shape = (len(samples) // lags.channels, lags.channels)
        unit = np.sqrt(np.square(residuals).mean(axis=0)) + 1e-12
        return cls(forms, offsets, values.min(axis=0), values.max(axis=0), prompt_shape, unit)

    def __call__(self, regressors: Array) -> tuple[Array, Array]:
        """Return the prompt and the query token, each (..., tokens, features)."""
        values = regressors @ self.forms + self.offsets
        values = np.minimum(np.maximum(values, self.lower), self.upper)
        size = self.prompt_shape[0] * self.prompt_shape[1]
        prompt = values[..., :size].reshape(*values.shape[:-1], *self.prompt_shape)
        return prompt, values[..., None, size:]


@dataclass(frozen=True, eq=False)
class Corrected:
    """Dynamics that add a share of a network's correction to `base`."""

    base: Narx
    tokens: Tokens
    share: float = 1.0
    network: Network | None = None  # None until it is trained

    def samples(self, regressors: Array, changes: Array) -> Samples:
        """Return the network's training samples, whose targets are the residuals of `base`."""
        targets = (changes - self.base(regressors)) / self.tokens.unit
        return Samples(*self.tokens(regressors), targets[:, None].clip(-1e6, 1e6))

    @staticmethod
    def loss(answer: Tensor, targets: Tensor) -> Tensor:
        """Return the Huber loss, which is linear past three deviations, where glitches lie."""
        error = (answer - targets.to(answer.dtype)).abs()
        near = error.clamp(max=3.0)
        return (near * (error - near / 2)).mean() + 1e-12

    def beside(self, other: Narx, share: float) -> Corrected:
        """Return (1 - share) · other + share · (base + the network's whole correction)."""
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
