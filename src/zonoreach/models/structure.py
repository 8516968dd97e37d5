"""What the data say about the model's structure: order, feedthrough and excitation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from zonoreach.arrays import Array, rounding_floor
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.models.comparison import CLEAR, simplest
from zonoreach.models.markov import hankel_singular_values
from zonoreach.models.ridge import ridge

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20)  # that are tried. Each more costs a fit


@dataclass(frozen=True, eq=False)
class Structure:
    """A model's memory, delays and integrators, with the evidence for its order."""

    order: int
    feedthrough: bool
    delays: tuple[int, ...]  # the least age at which each input acts
    free: tuple[bool, ...]  # outputs whose level does not matter
    candidates: tuple[int, ...]
    validation_error: Array  # for each candidate, relative to the outputs' spread
    hankel_singular_values: Array
    feedback: Literal["none", "suspected", "stated"] = "none"  # by a test, or by the user

    @property
    def least_delays(self) -> tuple[int, ...]:
        """The delays of inputs that act as soon as they can."""
        return (int(not self.feedthrough),) * len(self.delays)

    @property
    def delay_options(self) -> list[tuple[int, ...]]:
        """The least delays, and those that were found if they differ. Models try both."""
        return list(dict.fromkeys([self.least_delays, self.delays]))


def choose_structure(
    fitting: Runs,
    validation: Runs,
    horizon: int,
    *,
    order: int | None = None,
    feedthrough: bool | None = None,
) -> Structure:
    """Choose the smallest linear model whose validation error is within 3% of the best.

    Each candidate is a ridge regression of the first and the last step. Feedthrough is chosen
    first, and then the order.

    Parameters
    ----------
    fitting, validation : Runs, (windows, longest + horizon, ·)
        Windows that hold the longest history to try, and then the predicted rows.
    horizon : int
        How many rows are predicted.
    order : int, optional
        The rows of history, at most `longest`. By default it is chosen.
    feedthrough : bool, optional
        Whether an input acts on the outputs of its own row. By default it is chosen.

    Returns
    -------
    Structure
        Its `order` and `feedthrough`, with the `validation_error` of each order in `candidates`.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Runs
    >>> from zonoreach.reach import choose_structure
    >>> rng = np.random.default_rng(0)
    >>> inputs = rng.normal(size=(1000, 1))
    >>> outputs = np.roll(inputs, 2) + 0.01 * rng.normal(size=(1000, 1))
    >>> windows = Runs(inputs, outputs).windows(5 + 1)
    >>> structure = choose_structure(windows[:700], windows[700:], horizon=1)
    >>> structure.order, structure.feedthrough
    (2, False)
    """
    longest = fitting.rows - horizon
    candidates = tuple(sorted({n for n in ORDERS if n < longest} | {order or longest, longest}))
    options = (False, True) if feedthrough is None else (feedthrough,)
    errors = np.array(
        [
            [_error(fitting, validation, longest, n, option) for n in candidates]
            for option in options
        ]
    )
    by_option = errors.min(axis=1) if order is None else errors[:, candidates.index(order)]
    chosen = simplest(np.log(by_option), CLEAR)
    feedthrough = options[chosen]
    if order is None:
        order = candidates[simplest(np.log(errors[chosen]), CLEAR)]
    delays = (0 if feedthrough else 1,) * fitting.inputs.shape[-1]
    free = (False,) * fitting.outputs.shape[-1]
    values = hankel_singular_values(fitting[:, : longest + 1], feedthrough)[: 2 * longest]
    return Structure(order, feedthrough, delays, free, candidates, errors[chosen], values)


def excitation(windows: Runs, order: int) -> list[dict[str, float]]:
    """Return each input's range, and the share of its variance that nothing else explains."""
    query = Query.measured(windows[:, : order + 1], order)
    rows = query.regressor_center(order)
    n_u = windows.inputs.shape[-1]
    past, inputs = np.split(rows, [rows.shape[1] - n_u], axis=1)
    innovations = inputs - past @ ridge(past, inputs).T if n_u else inputs
    summaries = []
    for index, values in enumerate(inputs.T):
        residuals = innovations[:, index]
        if n_u > 1:
            others = np.delete(innovations, index, axis=1)
            residuals = residuals - others @ ridge(others, residuals[:, None])[0]
        share = residuals.var() / values.var() if np.ptp(values) else 0.0
        summaries.append(
            {
                "min": float(windows.inputs[..., index].min()),
                "max": float(windows.inputs[..., index].max()),
                "std": float(values.std()),
                "independent_share": float(share),
            }
        )
    return summaries


def _error(fitting: Runs, validation: Runs, longest: int, lag: int, feedthrough: bool) -> float:
    """Return the relative RMS error, as a geometric mean over outputs and the two end steps."""
    query = Query.measured(fitting, longest)
    rows = query.regressor_center(lag)
    validation_rows = Query.measured(validation, longest).regressor_center(lag) - rows.mean(axis=0)
    logs = []
    for step in {0, query.dimensions.horizon - 1}:
        size = query.dimensions.regressor_size(lag, step, feedthrough)
        targets = fitting.outputs[:, longest + step]
        predicted = validation_rows[:, :size] @ ridge(rows[:, :size], targets).T
        error = validation.outputs[:, longest + step] - targets.mean(axis=0) - predicted
        floor = rounding_floor(targets)
        rms = np.sqrt(np.square(error).mean(axis=0))
        logs.append(np.log((rms + floor) / (targets.std(axis=0) + floor)))
    return float(np.exp(np.mean(logs)))
