"""The Transformer of earlier stored predictors: plain arrays, and its forward pass in NumPy.

Nothing writes these any more. A test holds this pass to that of `networks.Transformer`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, singledispatch

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.trained import in_batches

EPSILON = 1e-5  # added to the variance in a layer norm
_CHUNK = 512  # tokens a forward pass: larger ones fall out of the cache
# Abramowitz and Stegun, 26.2.17: the normal tail to within 7.5e-8, highest power first.
_POWERS = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153)
_TAIL = [coefficient / (2 * np.pi) ** 0.5 for coefficient in _POWERS]
_TAIL_UNIT = 1 / 0.2316419


@dataclass(frozen=True)
class Architecture:
    width: int
    heads: int
    layers: int
    hidden: int
    prompt: tuple[int, int]  # tokens, and features a token
    queries: tuple[int, int]
    outputs: int  # numbers a query token


@dataclass(frozen=True, eq=False)
class Weights:
    """The state of a `Transformer`, which answers in single precision on the CPU."""

    shape: Architecture
    state: dict[str, Array]

    causal = True

    def __call__(self, prompt: Array, queries: Array) -> Array:
        """Map (..., tokens, features) each to (..., query tokens, outputs)."""
        if queries.ndim == 2:
            answer = self._forward(prompt.astype(np.float32), queries.astype(np.float32))
            return answer.astype(np.float64)
        return in_batches(self._forward, prompt, queries, self.shape.outputs, _CHUNK)

    def _forward(self, prompt: Array, queries: Array) -> Array:
        layers, shape = self._layers, self.shape
        read = [layers["read_prompt"].linear(prompt), layers["read_queries"].linear(queries)]
        x = np.concatenate(read, axis=-2) + self._positions
        for depth in range(shape.layers):
            block = f"blocks.{depth}."
            kept = shape.queries[0] if depth == shape.layers - 1 else len(self._mask)
            mixed = self._attended(layers[block + "project"](normalised(x)), kept)
            x = x[..., -kept:, :] + layers[block + "merge"](mixed)
            x = x + layers[block + "contract"](gelu(layers[block + "expand"](normalised(x))))
        answer: Array = (x[..., None, :] @ self._head)[..., 0, :] + self.state["bias"]
        return answer

    def _attended(self, projected: Array, kept: int) -> Array:
        """Return the causal attention of the last `kept` tokens."""
        batch = projected.shape[:-2]
        heads = self.shape.heads
        parts = projected.reshape(*projected.shape[:-1], 3 * heads, -1).swapaxes(-3, -2)
        query, key = parts[..., :heads, -kept:, :], parts[..., heads:-heads, :, :]
        scores = query @ key.mT
        shares = softmax(scores + self._mask[-kept:] if kept > 1 else scores)
        mixed: Array = shares @ parts[..., -heads:, :, :]
        return mixed.swapaxes(-3, -2).reshape(*batch, kept, self.shape.width)

    @cached_property
    def _mask(self) -> Array:
        tokens = self.shape.prompt[0] + self.shape.queries[0]
        return np.triu(np.full((tokens, tokens), -np.inf, np.float32), 1)

    @cached_property
    def _positions(self) -> Array:
        """The position embeddings, plus the bias of the layer that reads each token."""
        biases = [self.state["read_prompt.bias"], self.state["read_queries.bias"]]
        counts = [self.shape.prompt[0], self.shape.queries[0]]
        return np.asarray(self.state["positions"] + np.repeat(biases, counts, axis=0))

    @cached_property
    def _head(self) -> Array:
        return self.state["head"] / np.float32(self.shape.width**0.5)

    @cached_property
    def _layers(self) -> dict[str, _Dense]:
        """Each linear layer, with the scale and shift of the norm before it folded in."""
        width = self.shape.width
        layers = {}
        norms = {"project": "attention_norm", "expand": "feed_norm"}
        names = [key.removesuffix(".bias") for key in self.state if key.endswith(".bias")]
        for name in (name for name in names if not name.endswith("_norm")):
            weight = self.state[f"{name}.weight"].T.copy()
            bias = self.state[f"{name}.bias"].copy()
            block, _, role = name.rpartition(".")
            if role in norms:
                bias += self.state[f"{block}.{norms[role]}.bias"] @ weight
                weight *= self.state[f"{block}.{norms[role]}.weight"][:, None]
            if role == "project":  # the scale of the attention scores
                for part in (weight, bias):
                    part[..., :width] /= (width // self.shape.heads) ** 0.5
            layers[name] = _Dense(weight, bias)
        return layers


@dataclass(frozen=True, eq=False)
class _Dense:
    weight: Array  # (features in, features out)
    bias: Array

    def __call__(self, x: Array) -> Array:
        return self.linear(x) + self.bias

    def linear(self, x: Array) -> Array:
        if x.ndim == 2:
            return x @ self.weight
        flat = x.reshape(-1, x.shape[-1]) @ self.weight  # one product, not one a query
        return flat.reshape(*x.shape[:-1], -1)


# An exported graph has an operator of its own for each of these three, along the last axis.


@singledispatch
def normalised(x: Array) -> Array:
    mean = _averaging(x.shape[-1])
    x = x - x @ mean
    return x / np.sqrt((x * x) @ mean + EPSILON)


@singledispatch
def softmax(x: Array) -> Array:
    powers = np.exp(x - x.max(axis=-1, keepdims=True))
    shares: Array = powers / powers.sum(axis=-1, keepdims=True)
    return shares


@singledispatch
def gelu(x: Array) -> Array:
    size = np.abs(x)
    t = _TAIL_UNIT / (_TAIL_UNIT + size)
    tail = _TAIL[0] * t
    for coefficient in _TAIL[1:]:
        tail += coefficient
        tail *= t
    result: Array = np.maximum(x, 0) - size * tail * np.exp(-0.5 * x * x)
    return result


@cache
def _averaging(size: int) -> Array:
    """Return a column whose product is a mean, at a fraction of the cost of `mean`."""
    return np.full((size, 1), 1 / size, np.float32)
