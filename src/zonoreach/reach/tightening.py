"""Algorithm 1's sets, contracted by a certificate: as labels, and as a method to compare."""

from collections.abc import Callable

import numpy as np

from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.data.split import Split, TrainingSet
from zonoreach.models.labels import Labels
from zonoreach.reach.algorithm1 import Algorithm1
from zonoreach.reach.certificates import Certificate, Strips, outside_of, tighten
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.tube import Method, Tube
from zonoreach.sets import Zonotope

_CHUNK = 200
_MOST_LABELS = 50_000

# For queries, their loose sets, and what `known` says of them.
Certifier = Callable[[Query, Zonotope, Zonotope | None], Certificate]


class Tightening:
    def __init__(
        self, split: Split, algorithm1: Algorithm1, kind: str, envelope: Callable[[], Method]
    ) -> None:
        """`kind` names the certificate, and `envelope` fits the one that may serve as such."""
        self._split, self._algorithm1, self._kind = split, algorithm1, kind
        self.nominal = algorithm1.nominal
        self._certifier = self._choose(envelope)

    def labels(self, training: TrainingSet) -> Labels:
        query, parts = training.examples.query, []
        known = training.exact if self._kind == "oracle" else training.ranges
        stride = -(-len(training.examples) * query.dimensions.horizon // _MOST_LABELS)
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
        """The same sets for the test queries, unless the certificate knows nothing about those."""
        split, known = self._split, None
        if self._kind == "oracle" or (self._kind == "history" and split.fitting.ranges):
            if split.monte_carlo is None:  # the test runs come from many experiments
                return None
            runs = split.recordings.fitting[:context_runs]  # none is a test run
            later = runs.outputs[:, split.dimensions.order :]
            known = Zonotope.interval(later.min(axis=0), later.max(axis=0))
            known = split.exact if self._kind == "oracle" else known
        note = f"Algorithm 1 contracted by certificate={self._kind}, as the network's labels are"

        def tightened(query: Query) -> Tube:
            labels = self._tighten(query, known)
            rest = Zonotope.box(np.zeros(labels.sets.dim), np.inf)
            endless = np.where(labels.unbounded[..., None, None], rest.generators, 0.0)
            sets = labels.sets
            if labels.unbounded.any():
                sets = sets + Zonotope(np.zeros_like(sets.center), endless)
            return Tube(sets, Guarantee.NONE, note)

        return tightened

    def _tighten(self, query: Query, known: Zonotope | None) -> Labels:
        loose = self._algorithm1(query).sets
        return tighten(query, loose, self._certifier(query, loose, known))

    def _choose(self, fit_envelope: Callable[[], Method]) -> Certifier:
        split = self._split
        if self._kind == "envelope":
            envelope = fit_envelope()
            return lambda query, _, __: _strips(envelope(query).sets)
        if self._kind == "none":
            return lambda _, loose, __: _strips(Zonotope.box(loose.center, np.inf))
        if self._kind == "history" and split.fitting.ranges is None:
            return self._around_the_centre(split.fitting.examples)

        def given(_: Query, __: Zonotope, known: Zonotope | None) -> Certificate:
            assert known is not None  # the settings refuse an oracle where the plant is unknown
            return outside_of(known) if self._kind == "oracle" else _strips(known)

        return given

    def _around_the_centre(self, examples: Examples) -> Certifier:
        """A measured query has one run, so the strips are the range of the residuals."""
        seen = examples[:: -(-len(examples) // 5000)]
        residuals = seen.outcomes[:, 0] - self._algorithm1(seen.query).center
        lower, upper = residuals.min(axis=0), residuals.max(axis=0)
        return lambda _, loose, __: Strips(loose.center + lower, loose.center + upper)


def _strips(sets: Zonotope) -> Strips:
    return Strips(sets.lower, sets.upper)
