"""All that this package knows of a predictor's insides. Nothing here checks a guarantee."""

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import ReadOptions
from zonoreach.data.query import Query
from zonoreach.models.protocols import Enclosure
from zonoreach.predictor import Predictor
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


def answer(predictor: Predictor, query: Query) -> Enclosure:
    """The model's own, to a query of up to the trained horizon."""
    return predictor.answer(predictor.padded(predictor.unwrapped(query)))


def unchecked_tube(
    predictor: Predictor, query: Query, *, envelope: bool, known: Enclosure | None = None
) -> Tube:
    """The sets of `predict`, without its tests of the query. The model's answer may be `known`."""
    steps, evidence = query.dimensions.horizon, predictor.evidence
    known = known or answer(predictor, query)
    asked = known if steps == predictor.horizon else known.first(steps)
    tube = evidence.tube(asked, predictor.calibration(steps), apart=evidence.apart)
    if not envelope:
        return tube
    around = predictor.envelope.tube(predictor.padded(predictor.unwrapped(query)), known)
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


def allowed_outputs(predictor: Predictor) -> Array:
    """The range of each output in which a history has a guarantee, (2, n_y)."""
    return predictor.evidence.domain.allowed[:, : predictor.dimensions.n_y]


def domain_room(predictor: Predictor, query: Query, path: Array, chosen: Array) -> Array:
    """Smooth measures, (..., count), that turn negative where a plan leaves the domain.

    `path` holds the predicted outputs, and `chosen` the query's inputs that the plan decides.
    """
    domain, query, n_y = predictor.evidence.domain, predictor.unwrapped(query), path.shape[-1]
    parts = _within(chosen, domain.allowed[:, n_y:]) + _within(path, domain.allowed[:, :n_y])
    if query.dimensions.horizon < predictor.horizon:
        query = predictor.padded(query)
        path = predictor.model.sets(query).center
    parts.append(domain.room(query, path))
    return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)


def _within(values: Array, ends: Array) -> list[Array]:
    """The room to both ends of each bounded range, as a share of its length."""
    bounded = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
    low, high = ends[:, bounded]
    rooms = (values[..., bounded] - low, high - values[..., bounded])
    return [room / (high - low) for room in rooms]
