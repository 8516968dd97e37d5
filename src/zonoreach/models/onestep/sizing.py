"""A log's own long runs have the last word on the size of a replay.

The logged inputs of many stretches are replayed as plans. The errors of those copies are then set
beside the errors that the model really made there, on rows that it was not fitted to.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.onestep.series import Series

HeldOutErrors = Callable[[Indices, int], Array]  # of the runs at some starts, over so many steps
_STEPS = 128  # at most; later steps keep the last factor. More are surer of those, and slower
_EACH = 3  # runs for each model. More make the factors steadier, and take longer
_SPANS = (0, 1 / 16, 1 / 4, 1)  # of the steps, each with one factor. More follow chance
_LEVEL = 0.95  # at which errors are compared. A higher one would rest on a single upset
# If the copies err so many times as much as the model did, some plausible models are not. Less
# would narrow the set for chance, and more would leave runaway models in it.
_IMPLAUSIBLE = 2.0
_HALVINGS = 3  # of their spread, at most. More would hide what a short log leaves open


def sized(
    replay: Replay, series: Series, rows: Indices, held_out: HeldOutErrors, *, like_plans: bool
) -> Replay:
    """With the factors that make it hold the runs among `rows` as it holds its own copies.

    Runs under a controller, a timetable or play are not `like_plans`, and can only widen it.
    """
    steps, models = min(_STEPS, max(replay.longest // 2, 1)), replay.models
    starts = rows[series.after[rows] >= steps]
    starts = starts[np.arange(models.count * _EACH) * len(starts) // (models.count * _EACH)]
    real = _sizes(held_out(starts, steps))
    # Each copy gets the plan of one stretch, and the residuals of another.
    windows = series.windows(starts, replay.order, steps)
    history, plans = windows[:, : replay.order], windows[:, replay.order :, series.n_y :]
    centers = roll_out(replay.dynamics, history, plans)

    def factors(replay: Replay) -> Array:
        units, n_y = replay.units, series.n_y
        inputs, disturbances = units.inputs(plans), replay.disturbances(steps, _EACH)
        copies = replay.run(
            units.mean + units.spread * history, lambda step, _: inputs[:, step], disturbances
        )
        outputs = copies[:, :n_y].reshape(steps, n_y, -1).transpose(2, 0, 1)
        return np.asarray(
            real / _sizes((outputs - units.mean[:n_y]) / units.output_spread - centers)
        )

    ratios = factors(replay)
    for _ in range(_HALVINGS if like_plans else 0):
        if ratios[-1].min() * _IMPLAUSIBLE < 1 and isinstance(replay.models, Plausible):
            replay = replace(replay, models=replay.models.narrowed())
            ratios = factors(replay)
    middles = steps * (np.array(_SPANS[1:]) + _SPANS[:-1]) / 2
    by_step = np.column_stack([np.interp(range(steps), middles, own) for own in ratios.T])
    return replace(replay, factors=by_step if like_plans else np.maximum(by_step, 1))


def _sizes(errors: Array) -> Array:
    """From errors (runs, steps, n_y) to their quantile in each span of the steps, (spans, n_y)."""
    steps, sizes = errors.shape[1], np.nan_to_num(np.abs(errors), nan=1e30).clip(1e-9, 1e30)
    spans = (slice(int(start * steps), int(end * steps) + 1) for start, end in pairwise(_SPANS))
    return np.array([np.quantile(sizes[:, span], _LEVEL, axis=(0, 1)) for span in spans])
