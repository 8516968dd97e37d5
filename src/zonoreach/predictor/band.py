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

_BETWEEN_PLANS = 0.5  # of how far replayed plans differ: what one that was not replayed may add
# Whole runs are left at their rare errors, so the outline follows this quantile. A higher one would
# suit a signal with spikes better, and rest on fewer of them.
_RARE_QUANTILE = 0.995
_PEAK_QUANTILE = 0.8  # of the runs' peaks, to compare signals by. A higher one follows chance
_RUNAWAY = 3.0  # times the peak that 1 - δ of the copies keep to. More lets one copy set the shape
_FIRST_POOL = 8  # steps that are pooled for the rare quantile. Each next pool ends 4 times as late


@dataclass(frozen=True, eq=False)
class Band:
    """The half-widths that hold a replay's copies. All arrays but `scores` are (steps, signals)."""

    radius: Array  # holds 1 - δ of the copies at each step by itself
    outline: Array  # the shape of the band for whole runs, which `levels` sizes
    scores: Array  # (copies,): the factor on the outline that holds each copy at all steps
    disagreement: Array  # the share of the variance that lies between the models
    cases: Array  # the effective sample size: how many independent errors the copies are worth
    tail: float = 0.0  # the mean excess of the errors that pass the outline, in outlines

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, errors: Array, rule: Rule, floor: Array) -> Band:
        """Fit the band to errors (steps, signals, models, copies), as `Replay.run` orders them.

        The radius is σ · q · t / z. σ is a signal's root mean square error at that step, and q the
        rule's quantile of the largest |error| / σ over the signals. t / z is Student's quantile
        over the normal one, for a size that few cases have shown. `floor`, (signals,), is added to
        σ in quadrature.
        """
        from scipy.special import ndtri, stdtrit

        sizes = np.abs(errors).reshape(*errors.shape[:2], -1)
        inliers = _inliers(sizes, rule.delta)
        inlier_errors = np.where(inliers.reshape(errors.shape[2:]), errors, 0.0)
        deviation, disagreement, cases = _decompose_variance(inlier_errors, floor)
        sizes /= deviation[..., None]

        per_step = replace(rule, mode="pac" if rule.mode == "pac" else "per_step")
        quantiles = per_step.thresholds(sizes.max(axis=1).T, max(int(cases.min()), 1))
        level = 1 - rule.delta / 2
        degrees_of_freedom = np.maximum(cases.min(axis=1, keepdims=True), 1)
        student_factor = stdtrit(degrees_of_freedom, level) / ndtri(level)
        radius = deviation * np.maximum(quantiles[:, None], 1e-3) * student_factor

        rare_size = _rare_size(sizes[..., inliers])
        outline = deviation * rare_size * student_factor
        sizes /= rare_size[..., None]
        excess = sizes[(sizes > 1) & inliers] - 1
        tail = float(excess.sum() / max(len(excess), 1))
        scores = (sizes.max(axis=1) / student_factor).max(axis=0)
        return cls(radius, outline, scores, disagreement, cases, tail)

    @property
    def least_factors(self) -> Array:
        """The factor on the outline at which it holds the band of each step, (steps,)."""
        return np.asarray(np.nan_to_num(self.radius / self.outline).max(axis=1))

    def resized(self, factors: Array) -> Band:
        """Scale the band. A factor under 1 narrows only the noise's share of the variance.

        The models' share stays, for the run may be unlike the log's.
        """
        narrowed = np.sqrt(self.disagreement + (1 - self.disagreement) * np.square(factors))
        factors = np.maximum(factors, narrowed)
        return replace(self, radius=self.radius * factors, outline=self.outline * factors)

    def levels(self, rule: Rule, runs: int) -> JointLevels:
        """Return the factors on the outline that hold whole runs. The log has `runs` disjoint ones.

        New runs pass the quantile of n overlapping ones more often than δ: by half a run in n + 1,
        and at least once in n + 1. An exponential tail says how much more brings that back to δ:
        tail · log(miss rate / δ).
        """
        copies = len(self.scores)
        runs = min(max(runs, 1), copies)
        miss_rate = max(rule.delta + 0.5 / (runs + 1), 1 / (runs + 1))
        extension = self.tail * math.log(miss_rate / rule.delta)
        ladder = np.maximum(np.sort(self.scores), 1e-3) + extension
        ladder = np.broadcast_to(ladder[:, None], (copies, len(self.radius)))
        return JointLevels(rule, ladder, 1, runs)

    @np.errstate(invalid="ignore")
    def sources(self, rule: Rule, threshold: float) -> Sources:
        """Split the width at the factor `threshold` into noise, model error and too few runs."""
        # With endless runs the threshold would be the plain quantile of the scores.
        endless = min(float(np.quantile(self.scores, 1 - rule.delta)) / threshold, 1.0)
        noise_shares = (self.radius * np.sqrt(1 - self.disagreement)).sum(0) / self.radius.sum(0)
        noise = endless * float(noise_shares.mean())
        return Sources(noise=noise, model=endless - noise, few_runs=1 - endless)

    @classmethod
    @np.errstate(invalid="ignore")
    def around(cls, bands: Sequence[Band]) -> Band:
        """Cover the bands of several plans within ranges, with room for the plans between them."""

        def above(values: list[Array]) -> Array:
            largest = np.max(values, axis=0)
            return np.asarray(largest + _BETWEEN_PLANS * np.nan_to_num(np.ptp(values, axis=0)))

        return cls(
            above([band.radius for band in bands]),
            above([band.outline for band in bands]),
            above([band.scores for band in bands]),  # copy by copy, since their ranks can change
            np.max([band.disagreement for band in bands], axis=0),
            np.min([band.cases for band in bands], axis=0),
            max(band.tail for band in bands),
        )


