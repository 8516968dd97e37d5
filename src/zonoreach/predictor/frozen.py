"""Telling a frozen sensor from a coarse one on a plant at rest."""

from __future__ import annotations

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.query import Query, Sets
from zonoreach.predictor.domain import first_cause
from zonoreach.predictor.long_plan import long_plan
from zonoreach.predictor.protocol import PredictorLike
from zonoreach.predictor.sensors import equal_stretches, frozen_objection, trailing_repeats
from zonoreach.sets import Zonotope

MOST_ROWS = 200  # that are followed. More find a slower plant's fault, and take longer
_FAR = 2.0  # radii of the joint tube from its prediction, a reading is no longer noise


def frozen_sensor(predictor: PredictorLike, outputs: Sets, inputs: Sets | None) -> str:
    """Return why a sensor seems frozen at the end of some history (..., rows, ·), or "".

    Many equal readings prove it of a noisy sensor. A coarse one is frozen only if the inputs should
    have moved it. Earlier rows may be NaN.
    """
    sensors = predictor.sensors
    readings = _centers(outputs)
    repeated = [sensors.repeated(readings, output) for output in range(readings.shape[-1])]
    if not np.count_nonzero(repeated):
        return ""
    if cause := first_cause(sensors.checks(readings, predictor.names)):
        return cause
    if inputs is None or _centers(inputs).shape[:-2] != readings.shape[:-2]:
        return ""
    for output, suspects in enumerate(repeated):
        for index in map(tuple, np.argwhere(suspects)):
            history = readings[index]
            if _should_have_moved(predictor, history, _centers(inputs)[index], output):
                return frozen_objection(history[:, output], predictor.names[output], "the inputs")
    return ""


def frozen_stretch(predictor: PredictorLike, outputs: Array, inputs: Array) -> str:
    """Apply `frozen_sensor` where each output's longest stretch of equal readings ends."""
    sensors = predictor.sensors
    for readings, resting, ends in zip(outputs.T, sensors.resting, sensors.ends.T, strict=True):
        stops, lengths = equal_stretches(readings, ignored=[*ends, resting])
        if not len(stops):
            continue
        stop = stops[lengths.argmax()]
        if cause := frozen_sensor(predictor, outputs[:stop], inputs[:stop]):
            return cause
    return ""


@np.errstate(over="ignore", invalid="ignore")
def _should_have_moved(
    predictor: PredictorLike, outputs: Array, inputs: Array, output: int
) -> bool:
    """Return whether the equal readings lie far outside the tube of the applied inputs."""
    order = predictor.order
    longest = max(predictor.horizon, min(predictor.max_horizon, MOST_ROWS))
    repeats = trailing_repeats(outputs[:, output])
    steps = min(repeats, len(outputs) - order, len(inputs) - order, longest)
    outputs, inputs = outputs[-order - steps :], inputs[-order - steps :]
    if steps < 1 or not (np.isfinite(outputs).all() and np.isfinite(inputs).all()):
        return False
    query = Query(*map(Zonotope.point, (outputs[:order], inputs[:order], inputs[order:])))
    query = predictor.unwrapped(query)
    is_long = steps > predictor.horizon
    tube = long_plan(predictor, query) if is_long else predictor.within_horizon(query)
    sets = tube.joint.sets
    missed = np.abs(outputs[order:] - sets.center) > _FAR * sets.radius
    return bool(missed[:, output].any())


def _centers(rows: Sets) -> Array:
    return rows.center if isinstance(rows, Zonotope) else np.asarray(rows, dtype=np.float64)
