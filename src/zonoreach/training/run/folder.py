"""A run folder: whose it is, and how far its run has come."""

import hashlib
import json
import sys
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import yaml

from zonoreach.errors import InputError
from zonoreach.storage import dotted, write_atomically, write_json
from zonoreach.training.results import Cost
from zonoreach.training.run.migrations import IMPLIED, upgraded_config
from zonoreach.training.run.processes import describe
from zonoreach.training.run.provenance import provenance

_FORMAT = 4  # of checkpoints/
_RECORD_FORMAT = 1  # of run.json
# The settings that may change when a run resumes, by the start of their keys.
_MAY_CHANGE = (
    "logger.",
    "callbacks.",
    "methods",
    "objective.fallback",
    "trainer.threads",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.strategy",
    "trainer.enable_progress_bar",
    "trainer.log_every_n_steps",
    "trainer.profiler",
    "trainer.max_time",
)
_RESULTS = ("metrics.json", "report.html", "predictor/predictor.json")


def stored_config(folder: Path) -> dict[str, str] | None:
    """Return the dotted config of the run in `folder`, or None if it cannot be read."""
    try:
        return dotted(yaml.safe_load((folder / "config.yaml").read_bytes()))
    except (OSError, AttributeError, yaml.YAMLError):
        return None


@dataclass(frozen=True)
class RunFolder:
    path: Path
    config: dict[str, Any]  # resolved
    overrides: tuple[str, ...] = ()
    sweep: str | None = None  # the name of the sweep that the run belongs to
    names: dict[str, str] = field(default_factory=dict)  # of the plant, sensor and model
    attempt: str = field(default_factory=lambda: uuid.uuid4().hex)
    code: dict[str, Any] = field(default_factory=provenance)

    @property
    def claimed(self) -> bool:
        """Whether training has started here, now or earlier."""
        return self._identity_file.exists()

    @property
    def finished(self) -> bool:
        """Whether this very config has run to its end here, and its results are still there."""
        if self._record().get("status") != "finished":
            return False
        if not all((self.path / name).exists() for name in _RESULTS):
            return False
        if (before := stored_config(self.path)) is None:
            return False
        now = dotted(self.config)
        return before == now or (self.format < _FORMAT and before.items() <= now.items())

    @property
    def format(self) -> int:
        """The format in which the run began. Its defaults hold to the run's end."""
        try:
            return int(json.loads(self._identity_file.read_bytes())["format"])
        except (OSError, ValueError, KeyError, TypeError):
            return _FORMAT

    def digest(self, fingerprint: str) -> str:
        """Hash the data's `fingerprint` and every setting that the samples may depend on."""
        irrelevant = (
            "trainer",
            "callbacks",
            "optimizer",
            "scheduler",
            "logger",
            "model",
            "module",
            "init_from",
            "methods",
        )
        kept = {key: value for key, value in self.config.items() if key not in irrelevant}
        return hashlib.sha256(f"{_FORMAT}{dotted(kept)}{fingerprint}".encode()).hexdigest()[:16]

    def metrics(self) -> dict[str, Any]:
        path = self.path / "metrics.json"
        try:
            return dict(json.loads(path.read_bytes()))
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it to evaluate again.") from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock however the process ends."""
        with (self.path / ".lock").open("a") as file:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise InputError(
                        f"{self.path} is in use by a run that is still going. "
                        f"Wait for it, or use another {self._folder_setting}."
                    ) from None
                except OSError:  # some cluster file systems are mounted without locks
                    pass
            yield

    def claim(self, fingerprint: str) -> None:
        """Take the folder for this run. Refused, with nothing touched, if it holds another."""
        self.check(fingerprint)
        identity = {"format": self.format, "config": dotted(self.config), "data": fingerprint}
        write_json(self._identity_file, identity)
        for part in (".", "checkpoints", "predictor", "figures"):
            for partial in (self.path / part).glob(".*.partial"):  # left by a kill
                partial.unlink()
        self.record("running")

    def check(self, fingerprint: str | None = None) -> None:
        """Refuse a folder that holds a run with other settings, or on other data."""
        if not self.claimed:
            return
        try:
            earlier = json.loads(self._identity_file.read_bytes())
            before = dict(earlier["config"])
            data = earlier["data"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._identity_file} is damaged. Use another {self._folder_setting}."
            ) from None
        now = dotted(self.config)
        way_out = f"Repeat its settings, or use another {self._folder_setting}."
        # A key that the earlier config lacks comes from a later release, and has its default.
        # But the Trainer, and whatever has a `_target_`, take keys that the user adds.
        parts = [key.removesuffix("_target_") for key in now if key.endswith("._target_")]
        added = ("trainer.", *parts) if IMPLIED.keys() <= before.keys() else ("plant.",)
        before = upgraded_config(before, now)
        for key in sorted({*before, *(key for key in now if key.startswith(added))}):
            if before.get(key) != now.get(key) and not key.startswith(_MAY_CHANGE):
                raise InputError(
                    f"{self.path} holds a run with {key}={before.get(key, 'unset')}, "
                    f"not {now.get(key, 'unset')}. {way_out}"
                )
        if fingerprint not in (None, data):
            raise InputError(
                f"{self.path} holds a run on other data: the log has changed. {way_out}"
            )

    def record(self, status: str, error: BaseException | None = None) -> None:
        """Write config.yaml, and run.json with this `status`."""
        text = yaml.safe_dump(
            self.config, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        write_atomically(self.path / "config.yaml", text)
        run = {
            "format": _RECORD_FORMAT,
            "overrides": self.overrides,
            "attempt": self.attempt,
            **self.code,
            "earlier_code": self._earlier_code(),
            "cost": self.cost,
            "status": status,
            "error": error and describe(error),
            "traceback": error and "".join(traceback.format_exception(error)).splitlines(),
        }
        write_json(self.path / "run.json", run)

    @property
    def cost(self) -> dict[str, float] | None:
        """The fields of `Cost`, once this attempt has tested its predictor."""
        record = self._record()
        return record.get("cost") if record.get("attempt") == self.attempt else None

    def record_cost(self, cost: Cost) -> None:
        write_json(self.path / "run.json", self._record() | {"cost": asdict(cost)})

    def record_failure(self, error: BaseException) -> bool:
        """Record the error and return True, unless the record is still an earlier attempt's."""
        is_ours = not self.claimed or self._record().get("attempt") == self.attempt
        if is_ours:
            self.record("failed", error)
        return is_ours

    def _earlier_code(self) -> list[dict[str, Any]]:
        """List the other versions of the code that have trained in this folder, oldest first."""
        before = self._record() if self.claimed else {}
        earlier = list(before.get("earlier_code", []))
        last = {key: before.get(key) for key in self.code}
        return [*earlier, last] if before and last != self.code else earlier

    def _record(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / "run.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    @property
    def _folder_setting(self) -> str:
        return "hydra.run.dir" if self.sweep is None else "hydra.sweep.dir"

    @property
    def _identity_file(self) -> Path:
        return self.path / "checkpoints" / "identity.json"
