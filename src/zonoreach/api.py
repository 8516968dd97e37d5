"""Training from Python, with the configs and the code of `zonoreach train`."""

from __future__ import annotations

import shlex
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zonoreach.cli.config import composed, opened, resolve, settings_of
from zonoreach.cli.job import complete, configured, source_name
from zonoreach.cli.plant_config import simulation_of
from zonoreach.data.logs.frames import log_of
from zonoreach.data.logs.names import typed as override
from zonoreach.data.signals import Columns, as_list
from zonoreach.errors import InputError
from zonoreach.evaluation.report.outcome import print_outcome
from zonoreach.predictor import Predictor, load
from zonoreach.training.run.folder import RunFolder
from zonoreach.training.run.run import say, silence
from zonoreach.training.sources import gather

if TYPE_CHECKING:
    from zonoreach.training import ReachData

_TREATMENT = ("period", "fill", "missing", "gap", "time", "run")  # what `data` can do to arrays


def fit(
    outputs: Any,
    inputs: Any = None,
    *,
    horizon: int | None = None,
    disturbances: Columns | None = None,
    folder: str | Path | None = None,
    verbose: bool = False,
    overrides: Sequence[str] = (),
    **settings: Any,
) -> Predictor:
    """Train and calibrate a predictor on a log, as `zonoreach train data=log` does.

    The warnings of the run's report are issued as Python warnings.

    Parameters
    ----------
    outputs, inputs : (rows, n_y) and (rows, n_u)
        Each is an array, a DataFrame or a Series with the oldest row first, or a list of them with
        one for each run. NaN is a gap, and an index of times is the clock. A plant without inputs
        needs no `inputs`.
    horizon : int, optional
        The steps to calibrate for. By default that of the command.
    disturbances : names or places, optional
        The inputs that nobody chooses.
    folder : str or Path, optional
        Keeps the run with its report, and resumes one that was interrupted.
    verbose : bool
        Print the progress and the outcome.
    overrides : list of str
        Arguments as the command takes them, for dotted keys: `["trainer.max_epochs=20"]`.
    **settings
        The command's other keys, such as `delta=0.01`. `model="none"` is quicker: it trains no
        network, and loads neither torch nor Lightning.

    Returns
    -------
    Predictor

    Raises
    ------
    InputError
        If a setting is unknown or out of range, or the data are unfit or too few.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> log = pd.read_csv("examples/heater/rig.csv")
    >>> predictor = zonoreach.fit(log[["T1"]], log[["Q1", "Q2"]], horizon=3, model="none")
    >>> predictor.layout.outputs, predictor.horizon
    (('T1',), 3)
    """
    if isinstance(overrides, str):
        raise InputError(f'overrides must be a list, as in overrides=["{overrides}"].')
    if horizon is not None:
        settings["horizon"] = horizon
    typed = ["data=log", "data.path=arrays", "data.inputs=[]", "data.outputs=[]", *overrides]
    typed += [f"{key}={'null' if value is None else value}" for key, value in settings.items()]
    if disturbances is not None:
        typed += shlex.split(override("data.disturbances", as_list(disturbances)))
    typed = opened(typed)
    config, choices = composed(typed)
    data = resolve(config, typed)["data"]
    if data["unit"] is not None:
        raise InputError(
            "data.unit names a column of a file. Give one array for each plant, with a row of NaN "
            "between its runs."
        )
    log = log_of(outputs, inputs, **{key: data[key] for key in _TREATMENT})

    with tempfile.TemporaryDirectory() as temporary:
        path = Path(temporary, "run") if folder is None else Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
        run = RunFolder(path, {}, tuple(typed))
        metrics = complete(config, run, choices, Path.cwd(), say if verbose else silence, log)
        has_custom_score = not isinstance(config.calibration.score, str)  # the caller has named it
        predictor = load(path, trust=has_custom_score)
    if verbose:
        print_outcome(metrics)
    for text in metrics["warnings"]:
        warnings.warn(text, stacklevel=2)
    return predictor


def datamodule(*overrides: str, cache: str | Path | None = None) -> ReachData:
    """Return the LightningDataModule of `zonoreach train`, for a Trainer of your own.

    Parameters
    ----------
    *overrides : str
        Arguments as the command takes them, such as "plant=duffing".
    cache : str or Path, optional
        A folder that keeps the samples, separately for each choice of settings and data.

    Returns
    -------
    ReachData
        A batch is (prompt, queries, targets).

    Raises
    ------
    InputError
        If a setting is unknown or out of range, or the data are unfit or too few.

    Examples
    --------
    >>> import zonoreach
    >>> zonoreach.datamodule("experiment=smoke", "horizon=2").settings.horizon
    2
    """
    from zonoreach.training import ReachData

    typed = opened(overrides)
    config, choices = composed(typed)
    run = configured(config, RunFolder(Path(), {}, tuple(typed)), choices, former=False)
    settings = settings_of(run.config)
    if settings.init_from is not None:
        raise InputError(
            "init_from sets a module's weights, and a DataModule has none. "
            "Use SurrogateModule.load_from_checkpoint."
        )
    task = gather(settings, simulation_of(run.config, source_name(run.names)))
    folder = None if cache is None else Path(cache) / run.digest(task.split.fingerprint)
    return ReachData(task, settings, folder, run.config)
