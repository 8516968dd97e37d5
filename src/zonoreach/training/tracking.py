"""logger=wandb: one wandb run a job."""

from collections.abc import Callable

import pytorch_lightning as pl

from zonoreach.training.folder import RunFolder
from zonoreach.training.progress import Progress
from zonoreach.training.settings import Settings


def trackers(
    settings: Settings, folder: RunFolder, progress: Progress, say: Callable[[str], None]
) -> list[pl.Callback]:
    """The callbacks that the chosen logger needs. They run after the results are written."""
    return []
