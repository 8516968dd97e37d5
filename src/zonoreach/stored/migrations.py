"""From each format to the next. A field that a format lacks has already taken its default."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from zonoreach.reach.envelope import Envelope

if TYPE_CHECKING:
    from zonoreach.predictor import Predictor


def _from_format1(predictor: Predictor) -> Predictor:
    """Format 1 tried a bound on a part of the log only, and the note has to say so."""
    envelope = predictor.envelope
    if not isinstance(envelope, Envelope) or not predictor.layout.landmark_rows:  # not from a log
        return predictor
    caveat = "it was not tried on every row of the log, which training again would do"
    status = replace(envelope.status, caveat=caveat)
    return replace(predictor, envelope=replace(envelope, status=status))


MIGRATIONS = {1: _from_format1}
