"""Settings for the network, its training and its logging."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Discriminator, Field, Tag

from zonoreach.training.settings.base import Count, Group, Part, Positive

Build = Callable[[Any, str], Any]  # makes what a `_target_` names, given its node and its key


TRANSFORMER = "zonoreach.models.networks.Transformer"


class Transformer(Group):
    target: str = Field(TRANSFORMER, alias="_target_", exclude=True)
    width: Annotated[int, Field(ge=1, le=4096)]
    heads: Count
    layers: Annotated[int, Field(ge=1, le=100)]
    hidden: Annotated[int, Field(ge=1, le=16384)]


def _network_kind(node: Any) -> str:
    own = isinstance(node, dict) and node.get("_target_", TRANSFORMER) != TRANSFORMER
    return "own" if own or isinstance(node, Part) else "transformer"


Model = Annotated[
    Annotated[Transformer, Tag("transformer")] | Annotated[Part, Tag("own")],
    Discriminator(_network_kind),
]


class Objective(Group):
    kind: Literal["outcomes", "labels"]
    generators: Annotated[int, Field(ge=1, le=256)] | None
    input_tokens: bool
    feedback: Literal["raw", "inflated"]
    fallback: bool = False  # learn from outcomes if the data give no labels


class Certificate(Group):
    kind: Literal["history", "envelope", "oracle", "none"]


class Trainer(Group):
    """Keys that are not listed here are for Lightning's Trainer, which checks them."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(ge=1, le=64)]
    num_nodes: Annotated[int, Field(ge=1, le=1024)] = 1
    threads: Annotated[int, Field(ge=1, le=1024)] | None
    max_epochs: Count
    patience: Count
    epoch_samples: Count
    batch_size: Count
    learning_rate: Positive
    weight_decay: Annotated[float, Field(ge=0)]

    @property
    def processes(self) -> int:
        return self.devices * self.num_nodes

    @property
    def passed(self) -> dict[str, Any]:
        return self.model_extra or {}


class FileLogger(Group):
    kind: Literal["csv", "tensorboard"]


class WandbLogger(Group):
    kind: Literal["wandb"]
    project: str
    entity: str | None
    group: str | None
    tags: list[str]
    mode: Literal["auto", "online", "offline"]
