"""The arrays behind a run's figures, which metrics.json does not hold."""

from dataclasses import dataclass

from zonoreach.arrays import Array
from zonoreach.evaluation.report.responses import Description
from zonoreach.evaluation.validation import Validation
from zonoreach.sets import Zonotope


@dataclass(frozen=True)
class Trace:
    """The last-step prediction along a stretch of a log's test data."""

    outcomes: Array  # (rows, n_y)
    tubes: dict[str, Zonotope]  # (rows,) each


@dataclass(frozen=True)
class Pictures:
    """One example query with each method's answer, and held-out evidence."""

    context: Zonotope  # (order,)
    tubes: dict[str, Zonotope]  # (horizon,) each
    samples: Array  # (runs, order + horizon, n_y): test runs, or the one realised run
    residual_ratios: Array | None = None  # (rows, horizon, n_y): residuals over their bound
    trace: Trace | None = None
    description: Description | None = None  # of the saved predictor, if it is a log's
    validation: Validation | None = None  # of a log
