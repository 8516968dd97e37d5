"""`zonoreach train`: Hydra's command line, with errors in one line."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from zonoreach.cli.hydra_errors import one_line, unreadable
from zonoreach.errors import InputError, ZonoreachError

USAGE = """\
zonoreach train [-m] [overrides]

Train, calibrate and evaluate a predictor. Without overrides: the paper's plant.

  data=log data.path=FILE data.inputs=[Q1,Q2] data.outputs=[T1]    your own log
  plant=paper|saturating|duffing|van_der_pol|cstr|lti|custom
  sensor=cross_block|gradient|pairwise|random
  plant=process  fleet=auto|true|false         runs that come from many plants
  model=tiny|small|paper|mlp|none              objective=outcomes|labels
  calibration=per_step|joint|pac               certificate=history|dynamics|envelope|oracle|none
  logger=csv|wandb|tensorboard                 experiment=smoke|paper|search
  trainer=cpu|gpu|ddp                          trainer.NAME=VALUE for any argument of Lightning's
  optimizer=adamw|sgd                          scheduler=cosine|constant
  +callbacks.NAME._target_=module.Class        a callback of your own
  model._target_=module.Class                  a network of your own; likewise for objective
                                               (a loss), certificate, calibration.score, logger
  module._target_=module.Class                 a LightningModule of your own
  methods.NAME._target_=module.Class           a baseline of your own, in every table
  init_from=RUN_FOLDER                         start from another run's weights
  seed=0  order=N|auto  horizon=5  delta=0.05  query=ensemble|measured

  -m                    sweep over lists, as in -m sensor=gradient,pairwise seed=0,1,2
  hydra/launcher=NAME   run a sweep in parallel (joblib) or on a cluster (slurm)
  hydra.run.dir=DIR     the run folder; a run that was stopped there resumes
  hydra.sweep.dir=DIR   the same for a sweep
  --config-dir DIR      add a folder of your own configs
  --cfg job             print every setting, and stop
  -sc install=bash      print the script for shell completion, to give to eval

Exit status: 0, or 1 if a job of a sweep has failed.
"""


def run(arguments: list[str]) -> int:
    import hydra
    from hydra.errors import HydraException, OverrideParseException
    from omegaconf import DictConfig
    from omegaconf.errors import OmegaConfBaseException

    from zonoreach.cli.config import config_folder, opened
    from zonoreach.cli.job import job
    from zonoreach.cli.sweep import LAUNCH, Launch

    failures: list[Exception] = []
    launch = Launch()
    LAUNCH.set(launch)

    @hydra.main(str(config_folder()), "config", version_base="1.3")
    def application(config: DictConfig) -> float:
        try:
            return job(config, launch.name)
        except Exception as error:
            if launch.sweep is not None:
                raise
            failures.append(error)  # raised through Hydra, it would get a second line
            return float("inf")

    try:
        with _command_line(_overrides_first(opened(arguments))):
            application()
    except BaseException as error:
        launch.conclude(complete=False)
        if isinstance(error, OverrideParseException):
            raise InputError(unreadable(error.override)) from None
        if isinstance(error, HydraException | OmegaConfBaseException):
            raise InputError(one_line(str(error))) from None
        if launch.sweep and isinstance(error, Exception) and not isinstance(error, OSError):
            raise ZonoreachError(_sweep_failure(error, launch.sweep)) from None
        raise
    if failures:
        raise failures[0]
    return launch.conclude(complete=True)


def complete(arguments: list[str], commands: Sequence[str]) -> int:
    """Complete a shell's line: the commands, and after `train` whatever Hydra suggests."""
    if not any(argument.startswith("query=") for argument in arguments):
        return run(["-sc", *arguments])
    match = re.match(r"\s*(\S+)\s+(\S*)(.*)", os.environ.get("COMP_LINE", ""), re.DOTALL)
    if match is None:
        return 0
    program, typed, rest = match.groups()
    if not rest:
        print(" ".join(command for command in commands if command.startswith(typed)))
    elif typed == "train":
        os.environ["COMP_LINE"] = program + rest
        return run(["-sc", *arguments])
    return 0


def _overrides_first(arguments: list[str]) -> list[str]:
    """Put the overrides before the options: Hydra rejects them on both sides of one, as of -m."""
    overrides: list[str] = []
    options: list[str] = []
    for before, argument in pairwise(["", *arguments]):
        is_value = before.startswith("-") and before not in ("-m", "--multirun", "--resolve")
        is_option = argument.startswith("-") or (is_value and "=" not in before)
        (options if is_option else overrides).append(argument)
    return overrides + options


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Set sys.argv, which Hydra reads, and HYDRA_FULL_ERROR, so that it lets errors through."""
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv = [argv[0], *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        os.environ["HYDRA_FULL_ERROR"] = full_error


def _sweep_failure(error: Exception, sweep: Path) -> str:
    """Word an error of the launcher or the sweeper. Jobs keep theirs to themselves."""
    text = str(error).strip()
    kind = type(error).__name__
    if 'Could not detect "srun"' in text:
        return "hydra/launcher=slurm needs Slurm's commands, and srun is not on the PATH."
    if kind == "UncompletedJobError":
        return (
            f"Slurm ended job {text.split()[1]} without a result. The other jobs go on; "
            f"the logs are in {sweep / '.submitit'}."
        )
    if refusal := re.findall(r"sbatch: error: (.*)", text):
        return f"Slurm refused the jobs: {'; '.join(refusal)}. See the hydra.launcher settings."
    first_line = text.partition("\n")[0]
    return f"The sweep stopped. {kind}: {first_line}"
