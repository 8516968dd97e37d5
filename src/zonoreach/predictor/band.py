"""From the replayed copies of a log's plausible models to the band that holds 1 - δ of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.conformal import JointLevels, Rule
from zonoreach.reach.tube import Sources

_BETWEEN = 0.5  # of how far replayed plans differ: what one that was not replayed may add
# Whole runs are left at their rare errors, so the outline follows this quantile. A higher one would
# suit a signal with spikes better, and rest on fewer of them.
_RARE = 0.995
_PEAKS = 0.8  # the quantile of runs by which signals are compared. A higher one follows chance
_RUNAWAY = 3.0  # times the peak that 1 - δ of the copies keep to. More lets one copy set the shape
_SPAN = 8  # steps over which that quantile is pooled, and then four times as many each time


@dataclass(frozen=True, eq=False)
class Band:
    """Each array but the scores is (steps, signals)."""

    radius: Array  # for each step by itself
    outline: Array  # the shape of the band for whole runs
    scores: Array  # (copies,): the factor on the outline that holds each copy at all steps
    disagreement: Array  # the share of the variance that lies between the models
    cases: Array  # how many independent errors the copies are worth
    tail: float = 0.0  # the mean excess of the errors that pass the outline, in outlines

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, errors: Array, rule: Rule, floor: Array) -> Band:
        """From errors (steps, signals, models, each), as a replay deals its stretches.

        `floor`, (signals,), is too small a size to matter.
        """
        from scipy.special import ndtri, stdtrit

        sizes = np.abs(errors).reshape(*errors.shape[:2], -1)
        tame = _tame(sizes, rule.delta)
        typical = np.where(tame.reshape(errors.shape[2:]), errors, 0.0)
        deviation, disagreement, cases = _variances(typical, floor)
        sizes /= deviation[..., None]

        per_step = replace(rule, mode="pac" if rule.mode == "pac" else "per_step")
        scale = per_step.thresholds(sizes.max(axis=1).T, max(int(cases.min()), 1))
        # A size that few cases have shown takes Student's quantile in place of the normal one.
        level = 1 - rule.delta / 2
        student = stdtrit(np.maximum(cases.min(axis=1, keepdims=True), 1), level) / ndtri(level)
        radius = deviation * np.maximum(scale[:, None], 1e-3) * student

        rare = _rare_size(sizes[..., tame])
        sizes /= rare[..., None]
        excess = sizes[(sizes > 1) & tame] - 1
        tail = float(excess.sum() / max(len(excess), 1))
        scores = (sizes.max(axis=1) / student).max(axis=0)
        return cls(radius, deviation * rare * student, scores, disagreement, cases, tail)

    @property
    def least(self) -> Array:
        """The factor on the outline at which it holds the band of each step, (steps,)."""
        return np.asarray(np.nan_to_num(self.radius / self.outline).max(axis=1))

    def resized(self, factors: Array) -> Band:
        """A factor under one spares the models' share, for the run may be unlike the log's."""
        narrowed = np.sqrt(self.disagreement + (1 - self.disagreement) * np.square(factors))
        factors = np.maximum(factors, narrowed)
        return replace(self, radius=self.radius * factors, outline=self.outline * factors)

    def levels(self, rule: Rule, runs: int) -> JointLevels:
        """Factors on the outline that hold whole runs, of which the log has so many side by side.

        New runs pass the quantile of n overlapping ones more often than δ: by half a run in n + 1,
        and at least once in n + 1. An exponential tail says how much more brings that back to δ.
        """
        count, runs = len(self.scores), min(max(runs, 1), len(self.scores))
        missed = max(rule.delta + 0.5 / (runs + 1), 1 / (runs + 1))
        unseen = self.tail * math.log(missed / rule.delta)
        ladder = np.maximum(np.sort(self.scores), 1e-3) + unseen
        ladder = np.broadcast_to(ladder[:, None], (count, len(self.radius)))
        return JointLevels(rule, ladder, 1, runs)

    @np.errstate(invalid="ignore")
    def sources(self, rule: Rule, threshold: float) -> Sources:
        """Of the width at this factor. With endless runs it would be a plain quantile."""
        plain = min(float(np.quantile(self.scores, 1 - rule.delta)) / threshold, 1.0)
        shares = (self.radius * np.sqrt(1 - self.disagreement)).sum(0) / self.radius.sum(0)
        noise = plain * float(shares.mean())
        return Sources(noise=noise, model=plain - noise, few_runs=1 - plain)

    @classmethod
    @np.errstate(invalid="ignore")
    def around(cls, bands: Sequence[Band]) -> Band:
        """From those of some plans within ranges, with room for the plans between them."""

        def above(values: list[Array]) -> Array:
            largest = np.max(values, axis=0)
            return np.asarray(largest + _BETWEEN * np.nan_to_num(np.ptp(values, axis=0)))

        return cls(
            above([band.radius for band in bands]),
            above([band.outline for band in bands]),
            above([band.scores for band in bands]),  # copy by copy, since their ranks can change
            np.max([band.disagreement for band in bands], axis=0),
            np.min([band.cases for band in bands], axis=0),
            max(band.tail for band in bands),
        )


def _tame(sizes: Array, delta: float) -> Mask:
    """Which copies have not run away. The others count as misses, and do not shape the band."""
    peaks = sizes.max(axis=0)
    usual = np.sort(peaks)[:, int((1 - delta) * peaks.shape[1])]
    return np.asarray(~(peaks > _RUNAWAY * usual[:, None]).any(axis=0))


def _variances(errors: Array, floor: Array) -> tuple[Array, Array, Array]:
    """The errors' root mean square, and the `disagreement` and `cases` of a band."""
    steps, signals, models, each = errors.shape
    noise = errors - (errors @ np.full(each, 1 / each))[..., None]
    errors, noise = (part.reshape(steps, signals, -1) for part in (errors, noise))
    total = mean_product(errors, errors) + np.square(floor)
    within = mean_product(noise, noise) + 1e-12 * total + np.square(floor)
    disagreement = np.maximum(1 - within / total * each / (each - 1), 0)
    # Neighbouring stretches overlap, and an error that remembers far back is shared by many.
    neighbours = mean_product(noise[..., each:], noise[..., :-each]) / within
    alike = np.fmin(np.square(neighbours), 0.9999)  # also where copies overflowed
    return np.sqrt(total), disagreement, models * each * (1 - alike) / (1 + alike)


def _rare_size(sizes: Array) -> Array:
    """From (steps, signals, copies) to what they seldom pass around each step, (steps, signals)."""
    steps, signals = sizes.shape[:2]
    edges, middles, quantiles = [0], [], []
    while edges[-1] < steps:
        edges.append(min(max(4 * edges[-1], _SPAN), steps))
    for start, end in pairwise(edges):
        pooled = sizes[min(start, end // 2) : end].swapaxes(0, 1).reshape(signals, -1)
        rank = int(_RARE * pooled.shape[1])
        quantiles.append(np.partition(pooled, rank, axis=1)[:, rank])
        middles.append((start + end) / 2)
    by_signal = [np.interp(range(steps), middles, own) for own in np.transpose(quantiles)]
    rare = np.maximum(np.transpose(by_signal), 1e-3)
    # A signal with spikes gets more room than that, so that it does not widen the others too.
    peaks = np.sort((sizes / rare[..., None]).max(axis=0))[:, int(_PEAKS * sizes.shape[2])]
    return np.asarray(rare * np.maximum(peaks / peaks.min(initial=np.inf, where=peaks > 0), 1))


def mean_product(first: Array, second: Array) -> Array:
    return np.asarray(np.vecdot(first, second) / first.shape[-1])
