"""All that planning knows of a predictor's insides. It guides the search, and proves nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.predictor import Predictor
from zonoreach.reach.domain import _RANGE_MARGIN as RANGE_MARGIN
from zonoreach.stepwise.domain import LogDomain
from zonoreach.surrogate.direct import DirectCoder
from zonoreach.surrogate.stepwise import StepCoder


@dataclass(frozen=True, eq=False)
class Ball:
    """The inputs u, flattened, with ‖offset + matrix @ u‖ <= 1."""

    offset: Array
    matrix: Array

    def square(self, inputs: Array) -> float:
        return float(np.square(self.offset + self.matrix @ inputs).sum())


def has_feedthrough(predictor: Predictor) -> bool:
    return bool(predictor.surrogate.coder.feedthrough)


def is_affine(predictor: Predictor) -> bool:
    """Whether the calibrated sets move with the plan, by the same slopes after any history."""
    coder = predictor.surrogate.coder
    if isinstance(coder, StepCoder):
        return coder.is_linear and coder.spread.unrest is None
    return isinstance(coder, DirectCoder) and not (coder.center_share or coder.size_share)


def logged_range(predictor: Predictor) -> tuple[Array, Array]:
    """The least and the greatest logged value of each input."""
    domain, n_u = predictor.evidence.domain, predictor.dimensions.n_u
    if isinstance(domain, LogDomain):
        return domain.input_range()
    low, high = domain.lower[0, -n_u:], domain.upper[0, -n_u:]
    margin = (high - low) * RANGE_MARGIN / (1 + 2 * RANGE_MARGIN)
    digits = 9 - int(np.log10(max((high - low).min(), 1e-9)))  # which undoes the domain's rounding
    low, high = (low + margin).round(digits), (high - margin).round(digits)
    for index, name in enumerate(predictor.layout.inputs):
        if name in predictor.constant:
            low[index] = high[index] = predictor.constant[name]
    return low, high


def input_gaps(predictor: Predictor) -> list[tuple[int, float, float]]:
    """The open intervals in which a plan has no guarantee: the input, and both ends."""
    if (gaps := predictor.gaps) is None:
        return []
    return list(zip(gaps.channel.tolist(), gaps.lower.tolist(), gaps.upper.tolist(), strict=True))


def usual_inputs(predictor: Predictor, outputs: Array, inputs: Array) -> Ball | None:
    """The later inputs with which a query is still like the calibrated ones."""
    domain, known = predictor.evidence.domain, np.append(outputs, inputs)
    if isinstance(domain, LogDomain) or domain.span is None or domain.distance <= 1:
        return None
    whitener = domain.span.whitener / np.sqrt(domain.distance**2 - 1)
    offset = known @ whitener[: len(known)] - domain.span.mean @ whitener
    return Ball(offset, whitener[len(known) :].T)
