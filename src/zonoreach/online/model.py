"""All that this package knows of a predictor's insides. Nothing here checks a guarantee."""

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import ReadOptions
from zonoreach.data.query import Query
from zonoreach.predictor import Predictor
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


def unchecked_tube(predictor: Predictor, query: Query, *, envelope: bool) -> Tube:
    """The sets of `predict`, from one rollout and without its tests of the query."""
    steps, evidence = query.dimensions.horizon, predictor.evidence
    query = predictor.padded(predictor.unwrapped(query))
    answer = predictor.answer(query)
    asked = answer if steps == predictor.horizon else answer.first(steps)
    tube = evidence.tube(asked, predictor.calibration(steps), apart=evidence.apart)
    if not envelope:
        return tube
    around = predictor.envelope.tube(query, answer)
    return replace(tube, envelope=replace(around, sets=around.sets[..., :steps]))


def closed_sets(tube: Tube) -> Zonotope:
    """The sets as they were before a sensor's end opened them."""
    return tube.sets if tube.closed is None else tube.closed


def failure_codes(predictor: Predictor) -> list[float]:
    """The numbers that data.missing lists."""
    return ReadOptions(missing=predictor.layout.missing).sentinels


def output_range(predictor: Predictor) -> Array:
    """The logged range of each output, (2, n_y). Infinite for one whose level is free."""
    return predictor.evidence.domain.ends[:, : predictor.dimensions.n_y]


def logged_range(predictor: Predictor) -> tuple[Array, Array]:
    """The least and the greatest logged value of each input."""
    low, high = predictor.evidence.domain.ends[:, predictor.dimensions.n_y :]
    # Both domains round a little, and 100 should stay 100.
    digits = 9 - np.log10(np.maximum(high - low, 1e-6 * np.abs(high)) + 1e-290).astype(int)
    low, high = (np.array(list(map(round, end.tolist(), digits.tolist()))) for end in (low, high))
    for index, name in enumerate(predictor.layout.inputs):
        if name in predictor.constant:
            low[index] = high[index] = predictor.constant[name]
    return low, high


def input_gaps(predictor: Predictor) -> list[tuple[int, float, float]]:
    """The open intervals in which a plan has no guarantee: the input, and both ends."""
    if (gaps := predictor.gaps) is None:
        return []
    return list(zip(gaps.channel.tolist(), gaps.lower.tolist(), gaps.upper.tolist(), strict=True))


def in_range(predictor: Predictor, sets: Zonotope) -> bool:
    """Whether any outputs within `sets` would make a history that the domain accepts."""
    low, high = predictor.evidence.domain.allowed[:, : sets.dim]
    return bool(((sets.lower >= low) & (sets.upper <= high)).all())


def domain_room(predictor: Predictor, query: Query, path: Zonotope, chosen: Array) -> Array:
    """Smooth measures, (..., count), that turn negative where a plan leaves the domain.

    `path` holds the predicted outputs, and `chosen` the query's inputs that the plan decides.
    """
    domain, query = predictor.evidence.domain, predictor.unwrapped(query)
    parts = _within(Zonotope.point(chosen), domain.allowed[:, path.dim :])
    parts += _within(path, domain.allowed[:, : path.dim])
    centers = path.center
    if query.dimensions.horizon < predictor.horizon:
        query = predictor.padded(query)
        centers = predictor.model.sets(query).center
    parts.append(domain.room(query, centers))
    return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)


def _within(sets: Zonotope, ends: Array) -> list[Array]:
    """The room to both ends of each bounded range, as a share of its length."""
    bounded = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
    low, high = ends[:, bounded]
    rooms = (sets.lower[..., bounded] - low, high - sets.upper[..., bounded])
    return [room / (high - low) for room in rooms]
