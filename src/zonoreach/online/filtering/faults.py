"""Telling a failed reading from a plant that has jumped."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.sensors import unwrapped
from zonoreach.online import model
from zonoreach.predictor import Predictor
from zonoreach.sets import Zonotope

# A reading is impossible this far from its prediction. Less catches smaller faults, and also
# delays the answer to smaller true jumps.
_RADII = 15.0  # in radii of the set that was to hold it
_LEAST_JUMP = 0.02  # and as a share of the logged range, for sets of next to no size
# Without a prediction: this far outside the logged range, as a share of it. No guarantee reaches
# further, and less would keep the filter blind for longer on a plant that starts out there.
_OUTSIDE = 0.4
# From here on, even a coarse sensor that repeats itself has failed. Less would keep the filter
# blind for good on a plant that rests out there.
_FAR_OUTSIDE = 1.0
_PATIENCE = 2  # impossible readings in a row that are dropped. A true jump waits for as long


@dataclass(frozen=True, eq=False)
class Screened:
    """One sample after screening. Each array has one entry an output."""

    outputs: Array  # the readings, with each angle in the turn of its prediction
    absent: Mask  # not finite, or listed in data.missing
    impossible: Mask
    jumped: bool  # an impossible reading has persisted, and is believed
    note: str  # which readings were dropped although they are numbers, or ""

    @cached_property
    def missing(self) -> Mask:
        return self.absent | self.impossible


class Screen:
    """Drops readings that are absent, frozen, or too far from their prediction to be true."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._names = predictor.layout.outputs
        self._turns = predictor.turns
        self._failure_codes = np.reshape(model.failure_codes(predictor), (-1, 1))
        self._low, self._high = model.output_range(predictor)
        self._logged_span = np.nan_to_num(self._high - self._low, posinf=0.0)
        self.restart()

    def restart(self) -> None:
        # The latest readings, dropped ones too. An absent one has the value before it.
        rows = max(model.suspect_repeats(self._predictor), 1)
        self._latest = np.full((rows, len(self._names)), np.nan)
        self._far_streak = np.zeros(len(self._names), dtype=int)  # far readings in a row

    def __call__(self, readings: Array, expected: Zonotope | None) -> Screened:
        """Screen one sample. `expected` is the set that was to hold the `readings`, if any."""
        coded = (readings == self._failure_codes).any(axis=0)
        absent = coded | ~np.isfinite(readings)
        outputs = self._unwrapped(readings, expected)
        far = self._far(outputs, expected) & ~absent
        repeated = readings == self._latest[-1]
        self._latest[:-1] = self._latest[1:]
        self._latest[-1] = np.where(absent, self._latest[-1], readings)
        if not (absent | far | repeated).any():  # as nearly always
            self._far_streak[:] = 0
            return Screened(outputs, absent, far, False, "")
        frozen = model.frozen_despite_noise(self._predictor, self._latest)
        # An impossible reading that repeats exactly is no sign of a jump that persists.
        should_move = model.seldom_repeated(self._predictor, readings)
        should_move |= self._outside(readings, _FAR_OUTSIDE)
        stuck = repeated & (frozen | (far & should_move))
        self._far_streak[far & ~stuck] += 1
        self._far_streak[~far & ~absent] = 0
        impossible = stuck | (far & (self._far_streak <= _PATIENCE))

        notes = []
        for index in np.flatnonzero(coded | impossible):
            why = "data.missing lists it"
            if impossible[index] and expected is None:
                why = "it is far outside the logged range"
            elif impossible[index] and expected is not None:
                why = f"{expected.center[index]:.4g} was predicted"
            if stuck[index]:
                why = f"{why}, and the sensor seems frozen" if far[index] else "it seems frozen"
            notes.append(
                f'"{self._names[index]}" read {readings[index]:.6g}, which is taken as a failed '
                f"reading since {why}"
            )
        jumped = bool((far & ~impossible).any())
        return Screened(outputs, absent, impossible, jumped, "; ".join(notes))

    def _unwrapped(self, readings: Array, expected: Zonotope | None) -> Array:
        if self._turns is None or expected is None:
            return readings
        return np.asarray(unwrapped(np.stack([expected.center, readings]), self._turns)[1])

    def _far(self, readings: Array, expected: Zonotope | None) -> Mask:
        if expected is None:
            return self._outside(readings, _OUTSIDE)
        allowed = np.maximum(_RADII * expected.radius, _LEAST_JUMP * self._logged_span)
        return np.asarray(np.abs(readings - expected.center) > allowed)

    def _outside(self, readings: Array, share: float) -> Mask:
        room = share * self._logged_span
        return np.asarray((readings < self._low - room) | (readings > self._high + room))
