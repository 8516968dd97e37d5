"""Telling a frozen sensor from a coarse one on a plant at rest."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query, Sets
from zonoreach.predictor.calibrated import Calibrated
from zonoreach.predictor.domain import first_cause
from zonoreach.predictor.replayed import long_plan
from zonoreach.predictor.sensors import equal_rows, equal_stretches, frozen
from zonoreach.sets import Zonotope

MOST_ROWS = 200  # that are followed. More find a slower plant's fault, and take longer
_FAR = 2.0  # joint tubes from its prediction, a reading is no longer noise


def frozen_sensor(predictor: Calibrated, outputs: Sets, inputs: Sets | None) -> str:
    """Why a sensor of some history (..., rows, ·) seems frozen, or "". Earlier rows may be NaN."""
    sensors, seen = predictor.sensors, _centers(outputs)
    repeated = [sensors.repeated(seen, output) for output in range(seen.shape[-1])]
    if not np.count_nonzero(repeated):
        return ""
    if cause := first_cause(sensors.checks(seen, predictor.names)):
        return cause
    for output, suspects in enumerate(repeated):
        for index in np.argwhere(suspects):
            if inputs is None or _centers(inputs).shape[:-2] != seen.shape[:-2]:
                continue
            own, applied = seen[tuple(index)], _centers(inputs)[tuple(index)]
            if _should_have_moved(predictor, own, applied, output):
                return frozen(own[:, output], predictor.names[output], "the inputs")
    return ""


def frozen_stretch(predictor: Calibrated, outputs: Array, inputs: Array) -> str:
    """The same at the end of each output's longest stretch of equal readings, in rows (rows, ·)."""
    for readings, resting, ends in zip(
        outputs.T, predictor.sensors.resting, predictor.sensors.ends.T, strict=True
    ):
        stops, lengths = equal_stretches(readings, [*ends, resting])
        stop = stops[lengths.argmax()] if len(stops) else 0
        if stop and (cause := frozen_sensor(predictor, outputs[:stop], inputs[:stop])):
            return cause
    return ""


@np.errstate(over="ignore", invalid="ignore")
def _should_have_moved(predictor: Calibrated, outputs: Array, inputs: Array, output: int) -> bool:
    """Whether the equal readings lie far outside the tube for the inputs that were applied."""
    order, replay = predictor.order, predictor.replay
    longest = max(predictor.horizon, 0 if replay is None else min(replay.longest, MOST_ROWS))
    steps = min(equal_rows(outputs[:, output]), len(outputs) - order, len(inputs) - order, longest)
    outputs, inputs = outputs[-order - steps :], inputs[-order - steps :]
    if steps < 1 or not (np.isfinite(outputs).all() and np.isfinite(inputs).all()):
        return False
    parts = (outputs[:order], inputs[:order], inputs[order:])
    query = predictor.unwrapped(Query(*(Zonotope.point(part) for part in parts)))
    long = steps > predictor.horizon
    sets = (long_plan(predictor, query) if long else predictor.within_horizon(query)).joint.sets
    missed = np.abs(outputs[order:] - sets.center) > _FAR * sets.radius
    return bool(missed[:, output].any())


def _centers(rows: Sets) -> Array:
    return rows.center if isinstance(rows, Zonotope) else np.asarray(rows, dtype=np.float64)
