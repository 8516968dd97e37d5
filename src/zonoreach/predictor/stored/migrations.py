"""From each format to the next. A field that a format lacks has already taken its default."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from zonoreach.data.experiment import DRAWS
from zonoreach.reach.envelope import Envelope

if TYPE_CHECKING:
    from zonoreach.predictor.predictor import Predictor


def _from_format1(predictor: Predictor) -> Predictor:
    """Format 1 drew inputs one way, and tried bounds on part of a log. The notes must say so."""
    if not predictor.measured and predictor.dimensions.n_u:
        evidence = replace(predictor.evidence, remark=f"they had {DRAWS['fresh']}")
        predictor = replace(predictor, evidence=evidence)
    envelope = predictor.envelope
    if not isinstance(envelope, Envelope) or not predictor.layout.landmark_rows:  # not from a log
        return predictor
    caveat = "it was not tried on every row of the log, which training again would do"
    status = replace(envelope.status, caveat=caveat)
    return replace(predictor, envelope=replace(envelope, status=status))


MIGRATIONS = {1: _from_format1}
