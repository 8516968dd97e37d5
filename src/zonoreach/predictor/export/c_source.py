"""An ONNX model as C: emx-onnx-cgen's code for one query, behind a header of two structs."""

import json
import math
import re
from pathlib import Path

import jinja2
import onnx
from onnxruntime.tools.onnx_model_utils import make_dim_param_fixed

from zonoreach import __version__
from zonoreach.errors import InputError
from zonoreach.predictor.export.trial import Trial

BANNER = "/* Written by zonoreach export"


def c_paths(source: Path) -> tuple[Path, Path, Path]:
    """Return the paths of the source, header and example. Refuse to replace a user's file."""
    if source.suffix != ".c" or not re.fullmatch(r"[A-Za-z][\w-]*", source.stem, re.ASCII):
        raise InputError(
            f'"{source.name}" names the C function, so it must be a letter, then letters, digits, '
            "_ or -, and then .c, as in heater.c."
        )
    beside = source.with_suffix(".h"), source.with_stem(f"{source.stem}_example")
    for path in beside:
        if path.exists() and not path.read_bytes().startswith(BANNER.encode()):
            raise InputError(f"{path} would be replaced, and no export wrote it. Move it first.")
    return source, *beside


def c_texts(model: onnx.ModelProto, stem: str, trial: Trial) -> list[str]:
    """Return the text of each of the `c_paths`. The example asks one of the trial's queries."""
    name = stem.replace("-", "_")
    graph = _one_query(model, name)
    values = {
        "banner": f"{BANNER} {__version__}. The next export replaces this file. */",
        "stem": stem,
        "name": name,
        "about": {entry.key: entry.value for entry in model.metadata_props},
        "query": {value.name: _shape(value) for value in graph.graph.input},
        "answer": {value.name: _shape(value) for value in graph.graph.output},
        "code": _compiled(graph, name),
        "stack_kb": math.ceil(_working_bytes(graph) / 1000),
        "example": trial.example,
    }
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(
        loader=loader,
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters.update(comment=_comment, braces=_braces)
    files = ("source.c", "header.h", "example.c")
    return [templates.get_template(f"{file}.jinja").render(values) for file in files]


def _one_query(model: onnx.ModelProto, name: str) -> onnx.ModelProto:
    """Return a copy with a batch of one, and weights whose names no other export has."""
    model = onnx.compose.add_prefix(model, f"{name}_", rename_inputs=False, rename_outputs=False)
    make_dim_param_fixed(model.graph, "batch", 1)
    del model.metadata_props[:]  # the library would copy users' text into a comment as it is
    for empty in [value for value in model.graph.input if 0 in _shape(value)]:
        model.graph.input.remove(empty)  # C has no array without entries
    return model


def _compiled(model: onnx.ModelProto, name: str) -> str:
    try:
        from emx_onnx_cgen.compiler import Compiler, CompilerOptions
    except ImportError:
        raise InputError("Exporting C needs: pip install 'zonoreach[c]'") from None
    options = CompilerOptions(
        model_name=f"{name}_graph",
        large_temp_threshold_bytes=0,  # no heap
        large_weight_threshold=0,  # and no file of weights
    )
    return str(Compiler(options).compile(model))


def _working_bytes(model: onnx.ModelProto) -> int:
    """Return the size of all intermediate tensors, each of which the C keeps on the stack."""
    total = 0
    for value in onnx.shape_inference.infer_shapes(model, data_prop=True).graph.value_info:
        tensor = value.type.tensor_type
        entries = math.prod(axis.dim_value for axis in tensor.shape.dim)
        total += entries * onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type).itemsize
    return total


def _shape(value: onnx.ValueInfoProto) -> list[int]:
    return [axis.dim_value for axis in value.type.tensor_type.shape.dim[1:]]


def _comment(text: str) -> str:
    """Put text on one line, and make it unable to open or close a C comment."""
    return " ".join(text.split()).replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?")


def _braces(numbers: list[list[float]] | float) -> str:
    """Format numbers as a C initialiser."""
    return json.dumps(numbers).replace("[", "{").replace("]", "}").replace("Infinity", "INFINITY")
