"""Dividing a log into fitting, validation, calibration and test data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Indices
from zonoreach.data.logs import Segment
from zonoreach.data.runs import Runs, Windows

STAGES = ("fitting", "validation", "calibration", "test")
BLOCKS = 5  # stretches of one recording, which take turns being held out


@dataclass(frozen=True, eq=False)
class Part:
    """Stretches of a log. No window reaches from one into another."""

    segments: tuple[Segment, ...]

    @property
    def rows(self) -> int:
        return sum(len(segment.outputs) for segment in self.segments)

    def count(self, length: int) -> int:
        """Count the windows of `length` rows."""
        return sum(max(len(segment.outputs) - length + 1, 0) for segment in self.segments)

    def runs(self, length: int) -> int:
        """Count the runs that hold a window of `length` rows."""
        return len({segment.run for segment in self.segments if len(segment.outputs) >= length})

    def unequal(self, length: int) -> bool:
        """Return whether the runs that hold windows differ by over a tenth in how many."""
        totals = np.bincount(self.run_numbers(length))
        return bool(totals.max() > 1.1 * totals[totals > 0].min())

    def recordings(self) -> list[Runs]:
        return [Runs(segment.inputs, segment.outputs) for segment in self.segments]

    def windows(self, length: int) -> Windows:
        return Windows(self.recordings(), length)

    def starts(self, order: int, horizon: int) -> Indices:
        """Return the row of each window's first predicted step, counted through all segments."""
        starts = []
        first = 0
        for segment in self.segments:
            starts.append(first + np.arange(order, len(segment.outputs) - horizon + 1))
            first += len(segment.outputs)
        return np.concatenate(starts)

    def between(self, first: int, end: int) -> Part:
        """Return the rows from `first` up to `end`, counted through all segments."""
        pieces = []
        start = 0
        for segment in self.segments:
            rows = slice(max(first - start, 0), max(end - start, 0))
            if len(segment.outputs[rows]):
                pieces.append(Segment(segment.inputs[rows], segment.outputs[rows], segment.run))
            start += len(segment.outputs)
        return Part(tuple(pieces))

    def run_numbers(self, length: int) -> Indices:
        """Return the run of each window."""
        counts = [max(len(segment.outputs) - length + 1, 0) for segment in self.segments]
        return np.repeat([segment.run for segment in self.segments], counts)

    def one_window_a_run(self, length: int, rng: np.random.Generator) -> Runs:
        """Draw one window from each run. Runs are exchangeable; their windows are not."""
        runs = self.run_numbers(length)
        _, counts = np.unique(runs, return_counts=True)
        chosen = np.cumsum(counts) - counts + rng.integers(counts)
        return self.windows(length).take(np.argsort(runs, kind="stable")[chosen])


def sizes(total: int, shares: Sequence[float]) -> list[int]:
    """Divide `total` among the stages. `shares` are those of all but the first."""
    later = [int(total * share + 1e-9) for share in shares]
    return [total - sum(later), *later]


def least_total(wanted: Sequence[int], shares: Sequence[float]) -> int:
    """Return a total from which `sizes` gives every stage at least what it wants."""
    pairs = zip(wanted, (1 - sum(shares), *shares), strict=True)
    return max(math.ceil((count - 1e-10) / share) for count, share in pairs)


def in_time_order(segments: Sequence[Segment], shares: Sequence[float]) -> list[Part]:
    """Cut the rows into consecutive parts. `shares` are those of all but the first."""
    whole = Part(tuple(segments))
    edges = np.cumsum([0, *sizes(whole.rows, shares)]).tolist()
    return [whole.between(first, end) for first, end in pairwise(edges)]


def by_runs(
    segments: Sequence[Segment], shares: Sequence[float], rng: np.random.Generator
) -> list[Part]:
    """Deal whole runs to the parts at random, so that the order of recording favours none."""
    runs = rng.permutation(np.unique([segment.run for segment in segments]))
    groups = np.split(runs, np.cumsum(sizes(len(runs), shares))[:-1])
    chosen = [set(group.tolist()) for group in groups]
    return [Part(tuple(s for s in segments if s.run in group)) for group in chosen]
