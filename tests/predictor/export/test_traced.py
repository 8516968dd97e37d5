import numpy as np
import onnx
import onnxruntime
import pytest

from zonoreach.predictor.export.graph import Graph
from zonoreach.predictor.export.operators import batched, traced_input
from zonoreach.predictor.export.traced import Inexpressible

MATRIX = np.arange(12.0).reshape(4, 3)
PROGRAMS = {
    "entry": lambda x, y: x[1, 2] * y[-1],
    "slices": lambda x, y: x[::-1, 1:3] + x[:, [3, 0]],
    "scattered": lambda x, y: x.reshape(-1)[np.array([[0, 7], [5, 5]])],
    "transposed": lambda x, y: x.reshape(3, 2, 2).swapaxes(0, 2)[1].mT.repeat(2, axis=0),
    "broadcast": lambda x, y: x[:, None] * y - np.ones((2, 1, 1, 1)),
    "neutral": lambda x, y: (y + np.zeros((2, 4))) * 1 / 1 - 0,
    "not neutral": lambda x, y: (0 - y) + 1 / y,
    "matrix vector": lambda x, y: x @ y + x @ MATRIX[:, 0] + y @ x.mT + y @ MATRIX,
    "constant first": lambda x, y: MATRIX @ x + MATRIX.T @ y @ x + MATRIX[0] @ x,
    "stacks": lambda x, y: y @ np.stack([MATRIX, -MATRIX]) + y @ y + y @ MATRIX[:, 0],
    "joined": lambda x, y: np.concatenate([x, np.ones((1, 4)), x[:0], np.stack([y, y])]),
    "sums": lambda x, y: x.sum() + x.sum(axis=0) + x.max(axis=-1, keepdims=True),
    "running": lambda x, y: np.cumsum(np.round(3 * x), axis=-2).clip(-2, 2),
    "masks": lambda x, y: (x > y).any(axis=0) & ~(x <= 1).all() | (y != y[0]),
    "choice": lambda x, y: np.where(x < 0, np.inf, y) + np.where(np.eye(3, 4) > 0, x, 0.0),
    "empty": lambda x, y: x[:, :0] @ MATRIX[:0] + (x[..., None] * np.ones(0)).sum(),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("batch", [1, 3, 4])
def test_a_graph_does_for_each_query_what_numpy_does(name, batch, rng):
    graph, program = Graph(), PROGRAMS[name]
    result = program(traced_input(graph, "x", (3, 4)), traced_input(graph, "y", (4,)))
    graph.output("result", batched(graph, result), result.shape, result.dtype)
    model = graph.model({})
    onnx.checker.check_model(model, full_check=True)
    x, y = rng.normal(size=(batch, 3, 4)), rng.normal(size=(batch, 4))
    (found,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x, "y": y})
    np.testing.assert_allclose(found, list(map(program, x, y)), 1e-12, 1e-12, strict=True)


@pytest.mark.parametrize("program", [np.sort, np.tan, np.asarray, lambda x: 1 if x[0] > 0 else 2])
def test_what_has_no_translation_is_refused(program):
    with pytest.raises(Inexpressible):
        program(traced_input(Graph(), "x", (4,)))
