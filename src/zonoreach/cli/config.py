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

from zonoreach.cli.hydra_errors import one_line, unreadable
from zonoreach.data import random_sensor
from zonoreach.errors import InputError
from zonoreach.training.settings import Settings, SimulatedData
from zonoreach.training.settings.training import NO_NETWORK

_LINEAR = ("zonoreach.data.LinearPlant", "zonoreach.data.plants.LinearPlant")
_RETARGETED = ("model", "optimizer", "scheduler", "logger")  # a new `_target_` drops the old keys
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
    """Return the copy of conf/ that a wheel carries, or else that of the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def composed(overrides: Sequence[str]) -> tuple[DictConfig, dict[str, str]]:
    """Compose the config, and return it with each group's choice, even inside a Hydra program."""
    shared = GlobalHydra.instance()
    callers_hydra = shared.hydra
    shared.hydra = None
    try:
        with initialize_config_dir(str(config_folder()), version_base="1.3"):
            config = compose("config", list(overrides), return_hydra_config=True)
    except OverrideParseException as error:
        raise InputError(unreadable(error.override)) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(one_line(str(error))) from None
    finally:
        GlobalHydra.instance().hydra = callers_hydra
    with open_dict(config):
        return config, dict(config.pop("hydra").runtime.choices)


def opened(overrides: Sequence[str]) -> list[str]:
    """Respell overrides so that Lightning's arguments and a part's keys work with or without +."""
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
    """Refuse a list of a group's options. Hydra would merge them, and the last would win."""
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
    """Drop the keys that a shipped file gave for a `_target_` that has since been replaced.

    Those that pass on a trainer's setting stay if the new target takes them, and so do those that
    another config file may have set.
    """
    config = config.copy()
    overridden = _overridden_keys(overrides)
    for group in _RETARGETED:
        path = config_folder() / group / f"{choices.get(group)}.yaml"
        node = config.get(group)
        if not path.exists() or not isinstance(node, DictConfig):
            continue
        shipped = OmegaConf.load(path)
        assert isinstance(shipped, DictConfig)
        if node.get("_target_") in (None, shipped.get("_target_")):
            continue
        maker = build({"_target_": node._target_, "_partial_": True}, group)
        typed = f"{group}._target_" in overridden
        for key in map(str, shipped.keys() & node.keys() - {"_target_", "interval"}):
            kept = (
                key != "kind"
                and _takes(maker, key)
                and (OmegaConf.is_interpolation(node, key) or not typed)
            )
            if not kept and f"{group}.{key}" not in overridden:
                with open_dict(node):
                    del node[key]
    return config


def _takes(maker: Callable[..., Any], key: str) -> bool:
    try:
        inspect.signature(maker).bind_partial(**{key: None})
    except (TypeError, ValueError):
        return False
    return True


def _overridden_keys(overrides: Sequence[str]) -> set[str]:
    return {override.lstrip("+~").partition("=")[0] for override in overrides}


def resolve(config: DictConfig, overrides: Sequence[str], former: bool = False) -> dict[str, Any]:
    """Return plain values, with every default that depends on another setting filled in.

    A `former` run began in format 1, and keeps the defaults that it began with.
    """
    config = config.copy()
    overridden = _overridden_keys(overrides)
    try:
        _refuse_unused(config, overridden)
        simulated = config.data.kind == "simulated"
        states = len(config.plant.initial_set.center) if simulated else 0
        if simulated and config.sensor.matrix is None:
            sensor = config.sensor
            if not {"outputs", "seed"} <= sensor.keys():
                raise InputError("sensor.matrix is null. Give a matrix, or use sensor=random.")
            sensor.matrix = random_sensor(sensor.outputs, states, sensor.seed).tolist()
        family = simulated and _draws_plants(config.plant)
        if family and "query" not in overridden:
            config.query = "measured"
        if config.order is None:
            fleet = family or config.get("fleet") is True
            config.order = states if simulated and not fleet else "auto"
        if former and not simulated:
            _as_format_1(config.data)
        _fill_in_training(config, overridden, simulated and not former)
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
        typed = {key.removeprefix("data.") for key in overridden}
        ignored = SimulatedData.model_fields.keys() - {"kind"} - typed
        resolved["data"] = {k: v for k, v in resolved["data"].items() if k not in ignored}
    if missing := sorted(OmegaConf.missing_keys(OmegaConf.create(_only_missing(resolved)))):
        raise InputError(f"Give a value for {' and '.join(missing)}.")
    return resolved


