"""One run, from checked settings to a finished folder."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, chdir, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rich.console import Console

from zonoreach.data.logs import Log
from zonoreach.data.notes import Notes
from zonoreach.data.simulated import Simulation
from zonoreach.training.baselines import build_baselines
from zonoreach.training.learners.cache import cached_order
from zonoreach.training.results import finish_without_network
from zonoreach.training.run.cluster import Team, launched, start_ranks
from zonoreach.training.run.folder import RunFolder
from zonoreach.training.run.hardware import accelerator, limited_threads, thread_share, unused_gpus
from zonoreach.training.run.processes import run_in_processes
from zonoreach.training.run.tracking import tracked
from zonoreach.training.settings import Settings
from zonoreach.training.settings.base import Build
from zonoreach.training.sources import gather
from zonoreach.training.study import Study
from zonoreach.training.task import Task


def say(text: str, prefix: str = "") -> None:
    print(f"{prefix}{text}\n", end="", flush=True)  # one write, so parallel jobs share no line


def silence(text: str) -> None:
    """Say nothing, in place of `say`."""


@dataclass(frozen=True)
class Run:
    """A run's steps. It can be pickled, so that they can go on in other processes."""

    settings: Settings
    folder: RunFolder
    simulation: Callable[[], Simulation | None]
    build: Build
    home: Path  # where relative paths in the settings start
    say: Callable[[str], None] = say
    log: Log | None = None  # in memory, in place of data.path

    def complete(self) -> dict[str, Any]:
        """Train, calibrate and evaluate in the locked folder, and return the metrics."""
        trainer = self.settings.trainer
        accelerator(trainer)
        if trainer.processes > 1 and not launched(trainer):
            return start_ranks(self._lead, self.follow, trainer.processes)
        if self.folder.sweep is None:
            return self._lead()
        # In its own process, a job that crashes or runs out of memory takes no other job with it.
        return run_in_processes([self._lead])[0]

    def follow(self) -> None:
        """Train as a later process of DDP, on the data that the first one sends."""
        from zonoreach.training.run.fit import Training

        if message := Team(self.settings.trainer).share():
            path, data = message
            with limited_threads(thread_share(data.settings)):
                Training(data.settings, path, self.build, silence).run(data)

    def _spinner(self, text: str) -> AbstractContextManager[object]:
        """Show a spinner on a terminal. It leaves no line behind, so a refusal stands alone."""
        shown = self.say is not silence and sys.stdout.isatty()
        return Console().status(text) if shown else nullcontext()

    def _lead(self) -> dict[str, Any]:
        """Do the first process's part: prepare the data, train, and write the results."""
        folder = self.folder
        team = Team(self.settings.trainer)
        try:
            build_baselines(self.settings.methods)  # a fault shows before any work
            task = self._gather(self.settings)
            folder.check(task.split.fingerprint)
            if folder.finished:
                self.say(f"{folder.path} holds this run, finished")
                return folder.metrics()
            if self.settings.model is None:
                self._fit_without_network(task)
            else:
                with limited_threads(thread_share(self.settings)):
                    self._train(self._with_cached_order(task), team)
            folder.record("finished")
        finally:
            with suppress(RuntimeError):  # the others may have gone
                team.share()
        return folder.metrics()

    def _gather(self, settings: Settings) -> Task:
        reading = self._spinner("Reading the data, and choosing the model's order")
        with reading, limited_threads(None), chdir(self.home):
            return gather(settings, self.log or self.simulation())

    def _with_cached_order(self, task: Task) -> Task:
        """Keep the order that a resumed run began with, perhaps under an earlier release."""
        begun = cached_order(self.folder.path / "checkpoints", task.split.dimensions)
        if begun is None or begun == task.structure.order:
            return task
        kept = self._gather(self.settings.model_copy(update={"order": begun}))
        kept.notes += Notes.warning(
            f"This run keeps the order {begun} that it began with. A new one would take "
            f"{task.structure.order}, so train again in another folder: under feedback, too short "
            "a history makes the tubes too narrow for a plan."
        )
        return kept

    def _fit_without_network(self, task: Task) -> None:
        folder = self.folder
        folder.claim(task.split.fingerprint)
        self.say(f"Run folder: {folder.path}")
        with tracked(self.settings.logger, folder, self.say), limited_threads(None):
            self.say(f"Fitting the models without a network, at order {task.structure.order}")
            folder.record_cost(finish_without_network(Study(task, self.settings), folder.path))

    def _train(self, task: Task, team: Team) -> None:
        # These load Lightning, which a run with bad input should not wait for.
        from zonoreach.training import ReachData
        from zonoreach.training.run.fit import Training
        from zonoreach.training.run.warm_start import WarmStart

        settings = self.settings
        folder = self.folder
        bar = folder.sweep is None and self.say is not silence
        training = Training(settings, folder.path, self.build, self.say, bar)
        start = None
        if settings.init_from is not None and not training.resumes:
            earlier_run = self.home / Path(settings.init_from).expanduser()
            start = WarmStart.read(earlier_run, folder.config)
        folder.claim(task.split.fingerprint)
        training.describe(folder.config)
        self.say(f"Run folder: {folder.path}")
        with tracked(settings.logger, folder, self.say) as dashboard:
            if dashboard is not None:
                training.mirror(dashboard)
            if warning := unused_gpus(settings.trainer):
                self.say(warning)
                task.notes += Notes.warning(warning)
            self.say(f"Fitting the models without a network, at order {task.structure.order}")
            training.stopwatch.start()
            data = ReachData(task, settings, folder.path / "checkpoints", folder.config)
            if start is not None:
                training.start_from(start, data)
            self.say(f"Training the network on {len(data.study.learner.samples()[0]):,} samples")
            training.upgrade(data)
            team.share((folder.path.resolve(), data))
            if cost := training.run(data):
                folder.record_cost(cost)
