"""Telling the pieces of one recording from independent runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import OFF
from zonoreach.data.logs.names import quoted
from zonoreach.data.logs.records import Layout, Segment

_PAUSE = 5  # samples that a logger may lose, or write twice, when it starts a new file


@dataclass
class Piece:
    """The segments of one run of one file, and the times of their first and last row."""

    file: int
    segments: list[Segment]
    start: float
    end: float
    plant: str | None = None  # if a column names it


def recordings(pieces: list[Piece], layout: Layout, warnings: list[str]) -> tuple[Segment, ...]:
    """Return the segments, with one run number for all pieces that continue one another."""
    links = _links(pieces, layout)
    segments: list[Segment] = []
    firsts = sorted(set(range(len(pieces))) - {after for after, _ in links.values()})
    for run, index in enumerate(firsts):
        stretches: list[list[Segment]] = []
        seamless = False
        while index >= 0:
            for segment in pieces[index].segments:
                if not seamless:
                    stretches.append([])
                stretches[-1].append(segment)
                seamless = False
            index, seamless = links.get(index, (-1, False))
        for parts in stretches:
            inputs = np.concatenate([part.inputs for part in parts])
            outputs = np.concatenate([part.outputs for part in parts])
            segments.append(Segment(inputs, outputs, run))
    if links:
        warnings.append(
            f"{len(links):,} of the files take up where another ends, so they are not independent "
            f"runs: the log counts as {len(firsts):,}."
        )
    return tuple(segments)


def of_plants(pieces: list[Piece], layout: Layout) -> tuple[Segment, ...]:
    """Return the segments with one run number a plant. Only its pieces continue one another."""
    plants: dict[str | None, list[Piece]] = {}
    for piece in pieces:
        plants.setdefault(piece.plant, []).append(piece)
    return tuple(
        Segment(segment.inputs, segment.outputs, number)
        for number, plant_pieces in enumerate(plants.values())
        for segment in recordings(plant_pieces, layout, [])
    )


def chained(pieces: Sequence[Piece], layout: Layout, warnings: list[str]) -> bool:
    """Return whether the runs that a column labels are pieces of one recording."""
    seams = np.flatnonzero(np.diff([piece.file for piece in pieces]) == 0)
    if not seams.size or (outputs := _end_outputs(pieces)) is None:
        return False
    heads, tails = outputs
    if dependent := bool(_continues_previous(tails[seams], heads[seams + 1]).any()):
        warnings.append(
            f"The runs in {quoted(layout.run)} start where the one before ends, like pieces of "
            "one recording. They are not independent, so the guarantee is approximate."
        )
    return dependent


def _end_outputs(pieces: Sequence[Piece]) -> tuple[Array, Array] | None:
    """Return each piece's first and last outputs, in units of the largest move, if any."""
    outputs = [segment.outputs for piece in pieces for segment in piece.segments]
    moves = np.concatenate([np.abs(np.diff(part, axis=0)) for part in outputs])
    if not len(moves):
        return None
    largest = np.maximum(moves.max(axis=0), 1e-300)
    heads = np.array([piece.segments[0].outputs[0] for piece in pieces]) / largest
    return heads, np.array([piece.segments[-1].outputs[-1] for piece in pieces]) / largest


def _links(pieces: Sequence[Piece], layout: Layout) -> dict[int, tuple[int, bool]]:
    """Map a piece to the one in another file that continues it, and whether no sample is lost."""
    if len({piece.file for piece in pieces}) < 2 or (outputs := _end_outputs(pieces)) is None:
        return {}
    heads, tails = outputs
    links: dict[int, tuple[int, bool]] = {}
    order = np.arange(len(pieces))
    if period := layout.period:
        starts, ends = np.array([(piece.start, piece.end) for piece in pieces]).T
        slack = max(layout.tick or 0, layout.jitter or 0)
        free = np.ones(len(pieces), dtype=bool)
        for a in np.argsort(starts).tolist():
            pause = np.abs(starts - ends[a] - period)
            fits = free & (pause <= _PAUSE * period + slack) & (starts > (starts[a] + ends[a]) / 2)
            if (near := np.flatnonzero(fits & (ends > ends[a]))).size:
                distance = np.abs(heads[near] - tails[a]).max(axis=1)
                b = int(near[distance.argmin()])  # machines side by side share their times
                if pieces[a].file != pieces[b].file:
                    exact = pause[b] <= OFF * period and distance.min() <= 1.5
                    links[a] = (b, bool(exact))
                    free[b] = False
        if (np.sort(starts)[1:] > np.sort(ends)[:-1]).all():
            order = np.argsort(starts)
        elif links:
            return links
    seams = np.array(
        [(a, b) for a, b in pairwise(order.tolist()) if pieces[a].file != pieces[b].file]
    )
    linked = {b for b, _ in links.values()}
    for a, b in seams[_continues_previous(tails[seams[:, 0]], heads[seams[:, 1]])].tolist():
        if b not in linked:
            links.setdefault(a, (b, False))
    return links


def _continues_previous(tails: Array, heads: Array) -> Mask:
    """Mark the files that start where the one before ends, if too many do for chance.

    This is a rank test. Among independent runs, the next file's start is no nearer than that of any
    other file, so its rank is uniform. Runs that all start and end at rest tie, and show nothing.
    """
    leaps = np.abs(heads - tails).max(axis=1)
    shifts = np.unique(np.linspace(1, len(leaps) - 1, 200).astype(int))
    others = np.array([np.abs(np.roll(heads, k, axis=0) - tails).max(axis=1) for k in shifts])
    ranks = ((others < leaps).mean(axis=0) + (others <= leaps).mean(axis=0)) / 2
    return np.asarray((leaps <= 3) & ((0.5 - ranks.mean()) * np.sqrt(12 * len(leaps)) > 3.5))
