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
    """One method's widths, volumes and errors on some examples, and the outcomes that it held."""

    widths: Array  # (horizon, n_y), the mean over the queries
    held: Mask  # (runs, horizon)
    guarantee: Guarantee
    note: str
    volumes: Array | None = None  # (horizon,), the mean over the queries
    squared_errors: Array | None = None  # (horizon, n_y): of the centres, the mean over the runs

    def entry(self, cases: float) -> dict[str, Any]:
        """Return the entry in metrics.json. The examples are worth `cases` independent ones."""
        cases = min(cases, len(self.held))
        coverage = self.held.mean(axis=0)
        joint = self.held.all(axis=1).mean()
        errors = {}
        if self.squared_errors is not None:
            errors["rmse"] = np.sqrt(self.squared_errors.mean(axis=-1))
            errors["rmse_per_output"] = np.sqrt(self.squared_errors)
        return {
            "width": self.widths.mean(axis=-1),
            "width_per_output": self.widths,
            **({} if self.volumes is None else {"volume": self.volumes}),
            **errors,
            "coverage": coverage,
            "coverage_interval": clopper_pearson(coverage, cases),
            "joint_coverage": joint,
            "joint_coverage_interval": clopper_pearson(joint, cases),
            "tested": len(self.held),
            "guarantee": str(self.guarantee),
            "note": self.note,
        }


def evaluate(method: Method, examples: Examples) -> Tally:
    """Measure a method's width and coverage. Coverage is by exact membership.

    Parameters
    ----------
    method : callable
        From a batch of queries to their `Tube`.
    examples : Examples

    Returns
    -------
    Tally
        `widths` (horizon, n_y), `held` (runs, horizon), and the weakest `guarantee` of any query.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Guarantee, Runs, Tube, Zonotope
    >>> from zonoreach.data.examples import Examples
    >>> from zonoreach.evaluation.tally import evaluate
    >>> tube = Tube(Zonotope.box(np.zeros((2, 1)), 1.0), Guarantee.NONE, "within ±1")
    >>> windows = Runs(np.zeros((20, 1)), np.zeros((20, 1))).windows(5)
    >>> evaluate(lambda query: tube, Examples.measured(windows, order=3)).held.mean(axis=0)
    array([1., 1.])
    """
    widths = np.zeros(examples.outcomes.shape[-2:])
    squared_errors = np.zeros_like(widths)
    volumes = np.zeros(len(widths))
    held = []
    claims: list[Claim] = []
    for part in examples.chunks(_CHUNK):
        tube = method(part.query)
        volumes = volumes + _volumes(tube.sets).mean(axis=0) * len(part) / len(examples)
        widths = widths + (2 * tube.sets.radius).reshape(-1, *widths.shape).mean(axis=0) * len(part)
        sets = against_outcomes(tube.sets)
        held.append(sets.contains(part.outcomes).reshape(part.runs, -1))
        squared_errors += _squares(part.outcomes - sets.center).sum(axis=(0, 1)) / examples.runs
        unbounded = np.isinf(tube.sets.radius).any()  # its note says why, so it goes first
        claims.insert(0 if unbounded else len(claims), tube.claim)
    claim = Claim.weakest(claims)
    widths = widths / len(examples)
    return Tally(widths, np.concatenate(held), claim.guarantee, claim.note, volumes, squared_errors)


def evaluate_adaptive(
    method: Method, stream: Windows, order: int, delta: float
) -> tuple[Tally, Array]:
    """Measure a method as a monitor rescales it over time, and return each window's factors."""
    scale = AdaptiveScale(stream.length - order, delta)
    scores, radii, volumes, squares = [], [], [], []
    for windows in stream.chunks(_CHUNK):
        sets = method(Query.measured(windows, order)).sets
        scores.append(sets.gauge(windows.outputs[:, order:]))
        squares.append(_squares(windows.outputs[:, order:] - sets.center).sum(axis=0))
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
    held = score <= factors
    squared_errors = np.sum(squares, axis=0) / len(held)
    tally = Tally(np.asarray(widths), held, claim.guarantee, claim.note, volume, squared_errors)
    return tally, factors


def uncalibrated(model: Model) -> Method:
    """Return the method that gives the model's raw sets, without a guarantee."""
    return lambda query: Tube(model.sets(query), Guarantee.NONE, "raw output, not calibrated")


def fixed(tube: Tube) -> Method:
    """Return the method that gives one answer to every query."""
    return lambda query: tube


def _squares(errors: Array) -> Array:
    with np.errstate(over="ignore"):  # an unstable model's centres may be huge
        return np.square(errors)


def _volumes(sets: Zonotope) -> Array:
    """Return the volume of each query's sets, (queries, horizon).

    Where that is costly, the share of its hull that a set fills is taken from a nearby query.
    """
    sets = sets if len(sets.shape) > 1 else sets[None]
    if sets.count <= 6 or axis_aligned(sets.generators):
        return sets.volume()
    count = sets.shape[0]
    sampled = sets[evenly(count, _COSTLY_VOLUMES if sets.count > sets.dim > 2 else 100)]
    unit = np.where(np.isfinite(sampled.radius) & (sampled.radius > 0), 2 * sampled.radius, 1.0)
    filled = Zonotope(sampled.center, sampled.generators / unit[..., None]).volume()
    nearby = np.arange(count) * len(filled) // count
    with np.errstate(over="ignore", invalid="ignore"):
        hulls = (2 * sets.radius).prod(axis=-1)
        return np.where(np.isfinite(hulls), hulls * np.minimum(filled[nearby], 1), np.inf)
