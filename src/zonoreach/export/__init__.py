"""A predictor as one ONNX file, for machines without Python."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from zonoreach.errors import InputError
from zonoreach.storage import write_atomically

if TYPE_CHECKING:
    from zonoreach.export.trial import Trial
    from zonoreach.predictor import Predictor

__all__ = ["export_onnx"]


def export_onnx(predictor: Predictor, path: str | Path) -> Trial:
    """Write the tubes and the domain check to `path`, once the model has matched `predict`."""
    if missing := [name for name in ("onnx", "onnxruntime") if find_spec(name) is None]:
        raise InputError(
            f"Export needs {' and '.join(missing)}. Run: pip install {' '.join(missing)}"
        )
    from zonoreach.export.model import model_of
    from zonoreach.export.trial import tried

    content = model_of(predictor).SerializeToString()
    trial = tried(content, predictor)
    write_atomically(Path(path).expanduser(), content)
    return trial
