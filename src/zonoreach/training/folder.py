"""A run folder: whose it is, and how far its run has come."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from zonoreach.errors import InputError
from zonoreach.storage import write_atomically, write_json

_FORMAT = 1
_FREE = ("logger.", "trainer.threads", "trainer.accelerator", "trainer.devices")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    config: dict[str, Any]  # resolved
    overrides: tuple[str, ...] = ()
    sweep: str | None = None  # the name of the sweep that the run belongs to

    @property
    def claimed(self) -> bool:
        """Whether training has started here, now or earlier."""
        return self._identity.exists()

    def claim(self, fingerprint: str) -> None:
        """Take the folder for this run. Refused, with nothing touched, if it holds another."""
        self.check(fingerprint)
        identity = {"format": _FORMAT, "config": _flat(self.config), "data": fingerprint}
        write_json(self._identity, identity)
        for partial in self.path.rglob(".*.partial"):  # left by a kill
            partial.unlink()
        self.record("running")

    def check(self, fingerprint: str | None = None) -> None:
        if not self.claimed:
            return
        try:
            earlier = json.loads(self._identity.read_bytes())
            before, data = dict(earlier["config"]), earlier["data"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self._identity} is damaged. Use another hydra.run.dir.") from None
        now, way_out = _flat(self.config), "Repeat its settings, or use another hydra.run.dir."
        # A key that the earlier config lacks comes from a later release, and has its default.
        for key in sorted(before):
            if before[key] != now.get(key) and not key.startswith(_FREE):
                raise InputError(
                    f"{self.path} holds a run with {key}={before[key]}, "
                    f"not {now.get(key, 'unset')}. {way_out}"
                )
        if fingerprint not in (None, data):
            raise InputError(
                f"{self.path} holds a run on other data: the log has changed. {way_out}"
            )

    def record(self, status: str, error: str | None = None) -> None:
        text = yaml.safe_dump(
            self.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        write_atomically(self.path / "config.yaml", text)
        run = {"format": _FORMAT, "overrides": self.overrides, "status": status, "error": error}
        write_json(self.path / "run.json", run)

    @property
    def _identity(self) -> Path:
        return self.path / "checkpoints" / "identity.json"


def _flat(node: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = json.dumps(value, default=str)
    return flat
