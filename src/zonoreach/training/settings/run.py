"""All settings of a run, and the conflicts between them."""

from __future__ import annotations

import json
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from zonoreach.conformal import Rule
from zonoreach.conformal.own import OwnScore
from zonoreach.data.division import MAX_ORDER
from zonoreach.errors import InputError
from zonoreach.models.fleet.features import LEAST_ORDER
from zonoreach.reach.bounds import given_bound
from zonoreach.training.settings.base import Build, Group, Part, Share, describe
from zonoreach.training.settings.data import LogData, SimulatedData
from zonoreach.training.settings.methods import Algorithm1, Calibration, Envelope
from zonoreach.training.settings.training import (
    Certificate,
    Logger,
    Model,
    Objective,
    OwnCertificate,
    Trainer,
    Transformer,
)

MAX_HORIZON = 200


class Settings(Group):
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    order: Annotated[int, Field(ge=1, le=MAX_ORDER)] | Literal["auto"]
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)]
    delta: Share
    query: Literal["ensemble", "measured"]
    feedthrough: bool | Literal["auto"]
    shape: Literal["box", "zonotope"] = "box"
    fleet: bool | Literal["auto"] = "auto"
    data: Annotated[SimulatedData | LogData, Field(discriminator="kind")]
    model: Model
    module: Part | None = None  # None: SurrogateModule
    init_from: str | None = None
    methods: dict[str, Part] = Field(default_factory=dict)
    objective: Objective
    certificate: Annotated[Certificate | OwnCertificate, Field(discriminator="kind")]
    calibration: Calibration
    envelope: Envelope
    algorithm1: Algorithm1
    trainer: Trainer
    callbacks: dict[str, dict[str, Any] | None]
    optimizer: dict[str, Any]
    scheduler: dict[str, Any]
    logger: Logger

    @classmethod
    def parse(cls, values: dict[str, Any], build: Build | None = None) -> Settings:
        """`build` will make the parts that the user has named by `_target_`."""
        try:
            settings = cls.model_validate(values, context=build)
        except ValidationError as error:
            raise InputError(describe(error, values)) from None
        for broken, message in settings._conflicts():
            if broken:
                raise InputError(message)
        settings.rule.make_score(None)  # one that cannot be made is refused before any work
        return settings

    @property
    def rule(self) -> Rule:
        chosen = self.calibration
        rule = partial(Rule, self.delta, chosen.mode, chosen.confidence)
        if isinstance(chosen.score, Part):
            return rule(OwnScore(chosen.score.target, json.dumps(chosen.score.model_extra)))
        return rule(chosen.score)

    @property
    def may_be_fleet(self) -> bool:
        return self.fleet is not False and not self._against_fleet

    @property
    def _against_fleet(self) -> str:
        """A setting that rules out a fleet, with the reason; or ""."""
        log = self.data if isinstance(self.data, LogData) else None
        if self.query != "measured":
            return "query=ensemble, since a plant is known by its own history. Use query=measured"
        if self.objective.kind == "labels":
            return "objective=labels, since Algorithm 1 assumes one plant. Use objective=outcomes"
        if log is not None and log.split in ("blocks", "time"):
            return f"data.split={log.split}, since a fleet is split by plant. Leave it out"
        if self.order != "auto" and self.order < LEAST_ORDER:
            return f"order={self.order}, which shows too little. Give {LEAST_ORDER} rows or more"
        return ""

    @property
    def slanted(self) -> bool:
        return self.shape == "zonotope"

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
        shares = sum(log.shares) if log and not log.wants_blocks else 0
        width, heads = (model.width, model.heads) if isinstance(model, Transformer) else (1, 1)
        labels = self.objective.kind == "labels"
        lightning_logs = isinstance(self.logger, Part) or self.logger.kind == "tensorboard"
        lag, bound = self.envelope.lag, self.envelope.bound
        return [
            (
                self.fleet is True and not self.may_be_fleet,
                f"fleet=true rules out {self._against_fleet}.",
            ),
            (
                simulated is not None and simulated.fresh and (labels or self.query != "measured"),
                "data.fresh needs query=measured and objective=outcomes.",
            ),
            (
                self.order == "auto" and (lag or bound) is not None,
                "envelope.bound and envelope.lag refer to an order. Give order=NUMBER.",
            ),
            (
                self.order != "auto" and (lag or 1) > self.order,
                f"envelope.lag ({lag}) must not exceed the order ({self.order}).",
            ),
            (
                width % heads != 0,
                f"model.width ({width}) must be a multiple of model.heads ({heads}).",
            ),
            (
                model is None and labels,
                "model=none rules out objective=labels and its certificates, since the network "
                "that learns the labels is the model. Use objective=outcomes, or another model.",
            ),
            (
                model is None and lightning_logs,
                "model=none runs without Lightning, and so without its loggers. "
                "Use logger=csv or logger=wandb.",
            ),
            (
                isinstance(trainer.devices, list) and len(set(trainer.devices)) < trainer.per_node,
                f"trainer.devices={trainer.devices} names a device twice.",
            ),
            (
                trainer.batch_size < trainer.processes,
                f"trainer.batch_size must be at least the number of devices ({trainer.processes}).",
            ),
            (
                self.objective.rollout > self.horizon,
                f"objective.rollout must not exceed the horizon ({self.horizon}).",
            ),
            (
                trainer.max_epochs == 0 and self.init_from is None,
                "trainer.max_epochs=0 trains nothing. Give init_from=RUN_FOLDER to calibrate "
                "another run's weights, or use model=none.",
            ),
            (
                model is None and self.init_from is not None,
                "model=none has no weights for init_from to set. Leave one of them out.",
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
                log is not None and log.split == "blocks" and log.has_shares,
                "With data.split=blocks every block takes its turn, so data.validation_share and "
                "data.calibration_share have no effect. Leave them out, or set data.split=time.",
            ),
            (
                labels
                and log is not None
                and (log.split == "blocks" or log.loop == "closed" or bool(log.angles)),
                "objective=labels needs fixed parts of an open-loop log, so it rules out "
                "data.split=blocks, data.loop=closed and data.angles. Use objective=outcomes.",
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
