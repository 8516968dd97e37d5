"""From replayed copies of a model to the band that holds 1 - δ of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal import JointLevels, Rule

_FEW = 3.0  # n independent errors widen a band by this over n, about as Student's t would
_BETWEEN = 0.5  # of how far replayed plans differ: what one that was not replayed may add
_UNSURE = 2.0  # what the variance between the variants counts for again: only five folds show it


@dataclass(frozen=True, eq=False)
class Band:
    """Each array but the scores is (steps, signals)."""

    radius: Array  # for each step by itself
    scores: Array  # (copies,): the factor on it that holds each copy at all steps
    disagreement: Array  # the share of the variance that is due to the model's own uncertainty
    cases: Array  # how many independent errors the copies are worth

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, errors: Array, rule: Rule, rows: int, floor: Array) -> Band:
        """From errors (steps, signals, variants, each), as a replay deals its stretches.

        `rows` residuals were replayed. `floor`, (signals,), is too small a size to matter.
        """
        steps, signals, variants, each = errors.shape
        copies, means = variants * each, errors @ np.full(each, 1 / each)
        errors = errors.reshape(steps, signals, copies)
        square, shift = _mean_product(errors, errors), _mean_product(means, means)
        within = np.maximum(square - shift, 1e-12 * shift) + np.square(floor)
        between = np.maximum(means.var(axis=-1) - within / (each - 1), 0)
        disagreement = between / (between + within)
        # Neighbouring stretches overlap, and an error that remembers far back is shared by many.
        neighbours = _mean_product(errors[..., each:], errors[..., :-each])
        neighbours -= _mean_product(means[..., 1:], means[..., :-1])
        alike = np.fmin(np.square(neighbours / within), 0.9999)  # also where copies overflowed
        cases = copies * (1 - alike) / (1 + alike)

        size = np.sqrt(within + shift)
        scaled = reduce(
            np.maximum, (np.abs(errors[:, k]) / size[:, k, None] for k in range(signals))
        )
        per_step = replace(rule, mode="pac" if rule.mode == "pac" else "per_step")
        scale = np.maximum(per_step.thresholds(scaled.T, max(int(cases.min()), 1)), 1e-3)[:, None]
        radius = size * scale * (1 + _FEW / cases) * np.sqrt(1 + _UNSURE * disagreement)
        # A run may leave the joint band once in steps / δ rows. Unless the log holds that twice, it
        # has not shown the extremes, which in an exponential tail grow with the logarithm.
        unseen = max(math.log(steps / rule.delta) / math.log(max(rows / 2, 2)), 1.0)
        return cls(radius, unseen * (scaled / scale).max(axis=0), disagreement, cases)

    def levels(self, rule: Rule, cases: int) -> JointLevels:
        """Factors on the radius that hold whole runs, of which the log has so many `cases`."""
        ladder = np.maximum(np.sort(self.scores), 1e-3)[:, None]
        ladder = np.broadcast_to(ladder, (len(ladder), len(self.radius)))
        return JointLevels(rule, ladder, 1, min(max(cases, 1), len(ladder)))

    @classmethod
    @np.errstate(invalid="ignore")
    def around(cls, bands: Sequence[Band]) -> Band:
        """From those of some plans within ranges, with room for the plans between them."""

        def above(values: list[Array]) -> Array:
            largest = np.max(values, axis=0)
            return np.asarray(largest + _BETWEEN * np.nan_to_num(np.ptp(values, axis=0)))

        return cls(
            above([band.radius for band in bands]),
            above([band.scores for band in bands]),  # copy by copy, since their ranks can change
            np.max([band.disagreement for band in bands], axis=0),
            np.min([band.cases for band in bands], axis=0),
        )


def _mean_product(first: Array, second: Array) -> Array:
    return np.asarray(np.vecdot(first, second) / first.shape[-1])