def _as_format_1(data: DictConfig) -> None:
    """Set the defaults of format 1: fixed parts, and each step regressed on the plan."""
    data.loop = "open"
    data.validation_share = data.validation_share or 0.1
    data.calibration_share = data.calibration_share or 0.25


def _fill_in_training(config: DictConfig, overridden: set[str], simulated: bool) -> None:
    """Choose the objective, the certificate and the epochs, where those are left open."""
    objective = config.objective
    trainer = config.trainer
    certificate = config.certificate
    if "_target_" in certificate:
        with open_dict(certificate):
            certificate.kind = "custom"
    history = certificate.kind in ("auto", "history")
    as_paper = simulated and history and config.query == "ensemble" and _is_linear(config.plant)
    if config.model == NO_NETWORK:
        as_paper = False  # only a network can learn labels
        trainer.update(accelerator="cpu", devices=1, num_nodes=1)
    left_open = objective.kind == "auto" and history and not _label_key(overridden)
    if objective.kind == "auto":
        objective.kind = "outcomes" if left_open and not as_paper else "labels"
    if certificate.kind == "auto":
        nonlinear = simulated and objective.kind == "labels" and not _is_linear(config.plant)
        certificate.kind = "dynamics" if nonlinear else "history"
    if "fallback" in objective and objective.fallback is None:
        objective.fallback = left_open and as_paper
    if trainer.max_epochs is None:
        trainer.max_epochs = 5 if as_paper and objective.kind == "labels" else 80
    stopping = config.callbacks.get("early_stopping")
    shipped = stopping and stopping.get("_target_") == "zonoreach.training.EarlyStopping"
    if shipped and overridden & _PATIENCE:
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


def _refuse_unused(config: DictConfig, overridden: set[str]) -> None:
    """Refuse overrides without effect, with which a sweep would compare equal runs."""
    sensor_key = _key_under(overridden, "sensor")
    plant_key = _key_under(overridden, "plant")
    if config.data.kind == "log" and (plant_key or sensor_key):
        raise InputError(f"{plant_key or sensor_key} has no effect with data=log. Leave it out.")
    if not reads_sensor(config) and sensor_key:
        raise InputError(
            f"{sensor_key} has no effect, since this plant has its own sensor. Leave it out."
        )
    if reads_sensor(config):
        read = re.findall(r"\$\{sensor\.(\w+)", OmegaConf.to_yaml(config))
        if unknown := config.sensor.keys() - {"matrix", "noise", "outputs", "seed", *read}:
            raise InputError(f"sensor.{min(map(str, unknown))} is not a setting of a sensor.")
    if config.objective.kind == "outcomes" and (key := _label_key(overridden)):
        raise InputError(f"{key} has no effect with objective=outcomes. Use objective=labels.")


def _label_key(keys: set[str]) -> str:
    """Return one of `keys` that only matters to objective=labels, or ""."""
    return _key_under(keys, "certificate") or min(keys & _LABEL_KEYS, default="")


def _key_under(keys: set[str], group: str) -> str:
    return min((key for key in keys if key.partition(".")[0] == group), default="")


def _only_missing(values: Any) -> Any:
    """Blank all but the missing values, so that no text is read as an interpolation again."""
    if isinstance(values, dict):
        return {key: _only_missing(value) for key, value in values.items()}
    return "???" if values == "???" else None


def build(node: Any, key: str) -> Any:
    """Return `node`, with every part that has a `_target_` made into its object."""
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
