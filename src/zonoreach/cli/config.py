"""From Hydra's config to checked settings."""

import inspect
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from zonoreach.cli.refusals import one_line, unreadable
from zonoreach.data import random_sensor
from zonoreach.errors import InputError
from zonoreach.training.settings import Settings, SimulatedData
from zonoreach.training.settings.training import NO_NETWORK

_LINEAR = ("zonoreach.data.LinearPlant", "zonoreach.data.plants.LinearPlant")
_RETARGETED = ("model", "optimizer", "scheduler", "logger")  # a shipped file's keys are its own
# These take a `_target_`, like each entry of `methods`.
_PARTS = (*_RETARGETED, "module", "objective", "certificate", "calibration.score")
_LAYERED = ("callbacks", "experiment")  # groups whose options add to each other
_MIXED = ("16-mixed", "bf16-mixed", "16", "bf16")  # Lightning's names for mixed precision
_PATIENCE = {"trainer.patience", "callbacks.early_stopping.patience"}
_LABEL_KEYS = {
    f"objective.{key}"
    for key in ("generators", "input_tokens", "residual", "rollout", "feedback", "fallback")
}


def config_folder() -> Path:
    """The copy that a wheel carries inside the package, or else conf/ of the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def composed(overrides: Sequence[str]) -> tuple[DictConfig, dict[str, str]]:
    """The config and the choice in each group, also inside a program that uses Hydra itself."""
    shared = GlobalHydra.instance()
    theirs, shared.hydra = shared.hydra, None
    try:
        with initialize_config_dir(str(config_folder()), version_base="1.3"):
            config = compose("config", list(overrides), return_hydra_config=True)
    except OverrideParseException as error:
        raise InputError(unreadable(error.override)) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(one_line(str(error))) from None
    finally:
        GlobalHydra.instance().hydra = theirs
    with open_dict(config):
        return config, dict(config.pop("hydra").runtime.choices)


def opened(overrides: Sequence[str]) -> list[str]:
    """The overrides, such that Lightning's arguments and a part's keys may come with a +."""
    listed = OmegaConf.load(config_folder() / "trainer" / "cpu.yaml")

    def spelt(override: str) -> str:
        plain = override.lstrip("+")
        if argument := re.match(r"\+?trainer\.(\w+)[\w.]*=", override):
            return plain if argument[1] in listed else f"++{plain}"
        group, _, key = plain.partition("=")[0].rpartition(".")
        adds = group in _PARTS and (override[0] == "+" or key == "_target_")
        return f"++{plain}" if adds or group.startswith("methods.") else override

    for override in overrides:
        _refuse_alternatives(override)
    return [spelt(override) for override in overrides]


def _refuse_alternatives(override: str) -> None:
    """Hydra merges a list of a group's options, and a shipped one replaces those before it."""
    group, _, value = override.lstrip("+").partition("=")
    if group in _LAYERED:
        return
    shipped = {path.stem for path in config_folder().glob("*/*.yaml") if path.parent.name == group}
    for listed in re.findall(r"\[(.*?)\]", value):
        options = re.findall(r"[\w./-]+", listed)
        if group == "logger" and options[:1] == ["csv"]:  # every run writes those files too
            options = options[1:]
        if shipped.intersection(options[1:]):
            raise InputError(
                f"{group}=[{listed}] would merge these into one run, where the last one wins. "
                f"Choose one, or run each with: zonoreach train -m {group}={','.join(options)}"
            )


def retargeted(config: DictConfig, choices: dict[str, str], overrides: Sequence[str]) -> DictConfig:
    """The config without the keys that a shipped file gave for a `_target_` since replaced.

    Those that pass on a trainer's setting stay if the new target takes them, and so do those that
    another config file may have set.
    """
    config, named = config.copy(), _named(overrides)
    for group in _RETARGETED:
        path, node = config_folder() / group / f"{choices.get(group)}.yaml", config.get(group)
        if not path.exists() or not isinstance(node, DictConfig):
            continue
        shipped = OmegaConf.load(path)
        assert isinstance(shipped, DictConfig)
        if node.get("_target_") in (None, shipped.get("_target_")):
            continue
        maker = build({"_target_": node._target_, "_partial_": True}, group)
        typed = f"{group}._target_" in named
        for key in map(str, shipped.keys() & node.keys() - {"_target_", "interval"}):
            kept = (
                key != "kind"
                and _takes(maker, key)
                and (OmegaConf.is_interpolation(node, key) or not typed)
            )
            if not kept and f"{group}.{key}" not in named:
                with open_dict(node):
                    del node[key]
    return config


def _takes(maker: Callable[..., Any], key: str) -> bool:
    try:
        inspect.signature(maker).bind_partial(**{key: None})
    except (TypeError, ValueError):
        return False
    return True


def _named(overrides: Sequence[str]) -> set[str]:
    return {override.lstrip("+~").partition("=")[0] for override in overrides}


