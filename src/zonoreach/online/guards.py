"""What a search keeps to: the limits, and the ends of the sensors and of the data."""

import numpy as np

from zonoreach.online import model
from zonoreach.predictor import Predictor
from zonoreach.reach.limits import Limits
from zonoreach.reach.readings import Readings

# A reading at its sensor's end hides how far the plant has gone, so a search aims this share of the
# logged range back from the end. More brings the plant back sooner, and overshoots further.
_RETREAT = 0.2


def guards(predictor: Predictor, limits: Limits, readings: Readings, *, lasting: bool) -> Limits:
    """Half-spaces for the closed sets, with angles that go on from their last reading.

    A tube that touches a sensor's end breaks every limit on that side, however far. And if a plan
    is to be `lasting`, a later history will lie in its tube, which must stay within the data.
    """
    if readings.turns.any():
        limits = readings.without_turns(limits)[0]
    axes = np.vstack([-np.eye(len(readings.last)), np.eye(len(readings.last))])
    ends = (readings.ends * [[-1], [1]]).ravel()
    span = np.nan_to_num(np.ptp(model.output_range(predictor), axis=0), posinf=0.0)
    ends = ends - _RETREAT * np.tile(span, 2) * (axes @ readings.last >= ends)
    ends[~(axes @ limits.normals.T > 0).any(axis=1)] = np.inf
    if lasting:
        ends = np.minimum(ends, (model.allowed_outputs(predictor) * [[-1], [1]]).ravel())
    return limits.within(axes, ends)


def faces_sensor_end(predictor: Predictor, limits: Limits) -> bool:
    """Whether some limit is on the side of an output where its sensor ends."""
    low, high = np.isfinite(predictor.sensors.ends)
    return bool((low & (limits.normals < 0) | high & (limits.normals > 0)).any())
