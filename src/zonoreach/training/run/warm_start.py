"""`init_from`: training starts from the weights of an earlier run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from zonoreach.errors import InputError
from zonoreach.storage import dotted
from zonoreach.training.module import SurrogateModule
from zonoreach.training.run.checkpoints import AtomicCheckpoints
from zonoreach.training.run.folder import stored_config
from zonoreach.training.run.migrations import upgraded_config
from zonoreach.training.settings.training import TRANSFORMER

# What fixes the number and the size of the tokens, beside the numbers of inputs and outputs.
_TOKEN_KEYS = (
    *("order", "horizon", "query", "data.kind"),
    *("objective.kind", "objective.generators", "objective.input_tokens", "objective.residual"),
)


@dataclass(frozen=True)
class WarmStart:
    folder: Path
    weights: dict[str, Tensor]
    learnt_from: set[str]  # as in SurrogateModule
    changes: dict[str, str]  # of each setting that shapes the network, both values in words

    @classmethod
    def read(cls, folder: Path, config: dict[str, Any]) -> WarmStart:
        """Read the best weights of the run in `folder`, or else its last, for a run of `config`."""
        before = stored_config(folder)
        checkpoints = [folder / "checkpoints" / name for name in ("best.ckpt", "last.ckpt")]
        checkpoint = next(filter(Path.exists, checkpoints), None)
        if not before or checkpoint is None:
            raise InputError(
                f"init_from={folder} holds no config.yaml with checkpoints/best.ckpt or last.ckpt. "
                "Give the folder of a run that has trained a network."
            )
        now = dotted(config)
        before = upgraded_config(before, now)
        changes = {
            key: f"{key}={before[key]} there and {now[key]} here".replace('"', "")
            for key in before
            if key.startswith("model.") or key in _TOKEN_KEYS
            if before[key] != now.get(key, before[key])
        }
        stored = AtomicCheckpoints().load_checkpoint(checkpoint)
        # Earlier releases did not record the samples.
        unrecorded = ["unknown"] if before.get("data.kind") == '"log"' else []
        learnt_from = set(stored.get("learnt_from", unrecorded))
        start = cls(folder, stored["state_dict"], learnt_from, changes)
        if "objective.residual" in changes:
            raise start._mismatch("its answers mean something else")
        # Weights would load into a Transformer with other heads, and mean something else there.
        transformer = config["model"].get("_target_", TRANSFORMER) == TRANSFORMER
        if transformer and any(key.startswith("model.") for key in changes):
            raise start._mismatch("its network is another")
        return start

    def load_into(self, module: SurrogateModule) -> None:
        """Set the module's weights, or name the first whose size differs."""
        given = {name: tuple(weight.shape) for name, weight in self.weights.items()}
        needed = {name: tuple(weight.shape) for name, weight in module.state_dict().items()}
        for name in needed | given:
            if given.get(name) != needed.get(name):
                there = given.get(name, "missing")
                here = needed.get(name, "missing")
                raise self._mismatch(f"{name} is {there} there and {here} here")
        module.load_state_dict(self.weights)
        module.learnt_from |= self.learnt_from

    def _mismatch(self, difference: str) -> InputError:
        causes = ", ".join(self.changes.values()) or "other signals or tokens"
        return InputError(
            f"init_from={self.folder} does not fit this run: {difference}, with {causes}. "
            "Give both runs the same sizes."
        )
