"""A released import path. The code is in `zonoreach.evaluation.tally`."""

from zonoreach.evaluation.tally import (
    Tally,
    evaluate,
    evaluate_adaptive,
    fixed,
    thinned,
    width_at_coverage,
)

__all__ = ["Tally", "evaluate", "evaluate_adaptive", "fixed", "thinned", "width_at_coverage"]