def _inliers(sizes: Array, delta: float) -> Mask:
    """Mark the copies that have not run away. The others count as misses, and shape no band."""
    peaks = sizes.max(axis=0)
    usual_peak = np.sort(peaks)[:, int((1 - delta) * peaks.shape[1])]
    return np.asarray(~(peaks > _RUNAWAY * usual_peak[:, None]).any(axis=0))


def _decompose_variance(errors: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Return the root mean square error, and a band's `disagreement` and `cases`.

    This is a one-way analysis of variance, with the models as groups.
    """
    steps, signals, models, per_model = errors.shape
    model_means = errors @ np.full(per_model, 1 / per_model)
    noise = (errors - model_means[..., None]).reshape(steps, signals, -1)
    errors = errors.reshape(steps, signals, -1)
    total = mean_product(errors, errors) + np.square(floor)
    within = mean_product(noise, noise) + 1e-12 * total + np.square(floor)
    disagreement = np.maximum(1 - within / total * per_model / (per_model - 1), 0)

    # Neighbouring stretches overlap, and an error that remembers far back is shared by many. If
    # they correlate by r, n squared errors are worth n (1 - r²) / (1 + r²) independent ones.
    correlation = mean_product(noise[..., per_model:], noise[..., :-per_model]) / within
    squared = np.fmin(np.square(correlation), 0.9999)  # also where copies overflowed
    cases = models * per_model * (1 - squared) / (1 + squared)
    return np.sqrt(total), disagreement, cases


def _rare_size(sizes: Array) -> Array:
    """Return what sizes (steps, signals, copies) seldom pass near each step, (steps, signals)."""
    steps, signals, copies = sizes.shape
    edges = [0]
    while edges[-1] < steps:
        edges.append(min(max(4 * edges[-1], _FIRST_POOL), steps))
    middles, quantiles = [], []
    for start, end in pairwise(edges):
        pooled = sizes[min(start, end // 2) : end].swapaxes(0, 1).reshape(signals, -1)
        rank = int(_RARE_QUANTILE * pooled.shape[1])
        quantiles.append(np.partition(pooled, rank, axis=1)[:, rank])
        middles.append((start + end) / 2)
    by_signal = [np.interp(range(steps), middles, values) for values in np.transpose(quantiles)]
    rare = np.maximum(np.transpose(by_signal), 1e-3)

    # A signal with spikes gets more room than that, so that it does not widen the others too.
    run_peaks = (sizes / rare[..., None]).max(axis=0)
    peaks = np.sort(run_peaks)[:, int(_PEAK_QUANTILE * copies)]
    least_peak = peaks.min(initial=np.inf, where=peaks > 0)
    return np.asarray(rare * np.maximum(peaks / least_peak, 1))


def mean_product(first: Array, second: Array) -> Array:
    """Return the mean of first · second over the last axis."""
    return np.asarray(np.vecdot(first, second) / first.shape[-1])