def resolve(config: DictConfig, overrides: Sequence[str], former: bool = False) -> dict[str, Any]:
    """Plain values, with every default that depends on another setting filled in.

    A `former` run began in format 1, and keeps the defaults that it began with.
    """
    config = config.copy()
    named = _named(overrides)
    try:
        _refuse_unused(config, named)
        simulated = config.data.kind == "simulated"
        states = len(config.plant.initial_set.center) if simulated else 0
        if simulated and config.sensor.matrix is None:
            sensor = config.sensor
            if not {"outputs", "seed"} <= sensor.keys():
                raise InputError("sensor.matrix is null. Give a matrix, or use sensor=random.")
            sensor.matrix = random_sensor(sensor.outputs, states, sensor.seed).tolist()
        drawn = simulated and _draws_plants(config.plant)
        if drawn and "query" not in named:
            config.query = "measured"
        if config.order is None:
            fleet = drawn or config.get("fleet") is True
            config.order = states if simulated and not fleet else "auto"
        if former and not simulated:
            _as_format_1(config.data)
        _settle_training(config, named, simulated and not former)
        values = OmegaConf.to_container(config, resolve=True, throw_on_missing=False)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is missing. Give it a value.") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}.") from None
    except (TypeError, AttributeError):
        raise InputError(
            "A group was set to a plain value, or plant.initial_set.center is no list, or "
            "sensor.matrix is null without whole numbers in sensor.outputs and sensor.seed."
        ) from None
    assert isinstance(values, dict)
    unused = () if simulated else ("plant", "sensor")
    resolved = {str(key): value for key, value in values.items() if key not in unused}
    if not simulated:  # an experiment's counts of simulated runs mean nothing to a log
        ignored = SimulatedData.model_fields.keys() - {"kind"}
        typed = {key.removeprefix("data.") for key in named}
        resolved["data"] = {k: v for k, v in resolved["data"].items() if k not in ignored - typed}
    if missing := sorted(OmegaConf.missing_keys(OmegaConf.create(_escaped(resolved)))):
        raise InputError(f"Give a value for {' and '.join(missing)}.")
    return resolved


def _as_format_1(data: DictConfig) -> None:
    """Its logs were cut into fixed parts, and each step was regressed on the plan."""
    data.loop = "open"
    data.validation_share = data.validation_share or 0.1
    data.calibration_share = data.calibration_share or 0.25


def _settle_training(config: DictConfig, named: set[str], simulated: bool) -> None:
    objective, trainer, certificate = config.objective, config.trainer, config.certificate
    if "_target_" in certificate:
        with open_dict(certificate):
            certificate.kind = "custom"
    history = certificate.kind in ("auto", "history")
    usual = simulated and history and config.query == "ensemble" and _is_linear(config.plant)
    if config.model == NO_NETWORK:
        usual = False  # only a network can learn labels
        trainer.update(accelerator="cpu", devices=1, num_nodes=1)
    unasked = objective.kind == "auto" and history and not _for_labels(named)
    if objective.kind == "auto":
        objective.kind = "outcomes" if unasked and not usual else "labels"
    if certificate.kind == "auto":
        curved = simulated and objective.kind == "labels" and not _is_linear(config.plant)
        certificate.kind = "dynamics" if curved else "history"
    if "fallback" in objective and objective.fallback is None:
        objective.fallback = unasked and usual
    if trainer.max_epochs is None:
        trainer.max_epochs = 5 if usual and objective.kind == "labels" else 80
    stopping = config.callbacks.get("early_stopping")
    ours = stopping and stopping.get("_target_") == "zonoreach.training.EarlyStopping"
    if ours and named & _PATIENCE:
        with open_dict(stopping):  # whoever asks for a patience gets it
            stopping.setdefault("trial", False)
    if str(trainer.get("precision")) in _MIXED and config.optimizer.get("fused"):
        config.optimizer.fused = False  # Lightning cannot clip its gradients


def _is_linear(plant: DictConfig) -> bool:
    return str(plant.get("_target_")) in _LINEAR and not _draws_plants(plant)


def _draws_plants(plant: DictConfig) -> bool:
    return any(OmegaConf.select(plant, f"variation.{key}") for key in ("sensor", "dynamics"))


def settings_of(values: dict[str, Any]) -> Settings:
    return Settings.parse({k: v for k, v in values.items() if k not in ("plant", "sensor")}, build)


def reads_sensor(config: DictConfig) -> bool:
    return config.data.kind == "simulated" and "${sensor." in OmegaConf.to_yaml(config.plant)


def _refuse_unused(config: DictConfig, named: set[str]) -> None:
    """An override without effect would make a sweep compare equal runs under different names."""
    if config.data.kind == "log" and (key := _under(named, "plant") or _under(named, "sensor")):
        raise InputError(f"{key} has no effect with data=log. Leave it out.")
    if not reads_sensor(config) and (key := _under(named, "sensor")):
        raise InputError(f"{key} has no effect, since this plant has its own sensor. Leave it out.")
    if reads_sensor(config):
        read = re.findall(r"\$\{sensor\.(\w+)", OmegaConf.to_yaml(config))
        if unknown := config.sensor.keys() - {"matrix", "noise", "outputs", "seed", *read}:
            raise InputError(f"sensor.{min(map(str, unknown))} is not a setting of a sensor.")
    if config.objective.kind == "outcomes" and (key := _for_labels(named)):
        raise InputError(f"{key} has no effect with objective=outcomes. Use objective=labels.")


def _for_labels(keys: set[str]) -> str:
    """One of `keys` that only matters to objective=labels, or ""."""
    return _under(keys, "certificate") or min(keys & _LABEL_KEYS, default="")


def _under(keys: set[str], group: str) -> str:
    return min((key for key in keys if key.partition(".")[0] == group), default="")


def _escaped(values: Any) -> Any:
    """Only the missing values, so that no resolved text is read as an interpolation again."""
    if isinstance(values, dict):
        return {key: _escaped(value) for key, value in values.items()}
    return "???" if values == "???" else None


def build(node: Any, key: str) -> Any:
    """`node`, with every part that has a `_target_` made into its object."""
    if isinstance(node, list):
        return [build(item, key) for item in node]
    if not isinstance(node, dict):
        return node
    if str(Path.cwd()) not in sys.path:  # where a user's own classes are expected
        sys.path.append(str(Path.cwd()))
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"{key}._target_={node.get('_target_')} failed: {cause}.") from None
