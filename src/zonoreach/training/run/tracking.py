"""logger=wandb: one wandb run a job, which can fail without costing the job its results."""

import hashlib
import math
import os
import re
import secrets
import shlex
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import Metrics, briefs
from zonoreach.evaluation.report.table import summary_rows
from zonoreach.storage import write_atomically
from zonoreach.training.run.folder import RunFolder
from zonoreach.training.run.processes import describe
from zonoreach.training.settings.training import Logger, WandbLogger

_LONGEST_NAME = 128
_LOGIN = "wandb refuses the login. Run `wandb login --relogin`, and check logger.entity."
_CURVES = {
    "epoch": "epoch",
    "loss/train": "train_loss",
    "loss/validation": "validation_loss",
    "learning_rate": "learning_rate",
}
_IN_CURVES = ("epoch", "train_loss", "val_loss", "learning_rate")  # by Lightning's names
_STEP = "trainer/global_step"


@contextmanager
def tracked(
    logger: Logger, folder: RunFolder, say: Callable[[str], None]
) -> Iterator["Dashboard | None"]:
    """Yield a dashboard if the logger is wandb, and end it with the results or the error."""
    if not isinstance(logger, WandbLogger):
        yield None
        return
    dashboard = Dashboard(logger, folder, say)
    dashboard.start()
    try:
        yield dashboard
    except BaseException as error:
        dashboard.fail(error)
        raise
    dashboard.succeed()


def report_failure(folder: RunFolder, error: BaseException, say: Callable[[str], None]) -> None:
    """Show in wandb a job that has failed before its dashboard began, or was killed."""
    with suppress(Exception):  # such as settings that name no usable logger
        logger = WandbLogger.model_validate(folder.config["logger"])
        ended = _ended_file(folder)
        if not ended.exists() or ended.read_text() != folder.attempt:
            dashboard = Dashboard(logger, folder, say)
            dashboard.start()
            dashboard.fail(error)


