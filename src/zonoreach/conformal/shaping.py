"""Learning a slant from errors, where held-out errors show that it pays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from zonoreach.arrays import Array, Mask, evenly
from zonoreach.conformal.calibration import Calibration, score_of
from zonoreach.conformal.quantiles import Rule
from zonoreach.conformal.slant import Slant
from zonoreach.sets import Zonotope
from zonoreach.sets.directions import correlation, edges

MOST_SHAPED = 4000  # errors that a slant is learnt from
_MOST_NUMBERS = 400_000
_BLOCKS = 5
_KINDS = ((1.0, False), (0.6, False), (1.0, True))  # the arguments of `edges`
_FOR_THE_HULL = 0.03  # what principal axes must gain on the others
_WORTH = 0.99  # of a box's side, under which a slant is used
_PAYS = 0.9  # and under which the report recommends one


@dataclass(frozen=True, eq=False)
class SlantFit:
    """A slant, and for each consecutive block of the errors one that has not seen it."""

    gain: float | None = None  # the held-out volume per side, over the box's
    slant: Slant | None = None
    folds: tuple[Slant | None, ...] = (None,)

    def calibration(self, rule: Rule, floor: Array, errors: Array, radii: Array) -> Calibration:
        """On the very errors that were fitted. No score comes from a slant that has seen it."""
        scores = []
        for fold, own in zip(self.folds, _blocks(len(errors), len(self.folds)), strict=True):
            boxes = Zonotope.box(np.zeros_like(errors[own]), radii[own])
            scores.append(score_of(rule, floor, None, fold)(boxes, errors[own]))
        return Calibration(rule, floor, np.concatenate(scores), slant=self.slant)


@dataclass(frozen=True, eq=False)
class Shaping:
    rule: Rule
    least: Array | None  # as in Calibration
    slanted: bool  # False only measures what a slant would gain

    def fit(self, errors: Array, radii: Array) -> SlantFit:
        """From errors and the radii of their boxes, both (count, steps, n_y), in time order."""
        count, steps, n_y = errors.shape
        if n_y == 1 or count < 2 * _BLOCKS or not np.isfinite(errors / radii).all():
            return SlantFit()
        kept = evenly(count, min(MOST_SHAPED, max(_MOST_NUMBERS // (steps * n_y), 50 * n_y)))
        errors, radii = errors[kept], radii[kept]
        blocks = [(kept >= own.start) & (kept < own.stop) for own in _blocks(count, _BLOCKS)]
        box = Slant(np.tile(np.eye(n_y), (steps, 1, 1)), np.zeros((steps, 1), dtype=bool))
        boxed = self._log_sides([box] * _BLOCKS, blocks, errors, radii)
        options, allowance = [], n_y * steps / count  # windows that share a step are one case
        for tied, kind in product((True, False), _KINDS) if self.slanted else [(True, _KINDS[0])]:
            form = replace(box, tied=box.tied | tied)
            folds = [
                self._slant(form, kind, errors[~own], radii[~own], allowance) for own in blocks
            ]
            ratios = self._log_sides(folds, blocks, errors, radii) - boxed
            loss = np.minimum(ratios, 0).mean()
            options.append((loss + _FOR_THE_HULL * kind[1], loss, ratios < 0, form, kind, folds))
        _, loss, pays, form, kind, folds = min(options, key=lambda option: option[0])
        gain = float(np.exp(loss))
        if not self.slanted or gain > _WORTH:
            return SlantFit(gain)
        slant, *folds = (
            Slant(np.where(pays[:, None, None], own.edges, box.edges), own.tied & pays[:, None])
            for own in (self._slant(form, kind, errors, radii, allowance), *folds)
        )
        return SlantFit(gain, slant, tuple(folds))

    def advice(self, gain: float) -> str:
        """What the report says of a gain."""
        if gain > _WORTH:
            stay = ", so the calibrated sets stay boxes" if self.slanted else ""
            return f"On held-out errors slanted sets are no smaller than boxes{stay}."
        found = f"On held-out errors slanted sets have {gain:.2g} of a box's volume per side"
        if self.slanted:
            return f"{found}."
        if gain > _PAYS:
            return f"{found}, so shape=zonotope would gain little."
        return f"{found}, so shape=zonotope would pay, above all for limits on a sum or difference."

    def _slant(
        self, form: Slant, kind: tuple[float, bool], errors: Array, radii: Array, allowance: float
    ) -> Slant:
        """Each pair of facets is missed alike, and about δ of the errors lie outside.

        Few cases make the thinnest side look thinner than it will stay. So each side also allows
        for the share `allowance` of every output's variance, as if the outputs were unrelated.
        """
        scaled = (errors / form.radii(radii)).swapaxes(0, 1)
        size, related = correlation(scaled)
        found = size[..., None] * edges(related, *kind)
        normals = np.linalg.inv(found)
        along = np.abs(scaled @ normals.mT)
        unrelated = np.square(normals * size[:, None]).sum(axis=-1)[:, None]
        sides = np.maximum(np.quantile(along, 0.95, axis=1, keepdims=True), 0.1)
        sides = np.sqrt(np.square(sides) + 1.96**2 * allowance * unrelated)
        scale = np.quantile((along / sides).max(axis=-1), 1 - self.rule.delta, axis=1)
        return replace(form, edges=found * sides * np.maximum(scale, 1e-3)[:, None, None])

    def _log_sides(
        self, folds: list[Slant], blocks: list[Mask], errors: Array, radii: Array
    ) -> Array:
        """The log volume per side at which the folds hold 1 - δ of their blocks, (steps,)."""
        radii, gauges, logs = folds[0].radii(radii), [], []
        for fold, own in zip(folds, blocks, strict=True):
            along = (errors[own] / radii[own]).swapaxes(0, 1) @ fold.normals.mT
            gauges.append(np.abs(along).max(axis=-1))
        scale = np.quantile(np.hstack(gauges), 1 - self.rule.delta, axis=1)[:, None] + 1e-12
        for fold, own in zip(folds, blocks, strict=True):
            least = 0.0 if self.least is None else fold.holding(self.least, radii[own])
            sides = np.log(np.maximum(scale, least) * radii[own]).mean(axis=-1)
            logs.append(sides + np.linalg.slogdet(fold.edges)[1] / errors.shape[-1])
        return np.asarray(np.concatenate(logs).mean(axis=0))


def _blocks(count: int, parts: int) -> list[slice]:
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
