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
    """Train and calibrate on outputs (rows, n_y) and inputs (rows, n_u), oldest row first.

    Each is an array, a DataFrame or a Series, or a list of them with one for each run. `settings`
    and `overrides` are the command's: `delta=0.01`, or `overrides=["trainer.max_epochs=20"]`. A
    `folder` keeps the run with its report, and resumes it. The report's warnings are issued.
    `disturbances` names the inputs that nobody chooses. `model="none"` is quicker: it trains no
    network, and loads neither torch nor Lightning.
    """
    if isinstance(overrides, str):
        raise InputError(f'overrides must be a list, as in overrides=["{overrides}"].')
    settings |= {} if horizon is None else {"horizon": horizon}
    typed = [*overrides, *(f"{k}={'null' if v is None else v}" for k, v in settings.items())]
    if disturbances is not None:
        typed += shlex.split(override("data.disturbances", as_list(disturbances)))
    typed = opened(["data=log", "data.path=arrays", "data.inputs=[]", "data.outputs=[]", *typed])
    config, choices = composed(typed)
    data = resolve(config, typed)["data"]
    if data["unit"] is not None:
        raise InputError(
            "data.unit names a column of a file. Give one array for each plant, with a row of NaN "
            "between its runs."
        )
    log = log_of(outputs, inputs, **{key: data[key] for key in _TREATMENT})
    with tempfile.TemporaryDirectory() as temporary:
        home = Path(temporary)
        path = home / "run" if folder is None else Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
        run = RunFolder(path, {}, tuple(typed))
        metrics = complete(config, run, choices, home, say if verbose else silence, log)
        predictor = load(path, trust=not isinstance(config.calibration.score, str))
    if verbose:
        print_outcome(metrics)
    for text in metrics["warnings"]:
        warnings.warn(text, stacklevel=2)
    return predictor


def datamodule(*overrides: str, cache: str | Path | None = None) -> ReachData:
    """The LightningDataModule of `zonoreach train` with these overrides.

    The folder `cache` keeps the samples, apart for each choice of settings and data.
    """
    from zonoreach.training import ReachData

    typed = opened(overrides)
    config, choices = composed(typed)
    run = configured(config, RunFolder(Path(), {}, tuple(typed)), choices, former=False)
    settings = settings_of(run.config)
    task = gather(settings, simulation_of(run.config, source_name(run.names)))
    place = None if cache is None else Path(cache) / run.digest(task.split.fingerprint)
    return ReachData(task, settings, place, run.config)
