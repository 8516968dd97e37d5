"""What a run has cost. Times differ from run to run, so they stay out of metrics.json."""

import statistics
import timeit
from dataclasses import dataclass

from zonoreach.data.split import Split
from zonoreach.predictor import Predictor

_TIMINGS = 5


@dataclass(frozen=True)
class Cost:
    parameters: int  # of the network that was trained, whether it was kept or not
    training_seconds: float  # from the data to the calibrated predictor, without the test
    query_seconds: float  # for the calibrated tube of one query


def query_seconds(predictor: Predictor, split: Split) -> float:
    """Return the median time for the calibrated tube of one test query."""
    query = split.test.query
    if query.shape:
        query = query[0]
    times = timeit.repeat(lambda: predictor.transformer_tube(query), number=1, repeat=_TIMINGS)
    return statistics.median(times)
