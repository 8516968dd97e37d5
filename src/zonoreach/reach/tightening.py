"""Algorithm 1's sets, contracted by a certificate: as labels, and as a method to compare."""

from collections.abc import Callable

import numpy as np

from zonoreach.data.examples import Examples
from zonoreach.data.split import Lesson, Material
from zonoreach.reach import Algorithm1, Envelope, Guarantee, Method, Query, Tube
from zonoreach.reach.certificates import Certificate, Strips, outside_of
from zonoreach.reach.labels import Labels, tighten
from zonoreach.sets import Zonotope
from zonoreach.training.settings import Settings, SimulatedData

_CHUNK = 200
_MOST_LABELS = 50_000

# For queries, their loose sets, and what `known` says of them.
Certifier = Callable[[Query, Zonotope, Zonotope | None], Certificate]


class Tightening:
    def __init__(self, material: Material, algorithm1: Algorithm1, settings: Settings) -> None:
        self._material, self._algorithm1, self._settings = material, algorithm1, settings
        self._kind = settings.certificate.kind
        self._certifier = self._choose()

    def labels(self, lesson: Lesson) -> Labels:
        query, parts = lesson.examples.query, []
        known = lesson.exact if self._kind == "oracle" else lesson.ranges
        stride = -(-len(lesson.examples) * query.dimensions.horizon // _MOST_LABELS)
        for first in range(0, len(lesson.examples), _CHUNK * stride):
            chosen = slice(first, first + _CHUNK * stride, stride)
            parts.append(self._tighten(query[chosen], None if known is None else known[chosen]))
        return Labels(
            query[::stride],
            Zonotope.concatenate([part.sets for part in parts]),
            np.concatenate([part.collapsed for part in parts]),
            np.concatenate([part.unbounded for part in parts]),
        )

    def method(self) -> Method | None:
        """The same sets for the test queries, unless the certificate knows nothing about those."""
        material, data, known = self._material, self._settings.data, None
        if self._kind == "oracle" or (self._kind == "history" and material.fitting.ranges):
            if not isinstance(data, SimulatedData) or data.calibrate_on == "family":
                return None
            runs = material.recordings.fitting[: data.context_runs]  # none is a test run
            later = runs.outputs[:, material.structure.order :]
            known = Zonotope.interval(later.min(axis=0), later.max(axis=0))
            known = material.references["exact"].sets if self._kind == "oracle" else known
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

    def _choose(self) -> Certifier:
        material, chosen = self._material, self._settings.envelope
        if self._kind == "envelope":
            envelope = Envelope.fit(
                material.recordings.certifying,
                material.structure.order,
                bound=chosen.bound,
                margin=chosen.margin,
                lag=chosen.lag,
                feedthrough=material.structure.feedthrough,
            )
            return lambda query, _, __: _strips(envelope(query).sets)
        if self._kind == "none":
            return lambda _, loose, __: _strips(Zonotope.box(loose.center, np.inf))
        if self._kind == "history" and material.fitting.ranges is None:
            return self._around_the_centre(material.fitting.examples)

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
