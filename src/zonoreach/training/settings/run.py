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
from zonoreach.training.settings.base import (
    SHIPPED,
    Bound,
    Build,
    Count,
    Group,
    Margin,
    Part,
    Share,
    UserPart,
    describe,
    or_part,
)
from zonoreach.training.settings.data import LogData, SimulatedData
from zonoreach.training.settings.training import (
    Certificate,
    CustomCertificate,
    Logger,
    Model,
    Objective,
    Trainer,
    Transformer,
)

MAX_HORIZON = 200


class Calibration(Group):
    """The keys of conf/calibration/."""

    mode: Literal["per_step", "joint", "pac"]
    score: Annotated[Annotated[Literal["scale", "inflation"], SHIPPED] | UserPart, or_part()]
    confidence: Share


class Envelope(Group):
    """The keys under `envelope` in conf/config.yaml."""

    bound: Bound
    margin: Margin
    lag: Count | None


class Algorithm1(Group):
    """The keys under `algorithm1` in conf/config.yaml."""

    bound: Bound
    generators: list[list[float]] | None = None
    margin: Margin
    samples: Count
    single_run: bool
    constant: bool
    reduction_order: Count


class Settings(Group):
    """The checked settings of a run. conf/config.yaml lists the keys, with their defaults.

    Attributes
    ----------
    data : SimulatedData or LogData
        Where the data come from. Every other key of conf/config.yaml is an attribute too, except
        `plant` and `sensor`.

    Examples
    --------
    >>> from zonoreach.cli.config import composed, resolve, settings_of
    >>> overrides = ["horizon=3"]
    >>> config, _ = composed(overrides)
    >>> settings_of(resolve(config, overrides)).horizon  # which calls `Settings.parse`
    3
    """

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
    init_from: Annotated[str, Field(min_length=1)] | None = None
    methods: dict[str, Part] = Field(default_factory=dict)
    objective: Objective
    certificate: Annotated[Certificate | CustomCertificate, Field(discriminator="kind")]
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
        """Check each value, and the conflicts between them.

        Parameters
        ----------
        values : dict
            The resolved configuration, without `plant` and `sensor`.
        build : callable, optional
            Makes the parts that the user has named by `_target_`.

        Returns
        -------
        Settings

        Raises
        ------
        InputError
            If a key is unknown, a value is out of range, or two settings conflict.
        """
        try:
            settings = cls.model_validate(values, context=build)
        except ValidationError as error:
            raise InputError(describe(error, values)) from None
        settings._check_structure()
        settings._check_training()
        settings._check_data()
        settings.rule.make_score(None)  # one that cannot be made is refused before any work
        return settings

    @property
    def rule(self) -> Rule:
        """How held-out scores become thresholds."""
        calibration = self.calibration
        score = calibration.score
        rule = partial(Rule, self.delta, calibration.mode, calibration.confidence)
        if isinstance(score, Part):
            return rule(OwnScore(score.target, json.dumps(score.model_extra)))
        return rule(score)

    @property
    def may_be_fleet(self) -> bool:
        """Whether the settings allow the data to be treated as a fleet."""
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
        """Whether the sets are general zonotopes instead of boxes."""
        return self.shape == "zonotope"

    @property
    def inflated_feedback(self) -> bool:
        """Whether each step is fed the calibrated sets of the steps before it."""
        return self.objective.feedback == "inflated"

    @property
    def calibration_sets(self) -> int:
        """The number of calibration sets: one a step with inflated feedback, or else one."""
        return self.horizon if self.inflated_feedback else 1

    def require_fit(self, n_y: int) -> None:
        """Refuse the settings that do not suit `n_y` outputs, which only the data can tell."""
        if self.algorithm1.bound is not None:
            given_bound(self.algorithm1.bound, (n_y,), "algorithm1.bound")
        if self.envelope.bound is not None:
            given_bound(self.envelope.bound, (self.horizon, n_y), "envelope.bound")
        if (self.objective.generators or n_y) < n_y:
            raise InputError(f"objective.generators must be at least the number of outputs, {n_y}.")

    def _check_structure(self) -> None:
        """Refuse conflicts with the kind of query, the fleet or the order."""
        if self.fleet is True and not self.may_be_fleet:
            raise InputError(f"fleet=true rules out {self._against_fleet}.")
        fresh = isinstance(self.data, SimulatedData) and self.data.fresh
        if fresh and (self.objective.kind == "labels" or self.query != "measured"):
            raise InputError("data.fresh needs query=measured and objective=outcomes.")
        lag = self.envelope.lag
        if self.order == "auto":
            if lag is not None or self.envelope.bound is not None:
                raise InputError(
                    "envelope.bound and envelope.lag refer to an order. Give order=NUMBER."
                )
        elif lag is not None and lag > self.order:
            raise InputError(f"envelope.lag ({lag}) must not exceed the order ({self.order}).")

    def _check_training(self) -> None:
        """Refuse conflicts between the network, its objective and its trainer."""
        model = self.model
        trainer = self.trainer
        labels = self.objective.kind == "labels"
        if isinstance(model, Transformer) and model.width % model.heads:
            raise InputError(
                f"model.width ({model.width}) must be a multiple of model.heads ({model.heads})."
            )
        if model is None and labels:
            raise InputError(
                "model=none rules out objective=labels and its certificates, since the network "
                "that learns the labels is the model. Use objective=outcomes, or another model."
            )
        if model is None and (isinstance(self.logger, Part) or self.logger.kind == "tensorboard"):
            raise InputError(
                "model=none runs without Lightning, and so without its loggers. "
                "Use logger=csv or logger=wandb."
            )
        if isinstance(trainer.devices, list) and len(set(trainer.devices)) < trainer.per_node:
            raise InputError(f"trainer.devices={trainer.devices} names a device twice.")
        if trainer.batch_size < trainer.processes:
            raise InputError(
                f"trainer.batch_size must be at least the number of devices ({trainer.processes})."
            )
        if self.objective.rollout > self.horizon:
            raise InputError(f"objective.rollout must not exceed the horizon ({self.horizon}).")
        if trainer.max_epochs == 0 and self.init_from is None:
            raise InputError(
                "trainer.max_epochs=0 trains nothing. Give init_from=RUN_FOLDER to calibrate "
                "another run's weights, or use model=none."
            )
        if model is None and self.init_from is not None:
            raise InputError(
                "model=none has no weights for init_from to set. Leave one of them out."
            )
        if self.inflated_feedback and not labels:
            raise InputError(
                "objective.feedback=inflated needs objective=labels; nothing else feeds sets back."
            )
        if self.inflated_feedback and self.calibration.mode == "joint":
            raise InputError(
                "calibration=joint needs objective.feedback=raw, so that one run serves all steps."
            )

    def _check_data(self) -> None:
        """Refuse what this kind of data cannot give."""
        data = self.data
        if isinstance(data, SimulatedData):
            if data.retain and (self.query != "ensemble" or data.calibrate_on != "nominal"):
                raise InputError("data.retain needs query=ensemble and data.calibrate_on=nominal.")
            return
        if self.query == "ensemble":
            raise InputError(
                "query=ensemble needs a simulated plant to repeat runs. Use query=measured."
            )
        if self.certificate.kind == "oracle":
            raise InputError("certificate=oracle needs the true plant, which a log does not have.")
        if self.algorithm1.single_run:
            raise InputError("algorithm1.single_run needs a simulated plant. Set it to false.")
        if data.split == "blocks" and data.has_shares:
            raise InputError(
                "With data.split=blocks every block takes its turn, so data.validation_share and "
                "data.calibration_share have no effect. Leave them out, or set data.split=time."
            )
        needs_one_step = data.split == "blocks" or data.loop == "closed" or data.angles
        if self.objective.kind == "labels" and needs_one_step:
            raise InputError(
                "objective=labels needs fixed parts of an open-loop log, so it rules out "
                "data.split=blocks, data.loop=closed and data.angles. Use objective=outcomes."
            )
        if not data.wants_blocks and sum(data.shares) >= 1:
            raise InputError(
                "data.validation_share, data.calibration_share and data.test_share add up to "
                f"{sum(data.shares):g}, which leaves nothing to fit. Lower them."
            )
