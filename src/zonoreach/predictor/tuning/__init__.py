"""Requirements on a plan or a loop, the figures of a loop, and the search for a PID's gains."""

from zonoreach.predictor.tuning.requirements import Requirements
from zonoreach.predictor.tuning.search import tune

__all__ = ["Requirements", "tune"]
