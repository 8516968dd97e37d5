"""Recognising fitted data in a later log: calibrating on them would make the sets too small."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.data.logs.records import Layout, Segment

_MOST = 256
_ROWS = 24
_DISTINCT = 6  # a stretch with fewer different rows could recur by chance


def with_landmarks(layout: Layout, fitted: Sequence[Segment]) -> Layout:
    """Return `layout` with the checksums of stretches from all over `fitted`."""
    rows = min(_ROWS, int(np.median([len(segment.outputs) for segment in fitted])))
    places = [(s, start) for s in fitted for start in range(0, len(s.outputs) - rows + 1, rows)]
    chosen = (places[index] for index in evenly(len(places), _MOST))
    stretches = (segment.outputs[start : start + rows] for segment, start in chosen)
    lively = (part for part in stretches if len(np.unique(part, axis=0)) >= min(_DISTINCT, rows))
    return replace(layout, landmarks=tuple(map(_checksum, lively)), landmark_rows=rows)


def repeats_fitted(layout: Layout, segments: Sequence[Segment]) -> bool:
    """Return whether `segments` hold one of the landmarks, number for number."""
    known = set(layout.landmarks)
    rows = layout.landmark_rows
    return bool(known) and any(
        _checksum(segment.outputs[start : start + rows]) in known
        for segment in segments
        for start in range(len(segment.outputs) - rows + 1)
    )


def _checksum(outputs: Array) -> str:
    return hashlib.blake2b(outputs.tobytes(), digest_size=8).hexdigest()
