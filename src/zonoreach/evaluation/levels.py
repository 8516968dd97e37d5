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
_SHORTFALL = 2.0  # times δ: a miss rate that is worth a warning
_FALSE_ALARM = 0.05  # the chance of a warning if every level meets its target (Bonferroni)


def by_input_level(
    predictor: Predictor, examples: Examples, cases: float
) -> tuple[dict[str, list[dict[str, Any]]], Notes]:
    """Measure the calibrated tube's coverage at each level of each input, and warn if low.

    A window counts for the level of its plan's mean. All windows together are worth `cases`
    independent ones.
    """
    if not predictor.measured or not predictor.layout.inputs:
        return {}, Notes()
    held = np.concatenate(
        [
            against_outcomes(predictor.transformer_tube(part.query).sets).contains(part.outcomes)
            for part in examples.chunks()
        ]
    ).mean(axis=(1, 2))
    independent = cases >= len(held)
    notes = Notes()
    by_input: dict[str, list[dict[str, Any]]] = {}
    tail = _FALSE_ALARM / (_LEVELS * len(predictor.layout.inputs))
    for index, name in enumerate(predictor.layout.inputs):
        values = examples.query.plan.center[..., index]
        edges = np.linspace(values.min(), values.max(), _LEVELS + 1)
        window_levels = np.searchsorted(edges[1:-1], values.mean(axis=-1))
        by_input[name] = []
        for level in np.unique(window_levels):
            at_level = held[window_levels == level]
            tested = len(at_level)
            level_cases = tested if independent else _effective_cases(at_level, predictor.horizon)
            coverage = float(at_level.mean())
            low, high = edges[level : level + 2]
            by_input[name].append(
                {"low": low, "high": high, "coverage": coverage, "tested": tested}
            )
            surely_short = clopper_pearson(coverage, level_cases, tail)[1] < 1 - predictor.delta
            if tested < len(held) and surely_short and 1 - coverage > _SHORTFALL * predictor.delta:
                notes += Notes.warning(
                    f'With "{name}" between {low:.4g} and {high:.4g}, the tube covers only '
                    f"{coverage:.0%} of the test data, against {held.mean():.0%} over all. "
                    "Coverage is an average over a log. For this regime, recalibrate on its rows."
                )
    return by_input, notes


def _effective_cases(held: Array, horizon: int) -> float:
    """Return how many independent cases overlapping, correlated windows are worth."""
    return max(len(held) / max(horizon, correlation_time(held)), 1.0)
