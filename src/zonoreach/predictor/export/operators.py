"""The ONNX operators for the NumPy functions that predicting uses.

NumPy itself works out the shape and type of each result, from stand-ins for the traced arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from zonoreach.compat import weights
from zonoreach.models import trained
from zonoreach.predictor.export.graph import Graph
from zonoreach.predictor.export.traced import TRANSLATIONS, Inexpressible, Traced

_ELEMENTWISE: dict[Any, str] = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.negative: "Neg",
    np.absolute: "Abs",
    np.sqrt: "Sqrt",
    np.exp: "Exp",
    np.log: "Log",
    np.sin: "Sin",
    np.round: "Round",
    np.minimum: "Min",
    np.maximum: "Max",
    np.equal: "Equal",
    np.less: "Less",
    np.less_equal: "LessOrEqual",
    np.greater: "Greater",
    np.greater_equal: "GreaterOrEqual",
    np.isinf: "IsInf",
    np.bitwise_and: "And",  # of masks
    np.bitwise_or: "Or",
    np.invert: "Not",
}
_NEUTRAL = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1, "And": True, "Or": False}


def traced_input(graph: Graph, name: str, shape: tuple[int, ...]) -> Any:
    """Add an input in double precision to the graph, and return it as a traced array."""
    graph.input(name, shape, np.float64)
    return Traced.of(graph, name, shape, np.float64)[...]


def batched(graph: Graph, value: Any) -> str:
    """Return the tensor of a traced array or of a constant, with the batch axis."""
    return value.tensor() if isinstance(value, Traced) else graph.repeated(np.asarray(value))


def _stand_in(value: Any) -> Any:
    return np.ones(value.shape, value.dtype) if isinstance(value, Traced) else value


def _graph(values: Sequence[Any]) -> Graph:
    return next(value.graph for value in values if isinstance(value, Traced))


def _operand(graph: Graph, value: Any, dtype: DTypeLike, rank: int) -> str:
    if isinstance(value, Traced):
        return value.astype(dtype).tensor(rank)
    return graph.constant(value, dtype)


def _result(graph: Graph, tensor: str, like: Any) -> Traced:
    return Traced.of(graph, tensor, like.shape, like.dtype)


def _elementwise(function: Callable[..., Any], operator: str, *values: Any) -> Any:
    graph = _graph(values)
    stand_ins = [_stand_in(value) for value in values]
    like = function(*stand_ins)
    dtype = np.result_type(*stand_ins)
    if not like.size:
        return like
    last = values[-1]
    if operator in _NEUTRAL and not isinstance(last, Traced) and np.all(last == _NEUTRAL[operator]):
        return np.broadcast_to(values[0].astype(dtype), like.shape)
    operands = (_operand(graph, value, dtype, like.ndim) for value in values)
    return _result(graph, graph.node(operator, *operands), like)


def _where(condition: Any, *options: Any) -> Any:
    graph = _graph([condition, *options])
    like = np.where(*map(_stand_in, (condition, *options)))
    if not like.size:
        return like
    if not isinstance(condition, Traced) and np.all(condition):
        return np.broadcast_to(options[0], like.shape)
    operands = (_operand(graph, option, like.dtype, like.ndim) for option in options)
    tensor = graph.node("Where", _operand(graph, condition, bool, like.ndim), *operands)
    return _result(graph, tensor, like)


def _matmul(left: Any, right: Any) -> Any:
    graph = _graph([left, right])
    like = _stand_in(left) @ _stand_in(right)
    if not left.size or not right.size:
        return np.zeros_like(like)
    if isinstance(right, Traced) or right.ndim > 2:  # a vector would pair with the batch axis
        left = left[None] if left.ndim == 1 else left
        right = right[:, None] if right.ndim == 1 else right
    rank = max(left.ndim, right.ndim) if left.ndim > 1 else 1
    product = graph.node("MatMul", *(_operand(graph, v, like.dtype, rank) for v in (left, right)))
    return _result(graph, product, _stand_in(left) @ _stand_in(right)).reshape(like.shape)


def _concatenate(parts: Sequence[Any], axis: int = 0) -> Any:
    graph = _graph(parts)
    like = np.concatenate([_stand_in(part) for part in parts], axis)
    parts = [part.astype(like.dtype) for part in parts if part.size]
    if len(parts) == 1:
        return parts[0]
    tensors = (batched(graph, part) for part in parts)
    return _result(graph, graph.node("Concat", *tensors, axis=axis % like.ndim + 1), like)


def _stack(parts: Sequence[Any], axis: int = 0) -> Any:
    return np.concatenate([np.expand_dims(part, axis) for part in parts], axis)


def _reduced(operator: str, x: Traced, axis: Any = None, keepdims: bool = False) -> Any:
    graph = x.graph
    like = np.max(_stand_in(x), axis, keepdims=keepdims)
    if like.size == x.size:
        return x.reshape(like.shape)
    reduced = range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim)
    axes = [index + 1 for index in reduced]  # after the batch axis
    if operator == "ReduceSum":
        tensor = graph.node(operator, x.tensor(), graph.constant(axes), keepdims=int(keepdims))
    else:
        tensor = graph.node(operator, x.tensor(), axes=axes, keepdims=int(keepdims))
    return _result(graph, tensor, like)


def _logical(operator: str, x: Traced, axis: Any = None) -> Any:
    return _reduced(operator, x.astype(bool).astype(np.int32), axis).astype(bool)


def _cumsum(x: Traced, axis: int) -> Traced:
    tensor = x.graph.node("CumSum", x.tensor(), x.graph.constant(axis % x.ndim + 1))
    return _result(x.graph, tensor, x)


def _inverse(matrices: Any) -> Any:
    """Invert by Gauss-Jordan elimination, for ONNX cannot. Positive definite needs no pivoting."""
    identity = np.eye(matrices.shape[-1])
    augmented = np.concatenate([matrices, np.broadcast_to(identity, matrices.shape)], axis=-1)
    for index, unit_vector in enumerate(identity):
        pivot_row = augmented[..., index, None, :] / augmented[..., index, None, index, None]
        augmented = augmented - (augmented[..., :, index, None] - unit_vector[:, None]) * pivot_row
    return augmented[..., len(identity) :]


def _einsum(subscripts: str, *values: Any) -> Any:
    if subscripts == "...g->...":
        return values[0].sum(axis=-1)
    if subscripts == "...d,...d->...":
        return (values[0] * values[1]).sum(axis=-1)
    raise Inexpressible(f'numpy.einsum("{subscripts}")')


def _broadcast_arrays(*values: Any) -> tuple[Any, ...]:
    shape = np.broadcast_shapes(*(value.shape for value in values))
    return tuple(np.broadcast_to(value, shape) for value in values)


def _rearranged(function: Callable[..., Any], x: Traced, *arguments: Any, **options: Any) -> Any:
    return x.moved(lambda places: function(places, *arguments, **options))


def _unary(operator: str, x: Traced, *inputs: str, **attributes: Any) -> Any:
    return _result(x.graph, x.graph.node(operator, x.tensor(), *inputs, **attributes), x)


def _network(queries: Any, prompt: Any, network: trained.OnnxNetwork) -> Any:
    graph = queries.graph
    given = {}
    for name, tokens in zip(trained.INPUTS, (prompt, queries), strict=True):
        flat = graph.constant([-1, *tokens.shape[-2:]])
        given[name] = graph.node("Reshape", batched(graph, tokens.astype(np.float32)), flat)
    shape = (*queries.shape[:-1], network.outputs)
    answer = graph.call(network.graph.tobytes(), given)
    answer = graph.node("Reshape", answer, graph.constant([-1, *shape]))
    return Traced.of(graph, graph.cast(answer, np.float64), shape, np.float64)


def _normalised(x: Traced) -> Any:
    scale = x.graph.constant(np.ones(x.shape[-1]), x.dtype)
    return _unary("LayerNormalization", x, scale, epsilon=weights.EPSILON)


def _softmax(x: Traced) -> Any:
    return _unary("Softmax", x, axis=-1)


def _gelu(x: Traced) -> Any:
    return x * (_unary("Erf", x / 2**0.5) + 1) * 0.5  # the form that runtimes fuse


_FUSED: dict[Any, Callable[[Traced], Any]] = {
    weights.normalised: _normalised,
    weights.softmax: _softmax,
    weights.gelu: _gelu,
}
for general, fused in _FUSED.items():
    general.register(Traced, fused)
trained.answer_of.register(Traced, _network)
TRANSLATIONS.update({f: partial(_elementwise, f, name) for f, name in _ELEMENTWISE.items()})
TRANSLATIONS.update(
    {f: partial(_rearranged, f) for f in (np.broadcast_to, np.expand_dims, np.repeat, np.swapaxes)}
)
TRANSLATIONS.update(
    {
        np.where: _where,
        np.matmul: _matmul,
        np.concatenate: _concatenate,
        np.stack: _stack,
        np.sum: partial(_reduced, "ReduceSum"),
        np.max: partial(_reduced, "ReduceMax"),
        np.any: partial(_logical, "ReduceMax"),
        np.all: partial(_logical, "ReduceMin"),
        np.cumsum: _cumsum,
        np.einsum: _einsum,
        np.linalg.inv: _inverse,
        np.broadcast_arrays: _broadcast_arrays,
        np.square: lambda x: x * x,
        np.not_equal: lambda x, y: ~np.equal(x, y),
        np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    }
)
