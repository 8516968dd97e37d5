"""Finding run folders and reading what they hold, without letting one spoil the rest."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import yaml

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import Metrics, briefs, mean_width
from zonoreach.storage import dotted

COSTS = ("parameters", "training_seconds", "query_seconds")
_FORMAT = 1
_DAMAGE = (ValueError, TypeError, AttributeError, OverflowError, RecursionError, yaml.YAMLError)
_Parsed = TypeVar("_Parsed")


@dataclass(frozen=True)
class Score:
    """One method in one run: averaged over the steps, and at each."""

    width: float  # infinite if unbounded at any step
    coverage: float
    joint_coverage: float
    guarantee: str
    volume: float | None = None  # None if the run did not measure it
    answered_by: str = ""
    steps: dict[int, tuple[float, float]] = field(default_factory=dict)  # width and coverage
    rmse: float | None = None  # of the centres; None if the run did not measure it


@dataclass(frozen=True)
class Job:
    """One run folder. Only a finished job has scores; any other has a cause."""

    folder: Path
    status: str  # finished, failed, unfinished, unreadable or repeated
    overrides: dict[str, str] = field(default_factory=dict)
    cause: str = ""
    config: dict[str, str] | None = None  # by dotted key, each value as JSON
    scores: dict[str, Score] = field(default_factory=dict)
    delta: float | None = None
    free_run: dict[str, tuple[float, float]] = field(default_factory=dict)  # fit, RMSE by output
    cost: tuple[float, ...] = ()  # the values of COSTS, if the run recorded them

    @property
    def command(self) -> str:
        """The overrides, as on a command line."""
        return " ".join(f"{key}={value}" for key, value in self.overrides.items())

    @property
    def settings(self) -> dict[str, str]:
        """The overrides that can change a result, other than the seed."""
        return {
            key: value
            for key, value in self.overrides.items()
            if defines_configuration(key) and not key.startswith(("hydra.", "hydra/"))
        }


def find_jobs(roots: Iterable[Path]) -> list[Job]:
    """Read every run folder at or below the roots, once each."""
    folders: dict[Path, Path] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Give the folder of a run or of a sweep.")
        runs = sorted(path.parent for path in root.rglob("run.json"))
        if not runs:
            raise InputError(
                f"{root} holds no run: there is no run.json in or below it. "
                "Give a folder that `zonoreach train` wrote."
            )
        for folder in runs:
            folders.setdefault(folder.resolve(), folder)
    return [read_job(folder) for folder in folders.values()]


def read_job(folder: Path) -> Job:
    """Read the job in `folder`. A damaged file gives an unreadable job, never an error."""
    job = Job(folder, "unreadable")
    try:
        status, job_overrides, error, cost = _read(folder / "run.json", _parse_run)
        job = replace(job, overrides=job_overrides, cost=cost)
        if status == "failed":
            return replace(job, status="failed", cause=error or "No cause was recorded.")
        if status != "finished":
            return replace(job, status="unfinished", cause="Still running, or killed.")
        delta, scores, free_run = _read(folder / "metrics.json", _parse_metrics)
        config_path = folder / "config.yaml"
        config = _read(config_path, _parse_config) if config_path.exists() else None
    except InputError as problem:
        return replace(job, cause=str(problem))
    return replace(
        job, status="finished", config=config, scores=scores, delta=delta, free_run=free_run
    )


def read_json(path: Path, parse: Callable[[Any], _Parsed]) -> _Parsed:
    """Parse a JSON file's content. Any fault is an InputError that names the file."""
    return _read(path, lambda text: parse(json.loads(text)))


def _read(path: Path, parse: Callable[[str], _Parsed]) -> _Parsed:
    try:
        return parse(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from None
    except KeyError as error:
        raise InputError(f"{path.name} lacks the field {error}.") from None
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{path.name} cannot be used: {reason}.") from None


def _versioned(text: str) -> Any:
    content = json.loads(text)
    if content["format"] != _FORMAT:
        raise ValueError(f"it has format {content['format']}, and this version reads {_FORMAT}")
    return content


def _parse_run(text: str) -> tuple[str, dict[str, str], str, tuple[float, ...]]:
    """Return the status, the overrides, the error and the cost."""
    content = _versioned(text)
    overrides = {}
    for override in content["overrides"]:
        key, _, value = override.partition("=")
        overrides[key.lstrip("+~")] = "removed" if key.startswith("~") else value
    cost = tuple(float(content["cost"][name]) for name in COSTS) if content.get("cost") else ()
    return content["status"], overrides, str(content.get("error") or ""), cost


def _parse_metrics(text: str) -> tuple[float, dict[str, Score], dict[str, tuple[float, float]]]:
    metrics = _versioned(text)
    scores = {
        brief.name: Score(
            brief.width,
            brief.coverage,
            float(brief.entry["joint_coverage"]),
            str(brief.entry["guarantee"]),
            brief.volume,
            brief.answered_by,
            _by_step(metrics["steps"], brief.entry),
            brief.rmse,
        )
        for brief in briefs(metrics)
    }
    if not scores:
        raise ValueError("it holds no method")
    if not all(0 <= s.coverage <= 1 and 0 <= s.joint_coverage <= 1 for s in scores.values()):
        raise ValueError("a coverage is not between 0 and 1")
    return float(metrics["delta"]), scores, _free_run(metrics)


def _free_run(metrics: Metrics) -> dict[str, tuple[float, float]]:
    """Return each output's fit and RMSE in a log's free run; infinity if unbounded."""
    if not (simulation := metrics.get("simulation")):
        return {}
    figures = zip(metrics["outputs"], simulation["fit"], simulation["rmse"], strict=True)
    return {name: (mean_width([fit]), mean_width([rmse])) for name, fit, rmse in figures}


def _by_step(steps: list[int], entry: Metrics) -> dict[int, tuple[float, float]]:
    if not len(steps) == len(entry["width"]) == len(entry["coverage"]):
        raise ValueError("a method does not have one width and one coverage for each step")
    return {
        int(step): (mean_width([width]), float(coverage))
        for step, width, coverage in zip(steps, entry["width"], entry["coverage"], strict=True)
    }


def defines_configuration(key: str) -> bool:
    """Whether runs that differ in this setting belong to different configurations."""
    return key != "seed" and key.split(".")[0] != "logger"


def _parse_config(text: str) -> dict[str, str]:
    config = yaml.safe_load(text)
    if not isinstance(config, dict):
        raise ValueError("it is not a mapping of settings")
    return dotted(config)
