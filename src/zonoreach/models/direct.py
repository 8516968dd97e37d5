"""Learning from outcomes: one pass corrects the linear model's box at every step.

There is one token a step. The network starts at zero, which is the linear answer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.models.comparison import CLEAR
from zonoreach.models.extremes import searched
from zonoreach.models.linear import LinearModel, z_scores
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.models.samples import Samples, Scaler
from zonoreach.models.trained import Network
from zonoreach.models.whitening import token_whitener
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from torch import Tensor

# How far a set's size may depart from the linear one, as a logarithm.
_LOG_RANGE = 8.0  # more suits a plant that is all but exact at times, and lets the loss overflow


@dataclass(frozen=True, eq=False)
class Uncorrected:
    """A closed-form model's mean and standard deviation, each (..., horizon, n_y)."""

    center: Array
    deviation: Array
    tokens: Callable[[], tuple[Array, Array]]  # the network's prompt and query tokens


class CorrectedBoxes(ABC):
    """The boxes of a closed-form model, which a network shifts and scales."""

    baseline: ClassVar[str]  # what a run calls that model
    price: ClassVar[float]  # what a network must gain on it
    reach: Array  # (horizon, n_y): a box's radius, in predicted standard deviations
    center_share: float  # how much of each correction is used
    size_share: float
    network: Network | None  # None until it is trained

    gives_boxes = True

    @abstractmethod
    def uncorrected(self, query: Query) -> Uncorrected: ...

    def samples(self, examples: Examples) -> Samples:
        """Return samples whose targets are the mean and variance of the outcomes' z-scores."""
        parts = []
        for chunk in examples.chunks():
            answer = self.uncorrected(chunk.query)
            errors = z_scores(chunk.outcomes, answer.center, answer.deviation)
            moments = np.concatenate([errors.mean(axis=1), errors.var(axis=1)], axis=-1)
            parts.append(Samples(*answer.tokens(), moments.clip(-1e6, 1e6)))
        return Samples.concatenate(parts)

    @staticmethod
    def loss(answer: Tensor, targets: Tensor) -> Tensor:
        """Return the mean of (s + error² / s) / 2, for the predicted size s.

        It is least where s is the root mean square error, and then equals it. So it lowers the
        mean width, where a likelihood would lower the mean of its logarithm.
        """
        shift, log_size = answer.chunk(2, dim=-1)
        mean, variance = targets.chunk(2, dim=-1)
        size = log_size.clamp(-_LOG_RANGE, _LOG_RANGE).exp()
        return (size + ((mean - shift).square() + variance) / size).mean() / 2

    @property
    def corrects(self) -> bool:
        return bool(self.center_share or self.size_share)

    @property
    def causal(self) -> bool:
        return not self.corrects or self.network is None or self.network.causal

    def corrections(self, uncorrected: Uncorrected) -> tuple[Array, Array]:
        """Return the centre's shift and the size's logarithm, in uncorrected deviations."""
        assert self.network is not None
        n_y = uncorrected.center.shape[-1]
        answer = self.network(*uncorrected.tokens())
        return answer[..., :n_y], answer[..., n_y:].clip(-_LOG_RANGE, _LOG_RANGE)

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        answer = self.uncorrected(query)
        center, deviation = answer.center, answer.deviation
        if self.corrects:
            shift, log_size = self.corrections(answer)
            center = center + self.center_share * shift * deviation
            deviation = deviation * np.exp(self.size_share * log_size)
        return Zonotope.box(center, self.reach * deviation)


@dataclass(frozen=True, eq=False)
class DirectModel(CorrectedBoxes):
    """Corrects the linear model. The prompt is the history, one row a token."""

    linear: LinearModel
    feedthrough: bool
    history: Scaler
    future: Scaler
    whitener: Array  # (history entries, directions)
    reach: Array
    center_share: float = 1.0
    size_share: float = 1.0
    network: Network | None = None

    baseline = "linear"
    price = CLEAR

    @classmethod
    def fit(cls, query: Query, linear: LinearModel, feedthrough: bool) -> DirectModel:
        history = Scaler.fit(_history(query))
        future = Scaler.fit(_future(query, linear.moments(query)[0], feedthrough))
        whitener = token_whitener(history(_history(query)).reshape(query.shape[0], -1))
        return cls(linear, feedthrough, history, future, whitener, linear.reach)

    @property
    def affine(self) -> bool:
        return not self.corrects

    def uncorrected(self, query: Query) -> Uncorrected:
        center, deviation = self.linear.moments(query)
        return Uncorrected(center, deviation, partial(self._tokens, query, center))

    def enclose(self, query: Query) -> Enclosure:
        if self.affine:
            return Enclosure.of(self.sets(query.centers()), self.linear.slopes(query))
        return searched(self.sets, query)

    def _tokens(self, query: Query, center: Array) -> tuple[Array, Array]:
        prompt = self.history(_history(query))
        future = self.future(_future(query, center, self.feedthrough))
        white = prompt.reshape(*query.shape, 1, len(self.whitener)) @ self.whitener
        return prompt, np.concatenate([future, white.repeat(center.shape[-2], axis=-2)], axis=-1)


def _history(query: Query) -> Array:
    outputs, inputs = query.outputs, query.inputs
    return np.concatenate([outputs.center, inputs.center, outputs.radius, inputs.radius], axis=-1)


def _future(query: Query, center: Array, feedthrough: bool) -> Array:
    """Return for each step the linear centre, and the latest inputs that can act on it."""
    past, plan = (np.concatenate([z.center, z.radius], axis=-1) for z in (query.inputs, query.plan))
    before = np.concatenate([past[..., -1:, :], plan[..., :-1, :]], axis=-2)
    return np.concatenate([center, before, plan] if feedthrough else [center, before], axis=-1)
