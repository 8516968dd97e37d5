"""When one model is clearly better than a simpler one.

A gain is what the larger model takes off the logarithm of a held-out error, so 0.03 is about 3%.
It must exceed the model's price. A lower price narrows some tubes, and keeps more chance fits.
"""

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Mask

SLIGHT = 0.01  # the price of what only takes time, such as a few more rows of history
CLEAR = 0.03  # of what can also be wrong far from the data, such as nonlinear terms
COSTLY = 0.06  # of a log's network, which leaves only the newest rows to calibrate on


def clearly_better(gains: ArrayLike, price: float) -> Mask:
    """Return whether the mean gain over blocks, less its standard error, exceeds the price.

    `gains` has one row for each held-out block, and is judged column by column. A single number is
    taken as it is.
    """
    by_block = np.atleast_1d(gains)
    blocks = len(by_block)
    standard_error = by_block.std(axis=0, ddof=1) / np.sqrt(blocks) if blocks > 1 else 0.0
    return np.asarray(by_block.mean(axis=0) - standard_error > price)


def rolls_out_better(gains: Array, price: float, *, by_first_step: bool) -> bool:
    """Apply `clearly_better` to rollouts over the blocks of a log, from gains (blocks, steps).

    The newest block must gain too. Only it is predicted from the past alone, as later rows will
    be, so a model that merely follows a drift loses there.

    With `by_first_step`, so must the first step. Under feedback the later inputs have reacted to
    the very errors that are scored, so a model can win the rollouts by learning the controller.
    And a short log holds so few independent rollouts that a model can win them all by chance.
    """
    by_block = gains.mean(axis=1)
    if by_first_step and not clearly_better(gains[:, 0].mean(), CLEAR):
        return False
    return bool(clearly_better(by_block, price) and by_block[-1] > 0)


def simplest(log_errors: ArrayLike, price: float) -> int:
    """Return the index of the first of ever larger models that is within `price` of the best."""
    errors = np.asarray(log_errors)
    return int(np.argmin(clearly_better([errors - errors.min()], price)))
