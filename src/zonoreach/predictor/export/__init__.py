"""A predictor as one ONNX file, for machines without Python."""

from pathlib import Path

from zonoreach.predictor.export.model import model_of
from zonoreach.predictor.export.trial import Trial, tried
from zonoreach.predictor.predictor import Predictor
from zonoreach.storage import write_atomically

__all__ = ["Trial", "export_onnx"]


def export_onnx(predictor: Predictor, path: str | Path) -> Trial:
    """Write the tubes and the domain check to `path`, once the model has matched `predict`."""
    content = model_of(predictor).SerializeToString()
    trial = tried(content, predictor)
    write_atomically(Path(path).expanduser(), content)
    return trial
