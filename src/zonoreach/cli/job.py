"""One job of `zonoreach train`, wherever a launcher has put it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from zonoreach.cli.config import reads_sensor, resolve, settings_of, simulation_of
from zonoreach.cli.sweep import Outcome
from zonoreach.errors import InputError
from zonoreach.report.table import print_summary
from zonoreach.report.text import number
from zonoreach.workflow.folder import RunFolder
from zonoreach.workflow.hardware import accelerator
from zonoreach.workflow.processes import describe, run_apart
from zonoreach.workflow.run import gather, say, train


def job(config: DictConfig, launch: str) -> float:
    """Run, and return the width on validation data for a search to minimise.

    `launch` names this use of the command. A job of a sweep reports a failure there, and returns
    infinity: an error would end a search, and hide the failures after it.
    """
    hydra = HydraConfig.get()
    path = Path(hydra.runtime.output_dir)
    if hydra.mode != RunMode.MULTIRUN:
        for group in ("hydra/launcher", "hydra/sweeper"):
            if (choice := hydra.runtime.choices[group]) != "basic":
                raise InputError(f"{group}={choice} has no effect without -m. Add -m.")
        metrics = _run(config, None, say)
        print_summary(metrics)
        say(f"\nReport:    {path / 'report.html'}\nPredictor: {path / 'predictor'}")
        return _objective(metrics)

    sweep, tell = Path(hydra.sweep.dir), partial(say, prefix=f"#{hydra.job.num} ")
    outcome = Outcome(hydra.job.num, " ".join(hydra.overrides.task), "It has not come to an end.")
    outcome.save(sweep, launch)
    try:
        width = _objective(_run(config, sweep.resolve().name, tell))
    except Exception as error:
        replace(outcome, error=describe(error)).save(sweep, launch)
        tell(f"Failed: {describe(error)}")
        return float("inf")
    replace(outcome, error=None).save(sweep, launch)
    tell(f"Finished, with width {number(width)} on validation data: {path / 'report.html'}")
    return width


def _run(config: DictConfig, sweep: str | None, tell: Callable[[str], None]) -> dict[str, Any]:
    hydra = HydraConfig.get()
    folder = RunFolder(Path(hydra.runtime.output_dir), {}, tuple(hydra.overrides.task), sweep)
    with folder.locked():
        try:
            folder = replace(folder, config=resolve(config, folder.overrides))
            settings_of(folder.config)
            folder.check()
            if not folder.claimed:
                folder.record("running")
            work = partial(_work, folder, _plant_name(config, folder.overrides), tell)
            # Apart, a job that crashes or runs out of memory takes no other job with it.
            return work() if sweep is None else run_apart([work])[0]
        except Exception as error:
            folder.record_failure(error)
            raise


def _work(folder: RunFolder, plant: str, tell: Callable[[str], None]) -> dict[str, Any]:
    settings = settings_of(folder.config)
    accelerator(settings.trainer)
    simulated = settings.data.kind == "simulated"
    material = gather(settings, simulation_of(folder.config, plant) if simulated else None)
    folder.check(material.fingerprint)
    if folder.finished:
        tell(f"{folder.path} holds this run, finished")
        return folder.metrics()
    folder.claim(material.fingerprint)
    tell(f"Run folder: {folder.path}")
    metrics = train(settings, material, folder, tell)
    folder.record("finished")
    return metrics


def _objective(metrics: dict[str, Any]) -> float:
    width = metrics["validation"]["width"]
    return float("inf" if width is None else width)


def _plant_name(config: DictConfig, overrides: tuple[str, ...]) -> str:
    choices = HydraConfig.get().runtime.choices
    name = f"plant {choices.get('plant')}"
    if not reads_sensor(config):
        return name
    literal = any(override.lstrip("+").startswith("sensor.matrix=") for override in overrides)
    return f"{name}, " + ("a given sensor" if literal else f"sensor {choices.get('sensor')}")
