"""Settings for the network, its training and its logging."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from zonoreach.training.settings.base import (
    SHIPPED,
    Count,
    Group,
    Part,
    Positive,
    UserPart,
    or_part,
)

TRANSFORMER = "zonoreach.models.networks.Transformer"
NO_NETWORK = {"_target_": None}  # as model=none gives it


class Transformer(Group):
    target: str = Field(TRANSFORMER, alias="_target_", exclude=True)
    width: Annotated[int, Field(ge=1, le=4096)]
    heads: Count
    layers: Annotated[int, Field(ge=1, le=100)]
    hidden: Annotated[int, Field(ge=1, le=16384)]


Network = Annotated[Annotated[Transformer, SHIPPED] | UserPart, or_part(TRANSFORMER)]
Model = Annotated[
    Network | None, BeforeValidator(lambda node: None if node == NO_NETWORK else node)
]


class Objective(Group):
    kind: Literal["outcomes", "labels"]
    generators: Annotated[int, Field(ge=1, le=256)] | None
    input_tokens: bool
    feedback: Literal["raw", "inflated"]
    fallback: bool = False  # learn from outcomes if the data give no labels
    residual: bool = True  # the network corrects a linear centre
    rollout: Count = 1  # the loss spans so many steps, each of which reads the network's last sets
    loss: Part | None = None  # None: the learner's

    @model_validator(mode="before")
    @classmethod
    def _gather_loss_keys(cls, node: Any) -> Any:
        """Move a loss's `_target_` and arguments from among the objective's keys into `loss`."""
        if not isinstance(node, dict) or "_target_" not in node:
            return node
        known = cls.model_fields.keys() - {"loss"}
        loss = {key: value for key, value in node.items() if key not in known}
        return {key: node[key] for key in known & node.keys()} | {"loss": loss}


class Certificate(Group):
    kind: Literal["history", "dynamics", "envelope", "oracle", "none"]


class CustomCertificate(Part):
    kind: Literal["custom"]


Gpus = Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1, max_length=64)]


class Trainer(Group):
    """Keys that are not listed here are for Lightning's Trainer, which checks them."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["cpu", "gpu", "cuda", "mps", "auto"]
    devices: Annotated[int, Field(ge=1, le=64)] | Literal["auto", -1] | Gpus
    num_nodes: Annotated[int, Field(ge=1, le=1024)] = 1
    threads: Annotated[int, Field(ge=1, le=1024)] | None
    max_epochs: Annotated[int, Field(ge=0, le=10_000_000)]
    patience: Count
    epoch_samples: Count
    batch_size: Count
    learning_rate: Positive
    weight_decay: Annotated[float, Field(ge=0)]

    @property
    def per_node(self) -> int:
        """The processes on each node. Left open, that is one for each GPU, or one on the CPU."""
        if isinstance(self.devices, list):
            return len(self.devices)
        if isinstance(self.devices, int) and self.devices > 0:
            return self.devices
        if self.accelerator in ("cpu", "mps"):
            return 1
        import torch

        return max(torch.cuda.device_count(), 1)

    @property
    def processes(self) -> int:
        return self.per_node * self.num_nodes

    @property
    def passed(self) -> dict[str, Any]:
        """The keys that go to Lightning's Trainer as they are."""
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


Logger = Annotated[
    Annotated[FileLogger | WandbLogger, Field(discriminator="kind"), SHIPPED] | UserPart, or_part()
]
