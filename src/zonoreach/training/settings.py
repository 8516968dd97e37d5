"""A run's settings, checked before any work. conf/ holds the defaults and says what each means."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from zonoreach.conformal import Rule
from zonoreach.errors import InputError
from zonoreach.reach.bounds import given_bound

MAX_ORDER = 100
MAX_HORIZON = 200

Count = Annotated[int, Field(ge=1, le=10_000_000)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Margin = Annotated[float, Field(ge=1)]
Bound = float | list[float] | list[list[float]] | None
Column = str | int


class Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class SimulatedData(Group):
    kind: Literal["simulated"]
    fit_runs: Annotated[int, Field(ge=20, le=10_000_000)]
    training_queries: Annotated[int, Field(ge=40, le=10_000_000)] | None
    context_runs: Annotated[int, Field(ge=2, le=1_000_000)]
    calibration_runs: Count
    test_runs: Count
    unseen_experiments: Annotated[int, Field(ge=0, le=100_000)]
    calibrate_on: Literal["nominal", "family"]
    retain: bool


class LogData(Group):
    kind: Literal["log"]
    path: str | list[str]
    inputs: list[Column] | Column | None
    outputs: list[Column] | Column
    run: Column | None
    time: Column | None
    split: Literal["auto", "time", "runs"]
    validation_share: Share
    calibration_share: Share
    test_share: Share
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header: int | None
    sheet: Column | None
    dayfirst: bool | None


class Model(Group):
    width: Annotated[int, Field(ge=1, le=4096)]
    heads: Count
    layers: Annotated[int, Field(ge=1, le=100)]
    hidden: Annotated[int, Field(ge=1, le=16384)]


class Objective(Group):
    kind: Literal["outcomes", "labels"]
    generators: Annotated[int, Field(ge=1, le=256)] | None
    input_tokens: bool
    feedback: Literal["raw", "inflated"]


class Certificate(Group):
    kind: Literal["history", "envelope", "oracle", "none"]


class Calibration(Group):
    mode: Literal["per_step", "joint", "pac"]
    score: Literal["scale", "inflation"]
    confidence: Share


class Envelope(Group):
    bound: Bound
    margin: Margin
    lag: Count | None


class Algorithm1(Group):
    bound: Bound
    margin: Margin
    samples: Count
    single_run: bool
    constant: bool
    reduction_order: Count


class Trainer(Group):
    accelerator: Literal["cpu", "gpu", "auto"]
    devices: Annotated[int, Field(ge=1, le=64)]
    threads: Annotated[int, Field(ge=1, le=1024)] | None
    max_epochs: Count
    patience: Count
    epoch_samples: Count
    batch_size: Count
    learning_rate: Positive
    weight_decay: Annotated[float, Field(ge=0)]


class CsvLogger(Group):
    kind: Literal["csv"]


class WandbLogger(Group):
    kind: Literal["wandb"]
    project: str
    entity: str | None
    group: str | None
    tags: list[str]
    mode: Literal["auto", "online", "offline"]


class Settings(Group):
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    order: Annotated[int, Field(ge=1, le=MAX_ORDER)] | Literal["auto"]
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)]
    delta: Share
    query: Literal["ensemble", "measured"]
    feedthrough: bool | Literal["auto"]
    data: Annotated[SimulatedData | LogData, Field(discriminator="kind")]
    model: Model
    objective: Objective
    certificate: Certificate
    calibration: Calibration
    envelope: Envelope
    algorithm1: Algorithm1
    trainer: Trainer
    logger: Annotated[CsvLogger | WandbLogger, Field(discriminator="kind")]

    @classmethod
    def parse(cls, values: dict[str, Any]) -> Settings:
        try:
            settings = cls.model_validate(values)
        except ValidationError as error:
            raise InputError(describe(error, values)) from None
        for broken, message in settings._conflicts():
            if broken:
                raise InputError(message)
        return settings

    @property
    def rule(self) -> Rule:
        chosen = self.calibration
        return Rule(self.delta, chosen.mode, chosen.confidence, chosen.score)

    @property
    def inflated_feedback(self) -> bool:
        return self.objective.feedback == "inflated"

    @property
    def calibration_sets(self) -> int:
        """With inflated feedback each step is calibrated on runs of its own."""
        return self.horizon if self.inflated_feedback else 1

    def require_fit(self, n_y: int) -> None:
        """Refuse the settings that do not suit `n_y` outputs, which only the data can tell."""
        if self.algorithm1.bound is not None:
            given_bound(self.algorithm1.bound, (n_y,), "algorithm1.bound")
        if self.envelope.bound is not None:
            given_bound(self.envelope.bound, (self.horizon, n_y), "envelope.bound")
        if (self.objective.generators or n_y) < n_y:
            raise InputError(f"objective.generators must be at least the number of outputs, {n_y}.")

    def _conflicts(self) -> list[tuple[bool, str]]:
        data, model, trainer = self.data, self.model, self.trainer
        log = data if isinstance(data, LogData) else None
        simulated = data if isinstance(data, SimulatedData) else None
        shares = log.validation_share + log.calibration_share + log.test_share if log else 0
        lag, bound = self.envelope.lag, self.envelope.bound
        return [
            (
                self.order == "auto" and (lag or bound) is not None,
                "envelope.bound and envelope.lag refer to an order. Give order=NUMBER.",
            ),
            (
                self.order != "auto" and (lag or 1) > self.order,
                f"envelope.lag ({lag}) must not exceed the order ({self.order}).",
            ),
            (
                model.width % model.heads != 0,
                f"model.width ({model.width}) must be a multiple of model.heads ({model.heads}).",
            ),
            (
                trainer.batch_size < trainer.devices,
                f"trainer.batch_size must be at least trainer.devices ({trainer.devices}).",
            ),
            (
                self.inflated_feedback and self.objective.kind != "labels",
                "objective.feedback=inflated needs objective=labels; nothing else feeds sets back.",
            ),
            (
                self.inflated_feedback and self.calibration.mode == "joint",
                "calibration=joint needs objective.feedback=raw, so that one run serves all steps.",
            ),
            (
                log is not None and self.query == "ensemble",
                "query=ensemble needs a simulated plant to repeat runs. Use query=measured.",
            ),
            (
                log is not None and self.certificate.kind == "oracle",
                "certificate=oracle needs the true plant, which a log does not have.",
            ),
            (
                log is not None and self.algorithm1.single_run,
                "algorithm1.single_run needs a simulated plant. Set it to false.",
            ),
            (
                shares >= 1,
                "data.validation_share, data.calibration_share and data.test_share add up to "
                f"{shares:g}, which leaves nothing to fit. Lower them.",
            ),
            (
                simulated is not None
                and simulated.retain
                and (self.query != "ensemble" or simulated.calibrate_on != "nominal"),
                "data.retain needs query=ensemble and data.calibrate_on=nominal.",
            ),
        ]


def describe(error: ValidationError, values: dict[str, Any], prefix: str = "") -> str:
    """The first fault in one line, under the key that the user would type."""
    faults = [(_key(fault["loc"], values), fault) for fault in error.errors()]
    key, first = faults[0]
    name = prefix + key
    if first["type"] == "extra_forbidden":
        return f"{name} is not a setting. `zonoreach train --cfg job` lists those there are."
    if first["type"] == "missing":
        return f"{prefix}{'.'.join(map(str, first['loc']))} is missing. Give it a value."
    wishes = [fault["msg"].removeprefix("Input should be ") for k, fault in faults if k == key]
    shown = repr(first["input"])
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return f"{name} cannot be {shown}. It should be {' or '.join(dict.fromkeys(wishes))}."


def _key(location: tuple[str | int, ...], values: Any) -> str:
    """The location without the names of union members, which pydantic puts between the keys."""
    parts = []
    for part in location:
        if isinstance(values, dict) and part in values:
            parts.append(str(part))
            values = values[part]
    return ".".join(parts)
