"""Saying why a set is too wide to be of use."""

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.protocols import Enclosure
from zonoreach.reach.tube import Tube

_TIMES = 10  # a set has exploded once it is so many times as wide as the range of the data


def exploded(radius: Array, extent: Array) -> bool:
    """Return whether radii (..., n_y) dwarf the `extent` of some output in the data."""
    return bool(((2 * radius > _TIMES * extent) & (extent > 0)).any())


def explained(tube: Tube, extent: Array, cause: str) -> Tube:
    """Add `cause` to the note of a tube that has exploded. An unbounded one says why already."""
    if np.isinf(tube.sets.radius).any() or not exploded(tube.sets.radius, extent):
        return tube
    size = f"the sets grow past {_TIMES} times the range of the data"
    return replace(tube, note=tube.claim.also(f"{size}, because {cause}").note)


def explained_calibrated(tube: Tube, extent: Array, raw: Enclosure) -> Tube:
    """Explain an exploded calibrated tube by its model, its ranges or its threshold."""
    cause = "calibration has widened the model's sets that far (glitches, a change, or feedback)"
    if exploded(raw.sets.radius, extent):
        cause = "the model's own sets do (it is unstable, or the query is far from its data)"
    elif exploded(2 * raw.sweep.radius, extent):
        cause = "the query's ranges are that wide"
    return explained(tube, extent, cause)


def explained_envelope(tube: Tube, extent: Array, bound: Array) -> Tube:
    """Explain an exploded envelope by its residual bound or its parameters."""
    cause = "the data leave the parameters loose in the direction of this query"
    if np.any(4 * bound > tube.sets.radius) and exploded(4 * bound, extent):
        cause = "the residual bound is that large (glitches, or a plant far from linear)"
    return explained(tube, extent, cause)
