"""Samples on disk, so that a run which resumes need not make them again."""

from collections.abc import Callable
from pathlib import Path

from zonoreach.compat.migrations import SAMPLE_MIGRATIONS
from zonoreach.data.query import Dimensions
from zonoreach.models.samples import Samples
from zonoreach.predictor.stored import archive
from zonoreach.predictor.stored.folder import PARTS
from zonoreach.training.learners.protocol import Prepared

_FORMAT = 2


def cached(folder: Path, prepare: Callable[[], Prepared]) -> Prepared:
    """Return what `folder` holds, or else call `prepare` and store its result there."""
    if (prepared := _stored_samples(folder)) is not None:
        return prepared
    prepared = prepare()
    archive.save(folder, "labels", _FORMAT, prepared)
    return prepared


def cached_order(folder: Path, shape: Dimensions) -> int | None:
    """Return the order for which the samples in `folder` were made, or None if it has none."""
    if (prepared := _stored_samples(folder)) is None:
        return None
    history = len(prepared.linear.mean) - shape.horizon * shape.n_u
    return history // (shape.n_y + shape.n_u)


def _stored_samples(folder: Path) -> Prepared | None:
    """Return what `folder` holds, if anything."""
    if not (folder / "labels.json").exists():
        return None
    classes = (*PARTS, Prepared, Samples)
    prepared: Prepared = archive.load(folder, "labels", _FORMAT, classes, SAMPLE_MIGRATIONS)
    return prepared
