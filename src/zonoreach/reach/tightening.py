"""Algorithm 1's sets, contracted by a certificate: as labels, and as a method to compare."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs
from zonoreach.data.split import Split, TrainingSet
from zonoreach.errors import InputError
from zonoreach.models.labels import Labels
from zonoreach.models.nonlinear import FittedDynamics
from zonoreach.reach.algorithm1 import Algorithm1
from zonoreach.reach.certificates import Certificate, Membership, Strips, outside_of, tighten
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Method, Tube
from zonoreach.sets import Zonotope

_CHUNK = 200  # queries
_MOST_RESIDUALS = 5000  # examples whose residuals make the strips of measured queries
MOST_LABELS = 50_000

# From queries, their loose sets, and what is known of their experiments.
Tightener = Callable[[Query, Zonotope, Zonotope | None], Labels]


@dataclass(frozen=True)
class Sources:
    """What the certificates are made of. Only the chosen one's is fitted."""

    envelope: Callable[[], Method]
    dynamics: Callable[[], FittedDynamics]
    custom: object = None  # the user's, which should be a Certificate


class Tightening:
    """Contracts Algorithm 1's sets by the certificate that `kind` names."""

    def __init__(self, split: Split, algorithm1: Algorithm1, kind: str, sources: Sources) -> None:
        self._split = split
        self._algorithm1 = algorithm1
        self._kind = kind
        self.nominal = algorithm1.nominal
        self._tightener = self._choose(sources)

    def labels(self, training: TrainingSet, most: int = MOST_LABELS) -> Labels:
        """Label evenly spread queries, so that there are about `most` labels at most."""
        query = training.examples.query
        known = training.exact if self._kind == "oracle" else training.ranges
        stride = math.ceil(len(training.examples) * query.dimensions.horizon / most)
        parts = []
        for first in range(0, len(training.examples), _CHUNK * stride):
            chosen = slice(first, first + _CHUNK * stride, stride)
            parts.append(self._tighten(query[chosen], None if known is None else known[chosen]))
        return Labels(
            query[::stride],
            Zonotope.concatenate([part.sets for part in parts]),
            np.concatenate([part.collapsed for part in parts]),
            np.concatenate([part.unbounded for part in parts]),
        )

    def method(self, context_runs: int) -> Method | None:
        """Return the same sets as a method, or None if the certificate cannot serve the test."""
        split = self._split
        known = None
        reads_runs = self._kind in ("history", "dynamics") and split.fitting.ranges is not None
        if self._kind == "oracle" or reads_runs:
            if split.monte_carlo is None:  # the test runs come from many experiments
                return None
            runs = split.recordings.fitting[:context_runs]  # none is a test run
            later = runs.outputs[:, split.dimensions.order :]
            known = Zonotope.interval(later.min(axis=0), later.max(axis=0))
            known = split.exact if self._kind == "oracle" else known
        note = f"Algorithm 1 contracted by certificate={self._kind}, as the network's labels are"

        def tightened(query: Query) -> Tube:
            labels = self._tighten(query, known)
            sets = labels.sets
            if labels.unbounded.any():
                whole_space = Zonotope.box(np.zeros(sets.dim), np.inf)
                infinite = np.where(labels.unbounded[..., None, None], whole_space.generators, 0.0)
                sets = sets + Zonotope(np.zeros_like(sets.center), infinite)
            return Tube(sets, Guarantee.NONE, note)

        return tightened

    def _tighten(self, query: Query, known: Zonotope | None) -> Labels:
        return self._tightener(query, self._algorithm1(query).sets, known)

    def _choose(self, sources: Sources) -> Tightener:
        kind = self._kind
        fitting = self._split.fitting
        if kind == "custom":
            return _by_custom(sources.custom, self._split.recordings.certifying)
        if kind == "dynamics":
            return _by_dynamics(sources.dynamics())
        if kind == "envelope":
            envelope = sources.envelope()
            return lambda query, loose, _: tighten(query, loose, _strips(envelope(query).sets))
        if kind == "none":
            endless = Strips(np.array(-np.inf), np.array(np.inf))
            return lambda query, loose, _: tighten(query, loose, endless)
        if kind == "history" and fitting.ranges is None:
            return self._by_residuals(fitting.examples)

        def by_known(query: Query, loose: Zonotope, known: Zonotope | None) -> Labels:
            assert known is not None  # the settings refuse an oracle where the plant is unknown
            return tighten(query, loose, outside_of(known) if kind == "oracle" else _strips(known))

        return by_known

    def _by_residuals(self, examples: Examples) -> Tightener:
        """Take the range of the residuals as the strips, since a measured query has one run."""
        seen = examples[:: math.ceil(len(examples) / _MOST_RESIDUALS)]
        residuals = seen.outcomes[:, 0] - self._algorithm1(seen.query).center
        lower, upper = residuals.min(axis=0), residuals.max(axis=0)

        def tightener(query: Query, loose: Zonotope, _: Zonotope | None) -> Labels:
            return tighten(query, loose, Strips(loose.center + lower, loose.center + upper))

        return tightener


def _by_dynamics(dynamics: FittedDynamics) -> Tightener:
    """Move each set to the centre of the dynamics' set, and contract it to that set's hull."""

    def tightener(query: Query, loose: Zonotope, _: Zonotope | None) -> Labels:
        reachable = dynamics.reachable(query)
        return tighten(query, Zonotope(reachable.center, loose.generators), _strips(reachable))

    return tightener


def _by_custom(certificate: object, runs: Runs) -> Tightener:
    if not isinstance(certificate, Certificate):
        raise InputError(
            "certificate._target_ must make an object with fit(runs) and outside(query, points)."
        )
    certificate.fit(runs)

    def tightener(query: Query, loose: Zonotope, _: Zonotope | None) -> Labels:
        batch = query if query.shape else query[None]

        def holds(points: Array) -> Mask:
            tried = points if query.shape else points[None]
            outside = np.asarray(certificate.outside(batch, tried))
            if outside.shape != tried.shape[:-1] or outside.dtype != bool:
                raise InputError(
                    f"certificate: outside() must return booleans of the shape {tried.shape[:-1]}, "
                    f"one for each point; got {outside.dtype} of the shape {outside.shape}."
                )
            return ~outside.reshape(points.shape[:-1])

        return tighten(query, loose, Membership(holds))

    return tightener


def _strips(sets: Zonotope) -> Strips:
    return Strips(sets.lower, sets.upper)
