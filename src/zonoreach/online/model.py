"""All that planning knows of a predictor's insides. It guides the search, and proves nothing."""

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query
from zonoreach.models.direct import DirectCoder
from zonoreach.models.onestep.model import StepCoder
from zonoreach.predictor import Predictor
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.predictor.window_domain import RANGE_MARGIN
from zonoreach.sets import Zonotope


def has_feedthrough(predictor: Predictor) -> bool:
    return bool(predictor.surrogate.coder.feedthrough)


def is_affine(predictor: Predictor) -> bool:
    """Whether the calibrated sets move with the plan, by the same slopes after any history."""
    coder = predictor.surrogate.coder
    if isinstance(coder, DirectCoder):
        return not (coder.center_share or coder.size_share)
    return isinstance(coder, StepCoder) and coder.is_linear


def logged_range(predictor: Predictor) -> tuple[Array, Array]:
    """The least and the greatest logged value of each input."""
    domain = predictor.evidence.domain
    if isinstance(domain, LogDomain):
        low, high = np.array(domain.input_range())
    else:
        low, high = _allowed_inputs(predictor)
        margin = (high - low) * RANGE_MARGIN / (1 + 2 * RANGE_MARGIN)
        low, high = low + margin, high - margin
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
    domain = predictor.evidence.domain
    if not isinstance(domain, LogDomain):
        return True
    low, high = domain.allowed[:, : sets.dim]
    return bool(((sets.lower >= low) & (sets.upper <= high)).all())


def domain_room(predictor: Predictor, query: Query, path: Zonotope, chosen: Array) -> Array:
    """Smooth measures, (..., count), that turn negative where a plan leaves the domain.

    `path` holds the predicted outputs, and `chosen` the query's inputs that the plan decides.
    """
    domain, query = predictor.evidence.domain, predictor.unwrapped(query)
    parts = _within(Zonotope.point(chosen), _allowed_inputs(predictor))
    if isinstance(domain, LogDomain):
        outputs = np.concatenate([query.outputs.center, path.center], axis=-2)
        inputs = np.concatenate([query.inputs.center, query.plan.center], axis=-2)
        doubt = domain.doubt(domain.units.standard(outputs, inputs))
        parts += _within(path, domain.allowed[:, : path.dim])
        parts.append((domain.allowed_doubt - doubt) / np.abs(domain.allowed_doubt))
    elif domain.span is not None:
        white = domain.span.coordinates(query.regressor_center(predictor.order))
        parts.append(1 - np.square(white).sum(axis=-1) / domain.distance**2)
    return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)


def _allowed_inputs(predictor: Predictor) -> Array:
    domain, n_u = predictor.evidence.domain, predictor.dimensions.n_u
    if isinstance(domain, LogDomain):
        return domain.allowed[:, -n_u:]
    return np.stack([domain.lower[0, -n_u:], domain.upper[0, -n_u:]])


def _within(sets: Zonotope, ends: Array) -> list[Array]:
    """The room to both ends of each bounded range, as a share of its length."""
    bounded = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
    low, high = ends[:, bounded]
    rooms = (sets.lower[..., bounded] - low, high - sets.upper[..., bounded])
    return [room / (high - low) for room in rooms]
