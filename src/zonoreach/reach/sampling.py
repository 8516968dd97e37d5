"""Which one-step samples Algorithm 1 is fitted to, where there are more than it can use."""

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.reach.span import Span

_MOST_STRETCHES, _MOST_NUMBERS = 30_000, 2_000_000  # more show rarer moves, and take longer


def sample_stretches(windows: Runs, rows: int, least: int) -> Runs:
    """Cut stretches of `rows` rows from evenly spread windows: as many as is quick, or `least`."""
    numbers = rows * (windows.inputs.shape[-1] + windows.outputs.shape[-1])
    wanted = max(min(_MOST_STRETCHES, _MOST_NUMBERS // numbers), least)
    per_window = windows.rows - rows + 1
    return windows[evenly(len(windows), wanted // per_window + 1)].windows(rows)


def one_step_windows(windows: Runs, order: int, most: int) -> Runs:
    """Choose at most `most` distinct stretches of order + 1 rows from the windows.

    A tenth are those of the highest leverage. An even choice alone could miss the few
    rows at which an input moves, and lose the rank.
    """
    stretches = sample_stretches(windows, order + 1, most)
    rows = Query.measured(stretches, order).regressor_center(order)
    samples = np.column_stack([rows, stretches.outputs[:, -1]])
    # Equal rows have equal sums, and sorting those is far quicker than sorting the rows.
    extent = np.ptp(samples, axis=0) + 1e-300
    weights = np.random.default_rng(0).normal(size=samples.shape[1]) / extent
    sums = ((samples - samples[0]) * weights).sum(axis=1)
    distinct = np.sort(np.unique(sums, return_index=True)[1])
    if len(distinct) <= most:
        return stretches[distinct]
    leverage = np.square(Span.fit(rows[distinct]).coordinates(rows[distinct])).sum(axis=1)
    unusual = np.argsort(-leverage, kind="stable")[: most // 10]
    others = np.delete(distinct, unusual)
    return stretches[np.append(distinct[unusual], others[evenly(len(others), most - len(unusual))])]
