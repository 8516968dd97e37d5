"""Algorithm 1 for a run's data, with the guarantee that they leave it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.data.notes import Notes
from zonoreach.data.runs import Runs
from zonoreach.data.split import Split
from zonoreach.errors import InputError, SolverError
from zonoreach.reach import Algorithm1
from zonoreach.reach.bounds import ROWS_PER_PARAMETER
from zonoreach.reach.refutation import covering, tried_on
from zonoreach.reach.sampling import one_step_windows

NONLINEAR = "the plant is not known to be linear, so an estimated residual bound proves nothing"
_MOST_WINDOWS = 10_000  # to start estimating a bound from


@dataclass(frozen=True)
class Algorithm1Options:
    bound: ArrayLike | None
    generators: ArrayLike | None
    margin: float
    samples: int
    constant: bool
    reduction_order: int
    teaches: bool  # its sets train the network, which must owe nothing to calibration rows


def fit_algorithm1(split: Split, options: Algorithm1Options) -> tuple[Algorithm1 | None, Notes]:
    """Fit the paper's Algorithm 1. If the data do not allow it, return None, and notes on why."""
    try:
        model = _fit(split, options)
    except (InputError, SolverError) as error:
        return None, Notes(skipped={"matrix_zonotope": str(error)})
    if objection := model.status.objection:
        return model, Notes.warning(f"matrix_zonotope has no guarantee: {objection}.")
    return model, Notes()


def _fit(split: Split, options: Algorithm1Options) -> Algorithm1:
    """Estimate any missing bound without the test rows, and then try the bound on all rows."""
    recordings, order = split.recordings, split.dimensions.order
    needed = ROWS_PER_PARAMETER * split.dimensions.regressor_size(order, 0, True)
    only_compared = split.log is not None and options.bound is None and not options.teaches
    if only_compared and options.samples < needed:
        raise InputError(f"Estimating its bound at this order takes algorithm1.samples={needed}.")
    samples = recordings.single_run or one_step_windows(recordings.fitting, order, options.samples)

    def fit(held_out: Runs) -> Algorithm1:
        return Algorithm1.fit(
            samples,
            bound=options.bound,
            generators=None if options.bound is None else options.generators,
            held_out=held_out,
            margin=options.margin,
            constant=options.constant,
            set_aside=np.flatnonzero(np.ptp(samples.inputs, axis=(0, 1)) == 0).tolist(),
            reduction_order=options.reduction_order,
            names=split.names,
        )

    held_out = one_step_windows(recordings.validation, order, _MOST_WINDOWS)
    if only_compared:  # then the bound may cover the calibration rows too
        assert split.log is not None
        model, _ = covering(fit, held_out, split.log.before_test.windows(order + 1), options.margin)
    else:
        model = fit(held_out)
    if split.nonlinear and options.bound is None:
        return model.refuted(NONLINEAR)
    return tried_on(model, split.every_window(order + 1), samples)