class Dashboard:
    """Mirrors a run in wandb."""

    def __init__(self, logger: WandbLogger, folder: RunFolder, say: Callable[[str], None]) -> None:
        self._logger = logger
        self._folder = folder
        self._say = say
        self._mode = _mode(logger)
        self._run: Any = None
        self._logged = 0  # epochs
        self._latest: dict[str, float] = {}  # the last value of each other metric
        self._defined: set[str] = set()  # those whose axis wandb knows

    def start(self) -> None:
        errors = _wandb().errors
        with self._guarded():
            try:
                self._start()
            except errors.CommError as error:
                _wandb().teardown()  # or it holds on to the run's id
                refused = _is_login_error(error)
                if self._logger.mode != "auto":
                    if refused:
                        raise InputError(f"{_LOGIN} logger.mode=offline needs none.") from None
                    raise
                cause = _LOGIN if refused else "wandb: the service cannot be reached."
                self._say(f"{cause} This run is kept offline.")
                self._mode = "offline"
                self._start()

    def log_epochs(self, curves: Metrics) -> None:
        """Log the epochs that wandb lacks."""
        if self._run is None:
            return
        with self._guarded():
            for index in range(self._logged, len(curves["epoch"])):
                self._run.log({key: curves[name][index] for key, name in _CURVES.items()})
                self._logged = index + 1

    def log_metrics(self, metrics: Mapping[str, float], step: int) -> None:
        """Log whatever else the module and the callbacks log, against the optimiser's steps."""
        row = {name: value for name, value in metrics.items() if name not in _IN_CURVES}
        self._latest |= row
        if row and self._run is not None:
            with self._guarded():
                for name in row.keys() - self._defined:
                    self._run.define_metric(name, step_metric=_STEP)
                self._defined |= row.keys()
                self._run.log(row | {_STEP: step})

    def succeed(self) -> None:
        metrics = self._folder.metrics()
        if self._run is None:  # it was lost on the way, and a new start replays the history
            with suppress(InputError):
                self.start()
        self.log_epochs(metrics["history"])
        if self._run is not None:
            with self._guarded():
                self._log_results(metrics)
                self._finish(0)

    def fail(self, error: BaseException) -> None:
        with suppress(Exception):
            self._run.summary["error"] = describe(error)
        with suppress(Exception):
            self._finish(1)

    def _start(self) -> None:
        wandb = _wandb()
        logger = self._logger
        folder = self._folder
        run_id = self._run_id()
        offline = self._mode != "online"
        earlier = list(folder.path.glob(f"wandb/offline-run-*-{run_id}"))
        names = {f"{group}_name": name for group, name in folder.names.items()}
        self._run = wandb.init(
            id=run_id,
            resume=None if offline else "allow",
            mode=self._mode,
            dir=folder.path,
            project=logger.project,
            entity=logger.entity,
            group=logger.group or (folder.sweep and folder.sweep[:_LONGEST_NAME]),
            name=run_name(folder),
            tags=logger.tags,
            config=folder.config | names | {"code": folder.code},
            reinit="create_new",
            # The machine's monitor may ask a cloud's metadata server, which is not offline.
            settings=wandb.Settings(silent=True, console="off", x_disable_stats=offline),
        )
        self._logged = int(self._run.summary.get("epoch", 0)) if self._run.resumed else 0
        self._defined.clear()
        for curve in ("loss/*", "learning_rate"):
            self._run.define_metric(curve, step_metric="epoch")
        for measure in ("width", "volume", "coverage"):
            self._run.define_metric(f"{measure}/*", step_metric="step")
        if self._mode == "online":
            self._say(f"wandb: {self._run.url}")
        elif self._mode == "offline":
            # wandb cannot join offline parts of a run, so each start holds the whole history.
            current = Path(self._run.dir).parent
            for part in earlier:
                if not part.samefile(current):
                    shutil.rmtree(part)
            self._say(f"wandb is offline. To upload: wandb sync {shlex.quote(str(current))}")

    def _run_id(self) -> str:
        path = self._folder.path / "checkpoints" / "wandb-id"
        if not path.exists():
            write_atomically(path, secrets.token_hex(6))
        return path.read_text().strip()

    def _log_results(self, metrics: Metrics) -> None:
        wandb = _wandb()
        run = self._run
        path = self._folder.path
        for index, step in enumerate(metrics["steps"]):
            figures = {
                f"{measure}/{name}": entry[measure][index]
                for name, entry in metrics["methods"].items()
                for measure in ("width", "volume", "coverage")
                if measure in entry and entry[measure][index] is not None
            }
            run.log({"step": step, **figures})
        columns, rows = summary_rows(metrics)
        images = {f"figures/{p.stem}": wandb.Image(str(p)) for p in path.glob("figures/*.png")}
        table = wandb.Table(columns=columns, data=rows)
        if self._mode == "offline":  # or it would become an artifact, staged outside the folder
            table.bind_to_run(run, "results", run.step)
        run.log({"results": table, **images})
        cost = {f"cost/{name}": value for name, value in (self._folder.cost or {}).items()}
        run.summary.update(self._latest | _summary(metrics) | cost)
        copied = Path(run.dir, "predictor")
        shutil.copytree(path / "predictor", copied, dirs_exist_ok=True)
        artifact = wandb.Artifact(f"predictor-{run.id}", type="model")
        for file in sorted(copied.iterdir()):
            artifact.add_file(str(file), policy="immutable", skip_cache=True)
            run.save(str(file), base_path=run.dir, policy="end")
        run.log_artifact(artifact)

    def _finish(self, status: int) -> None:
        run, self._run = self._run, None
        if run is not None:
            try:
                for link in Path(run.dir).parent.glob("logs/*"):
                    if link.is_symlink():  # into this machine's cache, which a copy would lack
                        link.unlink()
                write_atomically(_ended_file(self._folder), self._folder.attempt)
                run.finish(exit_code=status)
            finally:
                _wandb().teardown(status)  # which ends the run itself, if that was interrupted

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            self._say(f"wandb failed, and the run goes on without it. {describe(error)}")
            with suppress(Exception):
                self._finish(1)


