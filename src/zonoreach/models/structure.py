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
        """A delay that was found is not forced on a model, so both are worth trying."""
        return list(dict.fromkeys([self.least_delays, self.delays]))


def choose_structure(
    fitting: Runs,
    validation: Runs,
    horizon: int,
    *,
    order: int | None = None,
    feedthrough: bool | None = None,
) -> Structure:
    """The smallest model whose least-squares error on `validation` is within 3% of the best.

    The windows hold the longest history to try, then `horizon` rows. A given `order` or
    `feedthrough` is kept.
    """
    longest = fitting.rows - horizon
    candidates = tuple(sorted({n for n in ORDERS if n < longest} | {order or longest, longest}))
    options = (False, True) if feedthrough is None else (feedthrough,)
    errors = np.array(
        [
            [_error(fitting, validation, longest, n, direct) for n in candidates]
            for direct in options
        ]
    )
    best = errors.min(axis=1) if order is None else errors[:, candidates.index(order)]
    row = simplest(np.log(best), CLEAR)
    if order is None:
        order = candidates[simplest(np.log(errors[row]), CLEAR)]
    values = hankel_singular_values(fitting[:, : longest + 1], options[row])
    delays = (int(not options[row]),) * fitting.inputs.shape[-1]
    free = (False,) * fitting.outputs.shape[-1]
    return Structure(
        order, options[row], delays, free, candidates, errors[row], values[: 2 * longest]
    )


def excitation(windows: Runs, order: int) -> list[dict[str, float]]:
    """For each input: its range, and the share of its variance that nothing else explains."""
    query = Query.measured(windows[:, : order + 1], order)
    rows, n_u, result = query.regressor_center(order), windows.inputs.shape[-1], []
    past, inputs = np.split(rows, [rows.shape[1] - n_u], axis=1)
    news = inputs - past @ ridge(past, inputs).T if n_u else inputs
    for index, values in enumerate(inputs.T):
        left, others = news[:, index], np.delete(news, index, axis=1)
        if n_u > 1:
            left = left - others @ ridge(others, left[:, None])[0]
        share = left.var() / values.var() if np.ptp(values) else 0.0
        result.append(
            {
                "min": float(windows.inputs[..., index].min()),
                "max": float(windows.inputs[..., index].max()),
                "std": float(values.std()),
                "independent_share": float(share),
            }
        )
    return result


def _error(fitting: Runs, validation: Runs, longest: int, lag: int, feedthrough: bool) -> float:
    """The geometric mean, over outputs and the first and last step, of the relative RMS error."""
    seen, unseen = Query.measured(fitting, longest), Query.measured(validation, longest)
    rows, later = seen.regressor_center(lag), unseen.regressor_center(lag)
    logs = []
    for step in {0, seen.dimensions.horizon - 1}:
        size = seen.dimensions.regressor_size(lag, step, feedthrough)
        targets = fitting.outputs[:, longest + step]
        moved = (later - rows.mean(axis=0))[:, :size] @ ridge(rows[:, :size], targets).T
        error = validation.outputs[:, longest + step] - targets.mean(axis=0) - moved
        floor = rounding_floor(targets)
        rms = np.sqrt(np.square(error).mean(axis=0))
        logs.append(np.log((rms + floor) / (targets.std(axis=0) + floor)))
    return float(np.exp(np.mean(logs)))
