"""A predictor as one ONNX file or as C, for machines without Python."""

from pathlib import Path

from zonoreach.predictor.export.c_source import c_paths, c_texts
from zonoreach.predictor.export.model import model_of
from zonoreach.predictor.export.trial import Trial, try_model
from zonoreach.predictor.predictor import Predictor
from zonoreach.storage import all_or_nothing, write_atomically

__all__ = ["Trial", "export_c", "export_onnx"]


def export_onnx(predictor: Predictor, path: str | Path) -> Trial:
    """Write the predictor as one ONNX file, after checking that file against `predict`.

    The file answers exact plans of the trained horizon. It gives the tube, the joint tube and the
    envelope, and whether the query earns their guarantees.

    Parameters
    ----------
    predictor : Predictor
    path : str or Path
        The file to write, such as "heater.onnx".

    Returns
    -------
    Trial
        How closely the file matched `predict`.

    Raises
    ------
    InputError
        If the predictor is for ensembles, was trained on labels, or uses a step that ONNX lacks.
    ZonoreachError
        If the file differs from `predict`. Nothing is then written.

    Examples
    --------
    >>> import zonoreach
    >>> trial = zonoreach.export_onnx(zonoreach.load("outputs/heater"), "outputs/heater.onnx")
    >>> trial.error < 0.01
    True
    """
    content = model_of(predictor).SerializeToString()
    trial = try_model(content, predictor)
    write_atomically(Path(path).expanduser(), content)
    return trial


def export_c(predictor: Predictor, path: str | Path) -> Trial:
    """Write the graph of `export_onnx` as C99 without a heap. It needs the extra `c`.

    Parameters
    ----------
    predictor : Predictor
    path : str or Path
        The source NAME.c. Beside it go NAME.h, which declares `NAME_predict`, and NAME_example.c,
        which compares a compiled build with `predict`.

    Returns
    -------
    Trial
        How closely the graph matched `predict`. The C itself is neither compiled nor run.

    Raises
    ------
    InputError
        As for `export_onnx`; or if NAME cannot name a C function, the extra is missing, or the
        header or the example would replace a file that no export wrote.
    ZonoreachError
        If the graph differs from `predict`. Nothing is then written.

    Examples
    --------
    >>> import zonoreach
    >>> trial = zonoreach.export_c(zonoreach.load("outputs/heater"), "outputs/heater.c")
    >>> trial.error < 0.01
    True
    """
    paths = c_paths(Path(path).expanduser())
    model = model_of(predictor)
    trial = try_model(model.SerializeToString(), predictor)
    with all_or_nothing() as draft:
        for file, text in zip(paths, c_texts(model, paths[0].stem, trial), strict=True):
            write_atomically(draft(file), text)
    return trial
