"""One job of `zonoreach train`, wherever a launcher has put it."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from zonoreach.cli.config import reads_sensor, resolve, settings_of, simulation_of
from zonoreach.errors import ZonoreachError
from zonoreach.report.table import print_summary
from zonoreach.training.folder import RunFolder


def job(config: DictConfig) -> float:
    """Run, and return the width on validation data for a search to minimise."""
    hydra = HydraConfig.get()
    path, overrides = Path(hydra.runtime.output_dir), tuple(hydra.overrides.task)
    sweep = Path(hydra.sweep.dir).name if hydra.mode == RunMode.MULTIRUN else None
    folder, owned = RunFolder(path, {}, overrides, sweep), False
    try:
        folder = RunFolder(path, resolve(config, overrides), overrides, sweep)
        settings = settings_of(folder.config)
        folder.check()
        if not folder.claimed:
            folder.record("running")
        simulation = None
        if settings.data.kind == "simulated":
            simulation = simulation_of(folder.config, _plant_name(config, overrides))

        from zonoreach.training.run import gather, say, train

        material = gather(settings, simulation)
        folder.claim(material.fingerprint)
        owned = True
        say(f"Run folder: {path}")
        metrics = train(settings, material, folder)
    except Exception as error:
        if owned or not folder.claimed:  # an earlier run's record is not this job's to change
            known = isinstance(error, ZonoreachError)
            folder.record("failed", str(error) if known else f"{type(error).__name__}: {error}")
        raise
    folder.record("finished")
    print_summary(metrics)
    say(f"\nReport:    {path / 'report.html'}\nPredictor: {path / 'predictor'}")
    width = metrics["validation"]["width"]
    return float("inf" if width is None else width)


def _plant_name(config: DictConfig, overrides: tuple[str, ...]) -> str:
    choices = HydraConfig.get().runtime.choices
    name = f"plant {choices.get('plant')}"
    if not reads_sensor(config):
        return name
    literal = any(override.lstrip("+").startswith("sensor.matrix=") for override in overrides)
    return f"{name}, " + ("a given sensor" if literal else f"sensor {choices.get('sensor')}")
