"""`zonoreach train`: Hydra's command line, with errors in one line."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from zonoreach.errors import InputError

USAGE = """\
zonoreach train [-m] [overrides]

Train, calibrate and evaluate a predictor. Without overrides: the paper's plant.

  data=log data.path=FILE data.inputs=[Q1,Q2] data.outputs=[T1]    your own log
  plant=paper|saturating|duffing|lti|custom    sensor=cross_block|gradient|pairwise|random
  model=tiny|small|paper                       objective=outcomes|labels
  certificate=history|envelope|oracle|none     calibration=per_step|joint|pac
  logger=csv|wandb    trainer=cpu|gpu|ddp      experiment=smoke|paper|search
  seed=0  order=N|auto  horizon=5  delta=0.05  query=ensemble|measured

  -m                    sweep over lists, as in -m sensor=gradient,pairwise seed=0,1,2
  hydra/launcher=NAME   run a sweep in parallel (joblib) or on a cluster (slurm)
  hydra.run.dir=DIR     the run folder; a run that was stopped there resumes
  --config-dir DIR      add a folder of your own configs
  --cfg job             print every setting, and stop
"""


def run(arguments: list[str]) -> int:
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from zonoreach.cli.config import config_folder
    from zonoreach.cli.job import job

    application = hydra.main(str(config_folder()), "config", version_base="1.3")(job)
    try:
        with _command_line(arguments):
            application()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_one_line(str(error))) from None
    return 0


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and lets errors through only under HYDRA_FULL_ERROR."""
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "0")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, setting


def _one_line(message: str) -> str:
    if found := re.match(r"Could not override '([^']+)'", message):
        return f"{found[1]} is not a setting. `zonoreach train --cfg job` lists those there are."
    message = message.partition("Config search path")[0].partition("See https:")[0]
    return " ".join(message.split())
