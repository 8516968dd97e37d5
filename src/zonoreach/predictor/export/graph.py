"""An ONNX graph under construction. Every tensor but the constants has the batch as first axis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, inliner, numpy_helper

from zonoreach.models.trained import OPSET

_LOCAL = "local"  # the domain of the functions that stand for other models, until they are inlined
Shape = tuple[int, ...]


class Graph:
    """Nodes and constants by name. Asking twice for the same one adds it once."""

    def __init__(self) -> None:
        self._nodes: dict[object, onnx.NodeProto] = {}
        self._constants: dict[object, onnx.TensorProto] = {}
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._functions: dict[bytes, tuple[onnx.FunctionProto, dict[str, str]]] = {}

    def input(self, name: str, shape: Shape, dtype: DTypeLike) -> None:
        self._inputs.append(_declared(name, shape, dtype))

    def output(self, name: str, tensor: str, shape: Shape, dtype: DTypeLike) -> None:
        self._nodes[name] = helper.make_node("Identity", [tensor], [name], name)
        self._outputs.append(_declared(name, shape, dtype))

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.int64) -> str:
        array = np.asarray(value, dtype)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, f"c{len(self._constants)}")
        return self._constants[key].name

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        key = (operator, inputs, repr(attributes))
        if key not in self._nodes:
            name = f"{operator}{len(self._nodes)}"  # older runtimes fail to fuse unnamed nodes
            self._nodes[key] = helper.make_node(operator, inputs, [name], name, **attributes)
        return str(self._nodes[key].output[0])

    def call(self, model: bytes, inputs: Mapping[str, str]) -> str:
        """Call another ONNX model, and return its one output. All its calls share its weights."""
        if model not in self._functions:
            inner = onnx.load_from_string(model)
            stored = inner.graph.initializer
            arrays = {tensor.name: numpy_helper.to_array(tensor) for tensor in stored}
            weights = {name: self.constant(array, array.dtype) for name, array in arrays.items()}
            function = helper.make_function(
                _LOCAL,
                f"Model{len(self._functions)}",
                [*inputs, *weights],
                [inner.graph.output[0].name],
                inner.graph.node,
                inner.opset_import,
            )
            self._functions[model] = function, weights
        function, weights = self._functions[model]
        return self.node(function.name, *inputs.values(), *weights.values(), domain=_LOCAL)

    def cast(self, tensor: str, dtype: DTypeLike) -> str:
        return self.node("Cast", tensor, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def reshaped(self, tensor: str, old: Shape, new: Shape) -> str:
        return tensor if old == new else self.node("Reshape", tensor, self.constant([0, *new]))

    def repeated(self, value: np.ndarray) -> str:
        """Repeat a constant for each query of the batch."""
        batch = self.node("Shape", self._inputs[0].name, end=1)
        shape = self.node("Concat", batch, self.constant(value.shape), axis=0)
        return self.node("Expand", self.constant(value, value.dtype), shape)

    def model(self, metadata: Mapping[str, str], **properties: str) -> onnx.ModelProto:
        """Return the finished model, without what no output needs."""
        needed = {output.name for output in self._outputs}
        nodes = []
        for node in reversed(self._nodes.values()):
            if node.output[0] in needed:
                needed.update(node.input)
                nodes.append(node)
        constants = [tensor for tensor in self._constants.values() if tensor.name in needed]
        graph = helper.make_graph(nodes[::-1], "predictor", self._inputs, self._outputs, constants)
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model_gen_version(graph, opset_imports=opsets, **properties)
        model.functions.extend(function for function, _ in self._functions.values())
        model = inliner.inline_local_functions(model)
        helper.set_model_props(model, dict(metadata))
        return model


def _declared(name: str, shape: Shape, dtype: DTypeLike) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, ["batch", *shape])
