"""The coverage on the test data, for the notes of tubes whose label alone would mislead."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zonoreach.conformal.calibration import Calibration, Tested
from zonoreach.data.examples import Examples, against_outcomes
from zonoreach.data.split import Material
from zonoreach.evaluation.tally import thinned
from zonoreach.predictor import Predictor
from zonoreach.reach import Query, Tube

_CHUNK = 2000
_MOST_WINDOWS = 20_000
_LINEAR_PROGRAMS = 200  # windows for sets whose membership may take an LP each


def with_test_coverage(predictor: Predictor, material: Material, *, slanted: bool) -> Predictor:
    """The same sets. Only their notes learn anything from the test data."""
    if material.exchangeable and not material.unequal_runs:
        return predictor
    most = _LINEAR_PROGRAMS if slanted and predictor.dimensions.n_y > 3 else _MOST_WINDOWS
    samples = [thinned(material.test, most)]
    if material.unequal_runs and material.stream is not None:
        samples.append(Examples.measured(material.stream.spread(most), predictor.order))

    def tested(calibration: Calibration, method: Callable[[Query], Tube]) -> Calibration:
        shares = (_coverage(method, examples) for examples in samples)
        return replace(calibration, tested=Tested(calibration.rule, *shares))

    evidence = replace(
        predictor.evidence,
        transformer=tested(predictor.evidence.transformer, predictor.transformer_tube),
        linear=tested(predictor.evidence.linear, predictor.linear_tube),
    )
    return replace(predictor, evidence=evidence)


def _coverage(method: Callable[[Query], Tube], examples: Examples) -> tuple[float, float]:
    """That of the tube at its worst step, and that of the joint tube over whole windows."""
    held = []
    for first in range(0, len(examples), _CHUNK):
        part = examples[first : first + _CHUNK]
        tube = method(part.query)
        held.append([against_outcomes(t.sets).contains(part.outcomes) for t in (tube, tube.joint)])
    steps, whole = np.concatenate(held, axis=1)
    return float(steps.mean(axis=(0, 1)).min()), float(whole.all(axis=-1).mean())
