"""Learning a slant from errors, where held-out errors show that it pays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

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
_KINDS = ((1.0, False), (0.6, False), (1.0, True))  # `strength` and `principal` of `edges`
_PRINCIPAL_PRICE = 0.03  # what principal axes must gain on the others, since their hull is wider
_WORTH = 0.99  # of a box's side, under which a slant is used
_PAYS = 0.9  # and under which the report recommends one


class _Form(NamedTuple):
    """One way to slant."""

    tied: bool  # as in `Slant`
    strength: float
    principal: bool


@dataclass(frozen=True, eq=False)
class SlantFit:
    """A slant, and for each consecutive block of the errors one that has not seen it."""

    gain: float | None = None  # the held-out volume per side, over the box's
    slant: Slant | None = None
    folds: tuple[Slant | None, ...] = (None,)

    def calibration(self, rule: Rule, floor: Array, errors: Array, radii: Array) -> Calibration:
        """Calibrate on the errors that were fitted, each scored by a slant that has not seen it."""
        scores = []
        for fold, block in zip(self.folds, _blocks(len(errors), len(self.folds)), strict=True):
            boxes = Zonotope.box(np.zeros_like(errors[block]), radii[block])
            scores.append(score_of(rule, floor, None, fold)(boxes, errors[block]))
        return Calibration(rule, floor, np.concatenate(scores), slant=self.slant)


@dataclass(frozen=True, eq=False)
class Shaping:
    rule: Rule
    least: Array | None  # as in Calibration
    slanted: bool  # False only measures what a slant would gain

    def fit(self, errors: Array, radii: Array) -> SlantFit:
        """Choose the slant of least held-out volume. A step where the box is smaller keeps it.

        The errors and the radii of their boxes are both (count, steps, n_y), in time order.
        """
        count, steps, n_y = errors.shape
        if n_y == 1 or count < 2 * _BLOCKS or not np.isfinite(errors / radii).all():
            return SlantFit()
        kept = evenly(count, min(MOST_SHAPED, max(_MOST_NUMBERS // (steps * n_y), 50 * n_y)))
        errors, radii = errors[kept], radii[kept]
        blocks = [(kept >= block.start) & (kept < block.stop) for block in _blocks(count, _BLOCKS)]
        box = _box(steps, n_y, tied=False)
        box_sides = self._log_sides([box] * _BLOCKS, blocks, errors, radii)
        allowance = n_y * steps / count  # windows that share a step are one case

        forms = [_Form(tied, *kind) for tied, kind in product((True, False), _KINDS)]
        folds, log_ratios, losses = {}, {}, {}
        for form in forms if self.slanted else forms[:1]:
            folds[form] = [self._slant(form, errors[~b], radii[~b], allowance) for b in blocks]
            log_ratios[form] = self._log_sides(folds[form], blocks, errors, radii) - box_sides
            losses[form] = np.minimum(log_ratios[form], 0).mean()
        best = min(losses, key=lambda form: losses[form] + _PRINCIPAL_PRICE * form.principal)
        gain = float(np.exp(losses[best]))
        if not self.slanted or gain > _WORTH:
            return SlantFit(gain)

        pays = (log_ratios[best] < 0)[:, None]

        def where_it_pays(slant: Slant) -> Slant:
            return Slant(np.where(pays[..., None], slant.edges, box.edges), slant.tied & pays)

        slant = self._slant(best, errors, radii, allowance)
        return SlantFit(gain, where_it_pays(slant), tuple(map(where_it_pays, folds[best])))

    def advice(self, gain: float) -> str:
        """Return what the report says of a gain."""
        if gain > _WORTH:
            stay = ", so the calibrated sets stay boxes" if self.slanted else ""
            return f"On held-out errors slanted sets are no smaller than boxes{stay}."
        text = f"On held-out errors slanted sets have {gain:.2g} of a box's volume per side"
        if self.slanted:
            return f"{text}."
        if gain > _PAYS:
            return f"{text}, so shape=zonotope would gain little."
        return f"{text}, so shape=zonotope would pay, above all for limits on a sum or difference."

    def _slant(self, form: _Form, errors: Array, radii: Array, allowance: float) -> Slant:
        """Fit a slant whose pairs of facets are missed alike, with about δ of the errors outside.

        Few cases make the thinnest side look thinner than it will stay. So each side also allows
        for the share `allowance` of every output's variance, as if the outputs were unrelated.
        """
        box = _box(errors.shape[1], errors.shape[2], tied=form.tied)
        scaled = (errors / box.radii(radii)).swapaxes(0, 1)
        size, correlations = correlation(scaled)
        directions = size[..., None] * edges(correlations, form.strength, form.principal)
        normals = np.linalg.inv(directions)
        along = np.abs(scaled @ normals.mT)
        unrelated = np.square(normals * size[:, None]).sum(axis=-1)[:, None]
        sides = np.maximum(np.quantile(along, 0.95, axis=1, keepdims=True), 0.1)
        sides = np.sqrt(np.square(sides) + 1.96**2 * allowance * unrelated)
        scale = np.quantile((along / sides).max(axis=-1), 1 - self.rule.delta, axis=1)
        return replace(box, edges=directions * sides * np.maximum(scale, 1e-3)[:, None, None])

    def _log_sides(
        self, folds: list[Slant], blocks: list[Mask], errors: Array, radii: Array
    ) -> Array:
        """Return the log volume per side at which folds hold 1 - δ of their blocks, (steps,)."""
        radii = folds[0].radii(radii)
        gauges, logs = [], []
        for fold, block in zip(folds, blocks, strict=True):
            along = (errors[block] / radii[block]).swapaxes(0, 1) @ fold.normals.mT
            gauges.append(np.abs(along).max(axis=-1))
        scale = np.quantile(np.hstack(gauges), 1 - self.rule.delta, axis=1)[:, None] + 1e-12
        for fold, block in zip(folds, blocks, strict=True):
            least = 0.0 if self.least is None else fold.holding(self.least, radii[block])
            sides = np.log(np.maximum(scale, least) * radii[block]).mean(axis=-1)
            logs.append(sides + np.linalg.slogdet(fold.edges)[1] / errors.shape[-1])
        return np.asarray(np.concatenate(logs).mean(axis=0))


def _box(steps: int, n_y: int, *, tied: bool) -> Slant:
    return Slant(np.tile(np.eye(n_y), (steps, 1, 1)), np.full((steps, 1), tied))


def _blocks(count: int, parts: int) -> list[slice]:
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