def _summary(metrics: Metrics) -> dict[str, Any]:
    """Return the figures by which runs are compared."""
    summary = {
        "validation_width": metrics["validation"]["width"],
        "device": metrics["device"]["name"],
        "warnings": " ".join(metrics["warnings"]),
        "warning_count": len(metrics["warnings"]),
        **{f"choice/{choice['what']}": choice["chosen"] for choice in metrics["choices"]},
    }
    methods = {brief.name: brief for brief in briefs(metrics)}
    for name, brief in methods.items():
        summary[f"mean_width/{name}"] = brief.width
        summary[f"mean_volume/{name}"] = brief.volume
        summary[f"mean_coverage/{name}"] = brief.coverage
        summary[f"mean_rmse/{name}"] = brief.rmse
        summary[f"joint_coverage/{name}"] = brief.entry["joint_coverage"]
        summary[f"guarantee/{name}"] = brief.entry["guarantee"]
        for base in ("linear", "exact"):
            if base in methods and 0 < methods[base].width < math.inf:
                summary[f"width_over_{base}/{name}"] = brief.width / methods[base].width
    return summary


def _is_login_error(error: BaseException) -> bool:
    if isinstance(error, _wandb().errors.AuthenticationError):
        return True
    # wandb gives some of the service's refusals as errors of communication.
    words = r"\b40[13]\b|unauthori[sz]ed|permission|not logged in|api key"
    return bool(re.search(words, str(error), re.IGNORECASE))


def _ended_file(folder: RunFolder) -> Path:
    """Return the file that names the last attempt whose end wandb has been told."""
    return folder.path / "checkpoints" / "wandb-ended"


def _mode(logger: WandbLogger) -> str:
    """Choose a mode that needs no prompt, and refuse names that wandb would reject."""
    wandb = _wandb()
    try:
        wandb.Settings(project=logger.project, run_tags=tuple(logger.tags))
    except (ValueError, wandb.Error) as error:
        reason = " ".join(str(error).partition("[type=")[0].split())
        raise InputError(f"wandb refuses logger.project or logger.tags: {reason}") from None
    if logger.mode == "offline":
        return "offline"
    try:
        preset = wandb.setup().settings.mode  # from WANDB_MODE, or `wandb offline`
        if logger.mode == "auto" and preset in ("offline", "disabled"):
            return str(preset)
        if wandb.login(prompt=False, verify=False):
            return "online"
    except wandb.Error as error:
        raise InputError(f"wandb: {error} Fix that, or set logger.mode=offline.") from None
    finally:
        wandb.teardown()
    if logger.mode == "online":
        raise InputError(
            "logger.mode=online needs a login, and WANDB_MODE not offline. "
            "Run `wandb login`, or set logger.mode=offline."
        )
    return "offline"


def _wandb() -> Any:
    """Import wandb, which takes a second, without its reports of errors to its makers."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def run_name(folder: RunFolder) -> str:
    """Name a run by its parts, overrides and seed. A digest stands for what is too long."""
    named = [f"{group}={name}" for group, name in folder.names.items()]
    typed = [text.lstrip("+") for text in folder.overrides]
    others = [t for t in typed if not t.startswith(("logger", "seed=")) and t not in named]
    name = " ".join([*named, *others])
    seed = f" seed={folder.config.get('seed')}"
    if len(name + seed) > _LONGEST_NAME:
        digest = f" …{hashlib.sha256(name.encode()).hexdigest()[:6]}… "
        half = (_LONGEST_NAME - len(digest + seed)) // 2
        name = name[:half] + digest + name[-half:]
    return name + seed
