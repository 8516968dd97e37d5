"""Samples on disk, so that a run which resumes need not make them again."""

from collections.abc import Callable
from pathlib import Path

from zonoreach.models.samples import Samples
from zonoreach.predictor.stored import archive
from zonoreach.predictor.stored.folder import PARTS
from zonoreach.predictor.stored.migrations import SAMPLE_MIGRATIONS
from zonoreach.training.learners.protocol import Prepared

_FORMAT = 2


def cached(folder: Path, prepare: Callable[[], Prepared]) -> Prepared:
    """What `folder` holds; made and put there first if it holds nothing."""
    if (folder / "labels.json").exists():
        classes = (*PARTS, Prepared, Samples)
        found: Prepared = archive.load(folder, "labels", _FORMAT, classes, SAMPLE_MIGRATIONS)
        return found
    made = prepare()
    archive.save(folder, "labels", _FORMAT, made)
    return made
