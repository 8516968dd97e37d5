"""A trained network as an ONNX graph, which answers without torch and without its own code."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from zonoreach.arrays import Array
from zonoreach.errors import InputError

OPSET = 17  # the first with a layer norm. A later one would shut out older runtimes
INPUTS, OUTPUT = ("prompt", "queries"), "answer"
_CHUNK = 1024  # tokens a pass. More save calls, and fall out of the cache


class Network(Protocol):
    """What a model asks of its trained network."""

    @property
    def causal(self) -> bool:
        """Whether the answer at each query token ignores the later ones."""
        ...

    def __call__(self, prompt: Array, queries: Array) -> Array:
        """Map (..., tokens, features) each to (..., query tokens, outputs)."""
        ...


@dataclass(frozen=True, eq=False)
class OnnxNetwork:
    """A `Network` that onnxruntime runs in single precision, on one thread of the CPU."""

    graph: NDArray[np.uint8]  # the bytes of an ONNX model, as an array so that it is stored as one
    outputs: int  # numbers a query token
    causal: bool
    name: str  # of the class that was trained. Nothing imports it

    def __call__(self, prompt: Array, queries: Array) -> Array:
        return answer_of(queries, prompt, self)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the session, which cannot be pickled. A copy opens its own."""
        return {key: value for key, value in vars(self).items() if key != "_session"}

    def run(self, prompt: Array, queries: Array) -> Array:
        """Run the graph once, on a batch of float32."""
        session, input_names = self._session
        arrays = dict(zip(INPUTS, (prompt, queries), strict=True))
        answer: Array = session.run([OUTPUT], {name: arrays[name] for name in input_names})[0]
        return answer

    @cached_property
    def _session(self) -> tuple[Any, list[str]]:
        """The session, and the names of its inputs: a graph lacks one that is never read."""
        try:
            session = session_of(self.graph.tobytes())
        except Exception as error:  # onnxruntime's errors have no other base in common
            raise InputError(f"onnxruntime cannot run the network {self.name}: {error}") from None
        return session, [given.name for given in session.get_inputs()]


@singledispatch
def answer_of(queries: Array, prompt: Array, network: OnnxNetwork) -> Array:
    """Run the network. For symbolic arrays, export registers a version that copies its graph."""
    return in_batches(network.run, prompt, queries, network.outputs, _CHUNK)


def in_batches(
    forward: Callable[[Array, Array], Array],
    prompt: Array,
    queries: Array,
    outputs: int,
    most_tokens: int,
) -> Array:
    """Apply `forward` to float32 batches (count, tokens, features) of about `most_tokens`."""
    shape = (*queries.shape[:-1], outputs)
    prompt, queries = (x.astype(np.float32).reshape(-1, *x.shape[-2:]) for x in (prompt, queries))
    answer = np.empty((*queries.shape[:-1], outputs))
    size = max(most_tokens // (prompt.shape[1] + queries.shape[1]), 1)
    for start in range(0, len(answer), size):
        rows = slice(start, start + size)
        answer[rows] = forward(prompt[rows], queries[rows])
    return answer.reshape(shape)


def session_of(model: bytes) -> Any:
    """Open an onnxruntime session on one thread, with its telemetry off by default."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime  # slow to load

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # a fault is raised, so it need not be printed too
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
