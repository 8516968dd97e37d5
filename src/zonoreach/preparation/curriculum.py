"""What the network will be trained on, under either objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zonoreach import archive
from zonoreach.errors import InputError
from zonoreach.preparation.material import Lesson, Material
from zonoreach.reach import Algorithm1, Envelope
from zonoreach.reach.linear import LinearModel
from zonoreach.sets import Zonotope
from zonoreach.settings import Settings
from zonoreach.stored import PARTS
from zonoreach.surrogate.certificates import Certificate, Strips, outside_of
from zonoreach.surrogate.direct import DirectCoder
from zonoreach.surrogate.labels import Labels, tighten
from zonoreach.surrogate.model import Coder
from zonoreach.surrogate.rollout import RolloutCoder
from zonoreach.surrogate.samples import Samples

_FORMAT = 1
_CHUNK = 200
_MOST_LABELS = 50_000

Certifier = Callable[[Lesson, slice, Zonotope], Certificate]  # for some queries and loose sets


@dataclass(frozen=True, eq=False)
class Curriculum:
    linear: LinearModel
    coder: Coder
    fitting: Samples
    validation: Samples
    labels: dict[str, int]  # how many were made, collapsed, unbounded and used

    @classmethod
    def cached(cls, folder: Path, make: Callable[[], Curriculum]) -> Curriculum:
        """The curriculum in `folder`; made and put there first if there is none."""
        if (folder / "labels.json").exists():
            found: Curriculum = archive.load(folder, "labels", _FORMAT, (*PARTS, cls, Samples))
            return found
        made = make()
        archive.save(folder, "labels", _FORMAT, made)
        return made


def make_curriculum(
    material: Material, algorithm1: Algorithm1 | None, settings: Settings
) -> Curriculum:
    feedthrough, objective = material.structure.feedthrough, settings.objective
    linear = LinearModel.fit(material.linear_fitting, feedthrough, settings.delta)
    lessons = (material.fitting, material.validation)
    if objective.kind == "outcomes" or algorithm1 is None:
        direct = DirectCoder.fit(material.fitting.examples.query, linear, feedthrough)
        seen, unseen = (direct.samples(lesson.examples) for lesson in lessons)
        return Curriculum(linear, direct, seen, unseen, labels={})
    generators = objective.generators or 2 * len(material.layout.outputs)
    certifier = _certifier(material, algorithm1, settings)
    fitting, validation = (_labels(x, algorithm1, certifier) for x in lessons)
    if not fitting.usable.any() or not validation.usable.any():
        raise InputError(
            f"certificate={settings.certificate.kind} leaves no label: Algorithm 1's sets are "
            "unbounded, or their centres are certified outside. Raise algorithm1.samples, or "
            "use objective=outcomes."
        )
    coder = RolloutCoder.fit(
        fitting, algorithm1.nominal, generators, objective.input_tokens, feedthrough
    )
    counts = {
        "made": fitting.usable.size,
        "collapsed": int(fitting.collapsed.sum()),
        "unbounded": int(fitting.unbounded.sum()),
        "used": int(fitting.usable.sum()),
    }
    return Curriculum(linear, coder, coder.samples(fitting), coder.samples(validation), counts)


def _labels(lesson: Lesson, algorithm1: Algorithm1, certifier: Certifier) -> Labels:
    query, parts = lesson.examples.query, []
    stride = -(-len(lesson.examples) * query.dimensions.horizon // _MOST_LABELS)
    for first in range(0, len(lesson.examples), _CHUNK * stride):
        chosen = slice(first, first + _CHUNK * stride, stride)
        loose = algorithm1(query[chosen]).sets
        parts.append(tighten(query[chosen], loose, certifier(lesson, chosen, loose)))
    return Labels(
        query[::stride],
        Zonotope.concatenate([part.sets for part in parts]),
        np.concatenate([part.collapsed for part in parts]),
        np.concatenate([part.unbounded for part in parts]),
    )


def _certifier(material: Material, algorithm1: Algorithm1, settings: Settings) -> Certifier:
    kind, structure = settings.certificate.kind, material.structure
    if kind == "envelope":
        envelope = Envelope.fit(
            material.recordings.certifying,
            structure.order,
            bound=settings.envelope.bound,
            margin=settings.envelope.margin,
            lag=settings.envelope.lag,
            feedthrough=structure.feedthrough,
        )
        return lambda lesson, chosen, _: _strips(envelope(lesson.examples.query[chosen]).sets)
    if kind == "none":
        return lambda _, __, loose: _strips(Zonotope.box(loose.center, np.inf))
    if kind == "history" and material.fitting.ranges is None:
        # A measured query has one run, so the strips are the residuals' range around the centre.
        seen = material.fitting.examples[:: -(-len(material.fitting.examples) // 5000)]
        residuals = seen.outcomes[:, 0] - algorithm1(seen.query).center
        lower, upper = residuals.min(axis=0), residuals.max(axis=0)
        return lambda _, __, loose: Strips(loose.center + lower, loose.center + upper)

    def known(lesson: Lesson, chosen: slice, _: Zonotope) -> Certificate:
        sets = lesson.exact if kind == "oracle" else lesson.ranges
        assert sets is not None  # the settings refuse an oracle where the plant is unknown
        return outside_of(sets[chosen]) if kind == "oracle" else _strips(sets[chosen])

    return known


def _strips(sets: Zonotope) -> Strips:
    return Strips(sets.lower, sets.upper)
