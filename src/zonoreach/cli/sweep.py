"""How the jobs of a sweep ended. They may run on other machines, so they say it in files."""

from __future__ import annotations

import json
import shlex
import shutil
import sys
import uuid
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from zonoreach.storage import write_json

LAUNCH: ContextVar[Launch] = ContextVar("launch")


@dataclass(frozen=True)
class Outcome:
    number: int
    overrides: str
    error: str | None

    def save(self, sweep: Path, launch: str) -> None:
        write_json(_outcomes(sweep, launch) / f"{self.number}.json", asdict(self))


@dataclass
class Launch:
    """One use of `zonoreach train`. Its name keeps it apart from others in the same folder."""

    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    sweep: Path | None = None

    def conclude(self, complete: bool) -> int:
        """Print the failures and what to do next, and return the exit status."""
        if self.sweep is None:
            return 0
        folder = _outcomes(self.sweep, self.name)
        outcomes = [Outcome(**json.loads(path.read_bytes())) for path in folder.glob("*.json")]
        shutil.rmtree(folder, ignore_errors=True)
        if not outcomes:
            return 0
        failed = sorted((o for o in outcomes if o.error is not None), key=lambda o: o.number)
        for outcome in failed:
            print(
                f"zonoreach: job #{outcome.number} ({outcome.overrides}): {outcome.error}",
                file=sys.stderr,
            )
        finished = len(outcomes) - len(failed)
        sweep = shlex.quote(str(self.sweep))
        print(f"\n{finished} of {len(outcomes)} {'' if complete else 'started '}jobs finished.")
        if failed or not complete:
            print(f"To resume, repeat the command with hydra.sweep.dir={sweep}")
        if finished:
            print(f"To compare them: zonoreach report {sweep}")
        return 1 if failed else 0


class NoteFolder(Callback):
    """Tells the launch where its sweep is, which Hydra does not return."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if launch := LAUNCH.get(None):
            launch.sweep = Path(config.hydra.sweep.dir)


def _outcomes(sweep: Path, launch: str) -> Path:
    return sweep / f".launch-{launch}"
