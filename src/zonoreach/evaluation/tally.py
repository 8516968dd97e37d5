"""Width and coverage of any method, on data that nothing else has seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array, Mask, evenly
from zonoreach.conformal import AdaptiveScale
from zonoreach.conformal.intervals import clopper_pearson
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.runs import Windows
from zonoreach.models.protocols import Model
from zonoreach.reach import Guarantee, Method, Query, Tube
from zonoreach.reach.claim import Claim
from zonoreach.sets import Zonotope
from zonoreach.sets.membership import axis_aligned

_CHUNK = 2000
_COSTLY_VOLUMES = 4  # queries of a chunk


@dataclass(frozen=True, eq=False)
class Tally:
    """One method on some examples."""

    widths: Array  # (horizon, n_y), the mean over the queries
    held: Mask  # (runs, horizon)
    guarantee: Guarantee
    note: str
    volumes: Array | None = None  # (horizon,), the mean over the queries

    def entry(self, cases: float) -> dict[str, Any]:
        """The entry in metrics.json, if the examples are worth `cases` independent ones."""
        cases = min(cases, len(self.held))
        coverage, joint = self.held.mean(axis=0), self.held.all(axis=1).mean()
        return {
            "width": self.widths.mean(axis=-1),
            "width_per_output": self.widths,
            **({} if self.volumes is None else {"volume": self.volumes}),
            "coverage": coverage,
            "coverage_interval": clopper_pearson(coverage, cases),
            "joint_coverage": joint,
            "joint_coverage_interval": clopper_pearson(joint, cases),
            "tested": len(self.held),
            "guarantee": str(self.guarantee),
            "note": self.note,
        }


def evaluate(method: Method, examples: Examples) -> Tally:
    """Coverage is exact membership, and the guarantee is the weakest of any query."""
    widths, held, claims = np.zeros(examples.outcomes.shape[-2:]), [], list[Claim]()
    volumes = np.zeros(len(widths))
    for part in examples.chunks(_CHUNK):
        tube = method(part.query)
        volumes = volumes + _volumes(tube.sets).mean(axis=0) * len(part) / len(examples)
        widths = widths + (2 * tube.sets.radius).reshape(-1, *widths.shape).mean(axis=0) * len(part)
        held.append(against_outcomes(tube.sets).contains(part.outcomes).reshape(part.runs, -1))
        unbounded = np.isinf(tube.sets.radius).any()  # its note says why, so it goes first
        claims.insert(0 if unbounded else len(claims), tube.claim)
    claim = Claim.weakest(claims)
    return Tally(widths / len(examples), np.concatenate(held), claim.guarantee, claim.note, volumes)


def evaluate_adaptive(
    method: Method, stream: Windows, order: int, delta: float
) -> tuple[Tally, Array]:
    """As a monitor would fare on the windows in time order. Also the factor in force for each."""
    scale = AdaptiveScale(stream.length - order, delta)
    scores, radii, volumes = [], [], []
    for windows in stream.chunks(_CHUNK):
        sets = method(Query.measured(windows, order)).sets
        scores.append(sets.gauge(windows.outputs[:, order:]))
        radii.append(sets.radius)
        volumes.append(_volumes(sets))
    score = np.concatenate(scores)
    stretches = np.split(score, np.flatnonzero(np.diff(stream.segment)) + 1)
    factors = np.concatenate([scale.replay(stretch) for stretch in stretches])
    shares = np.split(factors[..., None] / len(factors), np.arange(_CHUNK, len(factors), _CHUNK))
    widths = sum(
        (2 * radius * share).sum(axis=0) for radius, share in zip(radii, shares, strict=True)
    )
    with np.errstate(over="ignore", invalid="ignore"):
        volume = (np.concatenate(volumes) * factors ** radii[0].shape[-1]).mean(axis=0)
    claim = Claim.long_run(delta)
    return Tally(np.asarray(widths), score <= factors, claim.guarantee, claim.note, volume), factors


def thinned(examples: Examples, most: int) -> Examples:
    return examples.thinned(most)


def uncalibrated(model: Model) -> Method:
    return lambda query: Tube(model.sets(query), Guarantee.NONE, "raw output, not calibrated")


def fixed(tube: Tube) -> Method:
    """The method that gives one answer to every query."""
    return lambda query: tube


def _volumes(sets: Zonotope) -> Array:
    """The volume of each query's sets, (queries, horizon).

    Where that is costly, the share of its hull that a set fills is taken from a nearby query.
    """
    sets = sets if len(sets.shape) > 1 else sets[None]
    if sets.count <= 6 or axis_aligned(sets.generators):
        return sets.volume()
    count = sets.shape[0]
    some = sets[evenly(count, _COSTLY_VOLUMES if sets.count > sets.dim > 2 else 100)]
    unit = np.where(np.isfinite(some.radius) & (some.radius > 0), 2 * some.radius, 1.0)
    shares = Zonotope(some.center, some.generators / unit[..., None]).volume()
    nearby = np.arange(count) * len(shares) // count
    with np.errstate(over="ignore", invalid="ignore"):
        hulls = (2 * sets.radius).prod(axis=-1)
        return np.where(np.isfinite(hulls), hulls * np.minimum(shares[nearby], 1), np.inf)
