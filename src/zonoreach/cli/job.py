"""One job of `zonoreach train`, wherever a launcher has put it."""

import os
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from zonoreach.cli.config import build, reads_sensor, resolve, retargeted, settings_of
from zonoreach.cli.plant_config import simulation_of
from zonoreach.cli.sweep import Outcome
from zonoreach.data.logs import Log
from zonoreach.errors import InputError, ZonoreachError
from zonoreach.evaluation.report.outcome import print_outcome
from zonoreach.evaluation.report.table import print_summary
from zonoreach.evaluation.report.text import number
from zonoreach.training.run.cluster import launched, under_launcher
from zonoreach.training.run.folder import RunFolder
from zonoreach.training.run.processes import describe
from zonoreach.training.run.run import Run, say
from zonoreach.training.run.tracking import report_failure

_NAMED_GROUPS = ("plant", "sensor", "model")


def job(config: DictConfig, launch: str) -> float:
    """Run, and return the width on validation data for a search to minimise.

    `launch` names this use of the command. A job of a sweep reports a failure there, and returns
    infinity: an error would end a search, and hide the failures after it.
    """
    hydra = HydraConfig.get()
    path = Path(hydra.runtime.output_dir)
    home = Path(hydra.runtime.cwd)
    if str(home) not in sys.path:  # where a user's own classes are, also under hydra.job.chdir
        sys.path.append(str(home))
    sweep = home / hydra.sweep.dir if hydra.mode == RunMode.MULTIRUN else None
    choices = {str(group): str(choice) for group, choice in hydra.runtime.choices.items()}
    overrides = tuple(hydra.overrides.task)
    folder = RunFolder(path, {}, overrides, sweep.resolve().name if sweep else None)
    start = partial(complete, config, folder, choices, home)
    if sweep is not None and "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError("torchrun joins its processes for one run. Leave out -m.")
    if under_launcher() and _run_as_follower(config, folder, choices, home):
        return float("inf")
    if sweep is None:
        for group in ("hydra/launcher", "hydra/sweeper"):
            if choices[group] != "basic":
                raise InputError(f"{group}={choices[group]} has no effect without -m. Add -m.")
        metrics = start(say)
        _print_results(metrics, path, home, from_log=config.data.kind == "log")
        return _validation_width(metrics)

    tell = partial(say, prefix=f"#{hydra.job.num} ")
    outcome = Outcome(hydra.job.num, " ".join(overrides), "It has not come to an end.")
    outcome.save(sweep, launch)
    try:
        width = _validation_width(start(tell))
    except Exception as error:
        replace(outcome, error=describe(error)).save(sweep, launch)
        tell(f"Failed: {describe(error)}")
        return float("inf")
    replace(outcome, error=None).save(sweep, launch)
    tell(f"Finished, with width {number(width)} on validation data: {path / 'report.html'}")
    return width


def complete(
    config: DictConfig,
    folder: RunFolder,
    choices: dict[str, str],
    home: Path,
    tell: Callable[[str], None],
    log: Log | None = None,
) -> dict[str, Any]:
    """Complete the run in `folder`, and return its metrics.

    `choices` are Hydra's, and paths start at `home`. A `log` in memory replaces data.path.
    """
    with folder.locked():
        try:
            folder = configured(config, folder, choices, folder.format == 1)
            run = _run(folder, home, tell, log)
            folder.check()
            if not folder.claimed:
                folder.record("running")
            return run.complete()
        except Exception as error:
            if folder.record_failure(error):
                report_failure(folder, error, tell)
            raise


def _print_results(metrics: dict[str, Any], path: Path, home: Path, *, from_log: bool) -> None:
    if from_log:
        print_outcome(metrics)
    else:
        print_summary(metrics)
    say(f"\nReport:    {path / 'report.html'}\nPredictor: {path / 'predictor'}")
    if not from_log:
        return
    folder = path.relative_to(home) if path.is_relative_to(home) else path
    predictor = shlex.quote(f"predictor={folder}")
    say("\nThe report compares other methods, and says what was chosen and why. Next:")
    if metrics["inputs"]:
        history = " history=FILE" if "shrunk" in metrics["methods"] else ""  # a fleet needs one
        say(f"  zonoreach describe {predictor}{history}")
    plan = " plan=FILE" if metrics["inputs"] else ""
    say(f"  zonoreach predict {predictor} history=FILE{plan}")


def _run_as_follower(
    config: DictConfig, folder: RunFolder, choices: dict[str, str], home: Path
) -> bool:
    """Train and return True, if a launcher has made this a later process of a DDP run."""
    try:
        run = _run(configured(config, folder, choices, former=False), home, say)
        launcher = launched(run.settings.trainer)
    except ZonoreachError:  # every process meets it again, and reports it
        return False
    if launcher is None or launcher[1] == 0:
        return False
    try:
        run.follow()
    finally:
        with suppress(OSError):  # Hydra has made it, under a name that may hold this process's time
            folder.path.rmdir()
    return True


def configured(
    config: DictConfig, folder: RunFolder, choices: dict[str, str], former: bool
) -> RunFolder:
    """Return `folder` with its resolved settings. A `former` run began in format 1."""
    if folder.format > 2:  # an earlier run keeps the keys that it began with
        config = retargeted(config, choices, folder.overrides)
    else:
        config = config.copy()
        if OmegaConf.select(config, "certificate.kind") == "auto":
            config.certificate.kind = "history"
        if OmegaConf.select(config, "data.kind") == "log":
            OmegaConf.update(config, "data.since_change", False, force_add=True)
    if folder.format < 4:
        OmegaConf.update(config, "fleet", False, force_add=True)
    values = resolve(config, folder.overrides, former)
    groups = [group for group in _NAMED_GROUPS if group in values and group in choices]
    names = {group: choices[group] for group in groups}
    if any(text.lstrip("+").startswith("model._target_=") for text in folder.overrides):
        names["model"] = str(values["model"]["_target_"]).rpartition(".")[2]
    if not reads_sensor(config):
        names.pop("sensor", None)
    elif any(text.lstrip("+").startswith("sensor.matrix=") for text in folder.overrides):
        names["sensor"] = "given"
    return replace(folder, config=values, names=names)


def _run(folder: RunFolder, home: Path, tell: Callable[[str], None], log: Log | None = None) -> Run:
    simulation = partial(simulation_of, folder.config, source_name(folder.names))
    return Run(settings_of(folder.config), folder, simulation, build, home, tell, log)


def source_name(names: dict[str, str]) -> str:
    sensor = names.get("sensor")
    plant = f"plant {names.get('plant')}"
    if sensor is None:
        return plant
    return f"{plant}, a given sensor" if sensor == "given" else f"{plant}, sensor {sensor}"


def _validation_width(metrics: dict[str, Any]) -> float:
    width = metrics["validation"]["width"]
    return float("inf" if width is None else width)
