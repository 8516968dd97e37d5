"""Coverage by input level. An average can hide a regime, such as the few hours that a pump runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.dependence import correlation_time
from zonoreach.conformal.intervals import clopper_pearson
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.notes import Notes
from zonoreach.predictor import Predictor

_LEVELS = 3  # equal parts of an input's range; more would leave each too few windows
_LOW = 2.0  # times δ: a miss rate that is worth a warning
_CHANCE = 0.05  # that some level of some input is called lower than its aim, though none is


def by_input_level(
    predictor: Predictor, examples: Examples, cases: float
) -> tuple[dict[str, list[dict[str, Any]]], Notes]:
    """For each input's levels, the coverage of the calibrated tube, and a warning where it is low.

    A window counts for the level of its plan's mean. They are worth `cases` independent ones.
    """
    if not predictor.measured or not predictor.layout.inputs:
        return {}, Notes()
    held = np.concatenate(
        [
            against_outcomes(predictor.transformer_tube(part.query).sets).contains(part.outcomes)
            for part in examples.chunks()
        ]
    ).mean(axis=(1, 2))
    planned, notes = examples.query.plan.center, Notes()
    found: dict[str, list[dict[str, Any]]] = {}
    tail = _CHANCE / (_LEVELS * len(predictor.layout.inputs))
    for index, name in enumerate(predictor.layout.inputs):
        values = planned[..., index]
        edges = np.linspace(values.min(), values.max(), _LEVELS + 1)
        level = np.searchsorted(edges[1:-1], values.mean(axis=-1))
        found[name] = []
        for own in np.unique(level):
            part = held[level == own]
            worth = len(part) if cases >= len(held) else _cases(part, predictor.horizon)
            coverage, (low, high) = float(part.mean()), edges[own : own + 2]
            found[name].append(
                {"low": low, "high": high, "coverage": coverage, "tested": len(part)}
            )
            surely_short = clopper_pearson(coverage, worth, tail)[1] < 1 - predictor.delta
            if len(part) < len(held) and surely_short and 1 - coverage > _LOW * predictor.delta:
                notes += Notes.warning(
                    f'With "{name}" between {low:.4g} and {high:.4g}, the tube covers only '
                    f"{coverage:.0%} of the test data, against {held.mean():.0%} over all. "
                    "Coverage is an average over a log. For this regime, recalibrate on its rows."
                )
    return found, notes


def _cases(held: Array, horizon: int) -> float:
    """Windows of a log that share a step share their misses, and so may more."""
    return max(len(held) / max(horizon, correlation_time(held)), 1.0)
