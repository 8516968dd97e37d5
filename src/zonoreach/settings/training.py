"""Settings for the network, its training and its logging."""

from typing import Annotated, Literal

from pydantic import Field

from zonoreach.settings.base import Count, Group, Positive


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
