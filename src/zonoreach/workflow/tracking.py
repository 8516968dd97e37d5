"""logger=wandb: one wandb run a job, which can fail without costing the job its results."""

import os
import secrets
import shlex
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from zonoreach.errors import InputError
from zonoreach.report.methods import briefs
from zonoreach.report.table import summary_rows
from zonoreach.settings import Settings
from zonoreach.settings.training import WandbLogger
from zonoreach.storage import write_atomically
from zonoreach.training.progress import Progress
from zonoreach.workflow.folder import RunFolder
from zonoreach.workflow.processes import describe

_LONGEST_NAME = 128


def trackers(
    settings: Settings, folder: RunFolder, progress: Progress, say: Callable[[str], None]
) -> list[pl.Callback]:
    """The callbacks that the chosen logger needs. They run after the results are written."""
    if not isinstance(settings.logger, WandbLogger):
        return []
    return [Dashboard(settings.logger, folder, progress, say)]


class Dashboard(pl.Callback):
    """Mirrors a run in wandb. It holds no wandb object until training starts, so it pickles."""

    def __init__(
        self, chosen: WandbLogger, folder: RunFolder, progress: Progress, say: Callable[[str], None]
    ) -> None:
        self._chosen, self._folder, self._progress, self._say = chosen, folder, progress, say
        self._mode = _mode(chosen)
        self._run: Any = None
        self._logged = 0  # epochs, which are also wandb's steps

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        with self._guarded():
            try:
                self._start()
            except _wandb().errors.CommError:
                if self._chosen.mode != "auto":
                    raise
                self._say("wandb: the service cannot be reached, so this run is kept offline")
                self._mode = "offline"
                self._start()
            self._log_epochs()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._run is not None:
            with self._guarded():
                self._log_epochs()

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._run is None:  # it was lost on the way, and a new start replays the history
            self.on_fit_start(trainer, pl_module)
        if self._run is not None:
            with self._guarded():
                self._log_results()
                self._finish(0)

    def on_exception(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException
    ) -> None:
        with suppress(Exception):
            self._finish(1)

    def _start(self) -> None:
        wandb, chosen, folder = _wandb(), self._chosen, self._folder
        identity, offline = self._identity(), self._mode != "online"
        earlier = list(folder.path.glob(f"wandb/offline-run-*-{identity}"))
        swept = [text for text in folder.overrides if not text.startswith("logger")]
        self._run = wandb.init(
            id=identity,
            resume=None if offline else "allow",
            mode=self._mode,
            dir=folder.path,
            project=chosen.project,
            entity=chosen.entity,
            group=chosen.group or (folder.sweep and folder.sweep[:_LONGEST_NAME]),
            name=_shortened(" ".join(swept) or "defaults"),
            tags=chosen.tags,
            config=folder.config,
            reinit="create_new",
            # The machine's monitor may ask a cloud's metadata server, which is not offline.
            settings=wandb.Settings(silent=True, console="off", x_disable_stats=offline),
        )
        self._logged = self._run.starting_step
        self._run.define_metric("loss/*", step_metric="epoch")
        for measure in ("width", "coverage"):
            self._run.define_metric(f"{measure}/*", step_metric="step")
        if self._mode == "online":
            self._say(f"wandb: {self._run.url}")
        elif self._mode == "offline":
            # wandb cannot join offline parts of a run, so each start holds the whole history.
            own = Path(self._run.dir).parent
            for part in earlier:
                if not part.samefile(own):
                    shutil.rmtree(part)
            self._say(f"wandb is offline. To upload: wandb sync {shlex.quote(str(own))}")

    def _identity(self) -> str:
        path = self._folder.path / "checkpoints" / "wandb-id"
        if not path.exists():
            write_atomically(path, secrets.token_hex(6))
        return path.read_text().strip()

    def _log_epochs(self) -> None:
        history = self._progress.history
        for index in range(self._logged, len(history["epoch"])):
            losses = {f"loss/{n}": history[f"{n}_loss"][index] for n in ("train", "validation")}
            self._run.log({"epoch": history["epoch"][index], **losses})
            self._logged = index + 1

    def _log_results(self) -> None:
        wandb, run, path = _wandb(), self._run, self._folder.path
        metrics = self._folder.metrics()
        for index, step in enumerate(metrics["steps"]):
            figures = {
                f"{measure}/{name}": entry[measure][index]
                for name, entry in metrics["methods"].items()
                for measure in ("width", "coverage")
                if entry[measure][index] is not None
            }
            run.log({"step": step, **figures})
        columns, rows = summary_rows(metrics)
        images = {f"figures/{p.stem}": wandb.Image(str(p)) for p in path.glob("figures/*.png")}
        run.log({"results": wandb.Table(columns=columns, data=rows), **images})
        run.summary["validation_width"] = metrics["validation"]["width"]
        for brief in briefs(metrics):
            run.summary[f"mean_width/{brief.name}"] = brief.width
            run.summary[f"mean_coverage/{brief.name}"] = brief.coverage
            run.summary[f"guarantee/{brief.name}"] = brief.entry["guarantee"]
        artifact = wandb.Artifact(f"predictor-{run.id}", type="model")
        for file in sorted((path / "predictor").iterdir()):
            artifact.add_file(str(file))
        run.log_artifact(artifact)

    def _finish(self, status: int) -> None:
        run, self._run = self._run, None
        if run is not None:
            try:
                run.finish(exit_code=status)
            finally:
                _wandb().teardown(status)  # which ends the run itself, if that was interrupted

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._say(f"wandb failed, and the run goes on without it. {describe(error)}")
            with suppress(Exception):
                self._finish(1)


def _mode(chosen: WandbLogger) -> str:
    """The mode that needs no prompt. Names that wandb would reject are refused here."""
    wandb = _wandb()
    try:
        wandb.Settings(project=chosen.project, run_tags=tuple(chosen.tags))
    except (ValueError, wandb.Error) as error:
        reason = " ".join(str(error).partition("[type=")[0].split())
        raise InputError(f"wandb refuses logger.project or logger.tags: {reason}") from None
    if chosen.mode == "offline":
        return "offline"
    try:
        preset = wandb.setup().settings.mode  # from WANDB_MODE, or `wandb offline`
        if chosen.mode == "auto" and preset in ("offline", "disabled"):
            return str(preset)
        if wandb.login(prompt=False, verify=False):
            return "online"
    except wandb.Error as error:
        raise InputError(f"wandb: {error} Fix that, or set logger.mode=offline.") from None
    finally:
        wandb.teardown()
    if chosen.mode == "online":
        raise InputError(
            "logger.mode=online needs a login, and WANDB_MODE not offline. "
            "Run `wandb login`, or set logger.mode=offline."
        )
    return "offline"


def _wandb() -> Any:
    """wandb takes a second to load, and would report its own errors to its makers unasked."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _shortened(name: str) -> str:
    """Swept settings may stand at either end."""
    half = _LONGEST_NAME // 2 - 1
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"
