"""A predictor as one ONNX file or as C, for machines without Python."""

from pathlib import Path

from zonoreach.predictor.export.c_source import c_paths, c_texts
from zonoreach.predictor.export.model import model_of
from zonoreach.predictor.export.trial import Trial, tried
from zonoreach.predictor.predictor import Predictor
from zonoreach.storage import all_or_nothing, write_atomically

__all__ = ["Trial", "export_c", "export_onnx"]


def export_onnx(predictor: Predictor, path: str | Path) -> Trial:
    """Write the tubes and the domain check to `path`, once the model has matched `predict`."""
    content = model_of(predictor).SerializeToString()
    trial = tried(content, predictor)
    write_atomically(Path(path).expanduser(), content)
    return trial


def export_c(predictor: Predictor, path: str | Path) -> Trial:
    """Write the same as C99 to NAME.c, with NAME.h and NAME_example.c. It needs the extra `c`.

    The trial is of the graph that the C is made from. The example checks a compiled build.
    """
    paths, model = c_paths(Path(path).expanduser()), model_of(predictor)
    trial = tried(model.SerializeToString(), predictor)
    with all_or_nothing() as draft:
        for own, text in zip(paths, c_texts(model, paths[0].stem, trial), strict=True):
            write_atomically(draft(own), text)
    return trial
