"""Learning from tightened labels: a window of sets in, the next set out, step after step.

A set is one token for its centre and one for each generator, as in the paper.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.extremes import searched
from zonoreach.models.labels import Labels, NominalModel
from zonoreach.models.protocols import Enclosure, Feedback
from zonoreach.models.samples import Samples, Scaler
from zonoreach.models.trained import Network
from zonoreach.sets import Zonotope

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class RolloutModel:
    """Turns a window of sets into tokens, and the network's answer into the next set."""

    nominal: NominalModel
    generators: int  # K_g
    centers: Scaler
    size: Array  # (n_y,): the unit of generators, and of corrections to the nominal centre
    inputs: Scaler | None  # None leaves the inputs out of the tokens
    feedthrough: bool
    network: Network | None = None  # None until it is trained

    affine = False
    causal = True
    gives_boxes = False

    @classmethod
    def fit(
        cls,
        labels: Labels,
        nominal: NominalModel,
        generators: int,
        with_inputs: bool,
        feedthrough: bool,
        residual: bool = True,
    ) -> RolloutModel:
        """Fit the tokens' scales to the labels. The network is still to be trained.

        With `residual` it will correct the centre of the `nominal` model. Without, it predicts the
        centre itself, as in the paper: it then starts from the labels' mean, in units of their
        spread. Either way centre and generators share one unit, as the paper's loss needs.
        """
        usable = labels.sets[labels.usable]
        size = np.maximum(np.median(usable.radius, axis=0), 1e-150) / 2
        if not residual:
            nominal = nominal.constant(usable.center.mean(axis=0))
            size = np.maximum(size, usable.center.std(axis=0))
        inputs = Scaler.fit(_input_features(labels.query.plan), (0, 1)) if with_inputs else None
        return cls(nominal, generators, Scaler.fit(usable.center), size, inputs, feedthrough)

    def samples(self, labels: Labels, rollout: int = 1) -> Samples:
        """Return every usable label with the sets before it, in sequences of `rollout` steps."""
        query = labels.query
        parts = []
        sequence = self._canonical(Zonotope.concatenate([query.outputs, labels.sets], axis=-1))
        for step in range(query.dimensions.horizon):
            window = _window(query, sequence, step)
            label = sequence[:, query.dimensions.order + step]
            shift = (label.center - self.nominal(window)) / self.size
            targets = np.concatenate([shift[:, None], self._generator_tokens(label)], axis=1)
            tokens = self._tokens(window, step, query.dimensions.horizon)
            parts.append([part[labels.usable[:, step]] for part in (*tokens, targets)])
        prompt, queries, targets = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Samples(prompt, queries, targets, labels.sequences(rollout) if rollout > 1 else None)

    @staticmethod
    def loss(answer: Tensor, targets: Tensor) -> Tensor:
        """Return the paper's loss: the mean squared error of a centre's or generator's token."""
        return (answer - targets).square().sum(dim=-1).mean()

    @property
    def free_entries(self) -> Array:
        """(n_y, K_g): 1 where the network's answer counts. The last n_y generators are a box."""
        n_y = len(self.size)
        return np.hstack([np.ones((n_y, self.generators - n_y)), np.eye(n_y)])

    def enclose(self, query: Query) -> Enclosure:
        return searched(self.sets, query)

    def sets(self, query: Query, feedback: Feedback | None = None) -> Zonotope:
        """Predict the sets step by step. Each is fed back as it is, or through `feedback`."""
        assert self.network is not None
        horizon = query.dimensions.horizon
        sequence = self._canonical(query.outputs)
        predicted = []
        for step in range(horizon):
            window = _window(query, sequence, step)
            answer = self.network(*self._tokens(window, step, horizon)) * self.size
            center = self.nominal(window) + answer[..., 0, :]
            new = Zonotope(center, answer[..., 1:, :].mT * self.free_entries)
            predicted.append(new[..., None])
            fed = self._canonical(new if feedback is None else feedback(step, new))
            sequence = Zonotope.concatenate([sequence, fed[..., None]], axis=-1)
        return Zonotope.concatenate(predicted, axis=-1)

    def _canonical(self, sets: Zonotope) -> Zonotope:
        """Enclose the sets by K_g generators with fixed roles, whatever their order was.

        The slanted ones come first, most slanted first, each with its largest entry positive.
        The last n_y are a box. Sorting those by length too would swap sides of similar length
        from label to label, and the squared error would then teach their mean, a thin set.
        """
        spare = Zonotope.point(np.zeros(sets.dim)).padded(self.generators + 1)  # wins ties
        unit = self.size[:, None]
        columns = (spare + Zonotope(sets.center, sets.generators / unit)).reduce(self.generators)
        ranked = columns.generators
        largest = np.take_along_axis(ranked, np.abs(ranked).argmax(axis=-2, keepdims=True), axis=-2)
        return Zonotope(sets.center, ranked * np.where(largest < 0, -unit, unit))

    def _generator_tokens(self, sets: Zonotope) -> Array:
        return np.asarray((sets.generators.mT / self.size).clip(-1e9, 1e9))

    def _tokens(self, window: Query, step: int, horizon: int) -> tuple[Array, Array]:
        """Return the prompt and the query tokens. Each ends with its time, and its inputs."""
        order = window.dimensions.order
        per_set = 1 + self.generators
        centers = self.centers(window.outputs.center)[..., None, :]
        values = np.concatenate([centers, self._generator_tokens(window.outputs)], axis=-2)
        times = (step + np.arange(order + 1.0)[:, None]) / (order + horizon)
        extras = np.broadcast_to(times, (*window.shape, order + 1, 1))
        if self.inputs is not None:
            applied = Zonotope.concatenate([window.inputs, window.plan], axis=-1)
            features = self.inputs(_input_features(applied))
            features[..., -1, :] *= self.feedthrough
            extras = np.concatenate([extras, features], axis=-1)
        extras = extras[..., None, :].repeat(per_set, axis=-2)
        prompt = np.concatenate([values, extras[..., :-1, :, :]], axis=-1)
        prompt = prompt.reshape(*window.shape, order * per_set, prompt.shape[-1])
        return prompt, extras[..., -1, :, :]


def _window(query: Query, sequence: Zonotope, step: int) -> Query:
    """Return the one-step query behind `step`, with output sets taken from `sequence`."""
    end = step + query.dimensions.order
    inputs = Zonotope.concatenate([query.inputs, query.plan], axis=-1)
    return Query(sequence[..., step:end], inputs[..., step:end], inputs[..., end : end + 1])


def _input_features(inputs: Zonotope) -> Array:
    return np.concatenate([inputs.center, inputs.radius], axis=-1)
