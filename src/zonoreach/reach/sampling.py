"""Which one-step samples Algorithm 1 is fitted to, where there are more than it can use."""

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data import Runs
from zonoreach.data.query import Query
from zonoreach.reach.span import Span

_CANDIDATES = 30_000  # searched for unusual ones: more find rarer moves, and take longer


def one_step_windows(windows: Runs, order: int, most: int) -> Runs:
    """At most `most` distinct stretches of order + 1 rows from the windows.

    A tenth are those with the most unusual regressors. An even choice alone could miss the few
    rows at which an input moves, and lose the rank.
    """
    places = windows.rows - order
    stretches = windows[evenly(len(windows), max(_CANDIDATES, most) // places + 1)].windows(
        order + 1
    )
    rows = Query.measured(stretches, order).regressor_center(order)
    whole = np.column_stack([rows, stretches.outputs[:, -1]])
    distinct = np.sort(np.unique(whole, axis=0, return_index=True)[1])
    if len(distinct) <= most:
        return stretches[distinct]
    leverage = np.square(Span.fit(rows[distinct]).coordinates(rows[distinct])).sum(axis=1)
    unusual = np.argsort(-leverage, kind="stable")[: most // 10]
    others = np.delete(distinct, unusual)
    return stretches[np.append(distinct[unusual], others[evenly(len(others), most - len(unusual))])]
