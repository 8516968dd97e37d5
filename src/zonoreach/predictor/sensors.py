"""What a log shows of its sensors: where they end, and how long a reading can stay the same."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from zonoreach.arrays import Array, Indices, Mask
from zonoreach.data.logs import Segment
from zonoreach.data.notes import Notes
from zonoreach.data.runs import Runs
from zonoreach.predictor.domain import Check

_PILE = 0.01  # the share of rows at an extreme that can mark a sensor's end; less may be chance
_LEAST_PILE = 10
_STEEPER = 4  # times the rows of any of the next readings; a coarse sensor has many at each
_NEXT = 3
_DRIVEN = 0.2  # the share of a pile with unusual inputs, from which the plant is not at rest there
_NOISY = 4.0  # the radius of the first set in steps of the sensor, from which repeats are rare
_FREEZES = 3  # of a noisy sensor's longest repeats are taken for faults, and not for its habit
_ONE_TURN = 1.05  # readings that span more were recorded without wrapping


@dataclass(frozen=True, eq=False)
class Sensors:
    """Each array has one entry an output."""

    ends: Array  # (2, n_y): infinite where the sensor is not known to end
    wraps: Array  # the least reading of an angle
    repeats: Indices  # so many equal readings in a row are suspect; 0 if that is not known
    noisy: Mask  # and they prove a fault, since noise alone would move the reading
    resting: Array  # a reading that the log has often held, such as a flow of 0; or NaN
    wrapping: Mask | None = None  # which angles were recorded within one turn, if that is known

    @classmethod
    def unknown(cls, turns: Array) -> Sensors:
        """For data that are no log. An angle is taken to wrap at half a turn."""
        n_y = len(turns)
        endless = np.repeat([[-np.inf], [np.inf]], n_y, axis=1)
        return cls(
            endless, -turns / 2, np.zeros(n_y, int), np.zeros(n_y, bool), np.full(n_y, np.nan)
        )

    @classmethod
    def fit(cls, segments: Sequence[Segment | Runs], turns: Array, radius: Array) -> Sensors:
        """From rows as they were recorded. `radius` is that of a typical set one step ahead."""
        found, wrapping = cls.unknown(turns), np.zeros(len(turns), bool)
        inputs = np.concatenate([segment.inputs for segment in segments])
        for output, turn in enumerate(turns):
            columns = [segment.outputs[:, output] for segment in segments]
            values = np.concatenate(columns)
            levels, counts = np.unique(values, return_counts=True)
            step = max(np.diff(levels).min(initial=np.inf), 1e-6 * np.ptp(levels))
            noisy = found.noisy[output] = radius[output] > _NOISY * step
            if turn:
                found.wraps[output] = -turn / 2 if levels[0] < 0 else 0.0
                wrapping[output] = np.ptp(levels) < _ONE_TURN * turn
            elif len(levels) > 2 * _NEXT:
                # Noise would scatter the readings of a plant at rest, unless it stands at zero.
                if _piled(counts) and (
                    (noisy and levels[0]) or _driven(inputs[values == levels[0]])
                ):
                    found.ends[0, output] = levels[0]
                if _piled(counts[::-1]) and (levels[-1] or _driven(inputs[values == levels[-1]])):
                    found.ends[1, output] = levels[-1]
            within = (levels > found.ends[0, output]) & (levels < found.ends[1, output])
            usual = np.sort(counts[within])[::-1]
            if _piled(usual):
                found.resting[output] = levels[within][counts[within].argmax()]
            special = [*found.ends[:, output], found.resting[output]]
            stretches = (equal_stretches(column, special)[1] for column in columns)
            lengths = np.sort(np.concatenate([[1], *stretches]))
            found.repeats[output] = 2 * lengths[-1 - noisy * _FREEZES :][0] + 2
        return replace(found, wrapping=wrapping)

    def ending_like(self, other: Sensors) -> Sensors:
        """With the nearer of both ends on each side."""
        low, high = np.stack([self.ends, other.ends], axis=1)
        return replace(self, ends=np.stack([low.max(axis=0), high.min(axis=0)]))

    def read(self, outputs: Array, turns: Array) -> Array:
        """Outputs (..., n_y) whose angles go on past a turn, as their sensors give them."""
        if self.wrapping is None:
            return outputs
        turn = np.where(self.wrapping, turns, 1.0)
        return np.where(self.wrapping, (outputs - self.wraps) % turn + self.wraps, outputs)

    def notes(self, names: Sequence[str]) -> Notes:
        notes = Notes()
        for side, output in np.argwhere(np.isfinite(self.ends)):
            notes += Notes.warning(
                f'The output "{names[output]}" piles up at {self.ends[side, output]:g} and never '
                "passes it, like a sensor at the end of its range. The log cannot show how far the "
                "plant goes beyond, so a tube that touches that end is open on that side."
            )
        return notes

    def repeated(self, outputs: Array, output: int) -> Mask:
        """Which histories (..., rows, n_y) end in suspiciously many equal readings, (...)."""
        count = int(self.repeats[output])
        if not count or outputs.shape[-2] < count:
            return np.zeros(outputs.shape[:-2], bool)
        last = outputs[..., -1, output]
        same = (outputs[..., -count:, output] == last[..., None]).all(axis=-1)
        low, high = self.ends[:, output]
        found: Mask = same & (last > low) & (last < high) & (last != self.resting[output])
        return found

    def frozen_despite_noise(self, outputs: Array) -> Mask:
        """Which outputs of one history (rows, n_y) fail the `checks`, (n_y,)."""
        return self.noisy & [self.repeated(outputs, output) for output in range(len(self.noisy))]

    def checks(self, outputs: Array, names: Sequence[str]) -> Iterator[Check]:
        """Whether the noisy sensors of histories (..., rows, n_y) still move."""
        for output in np.flatnonzero(self.noisy & (self.repeats <= outputs.shape[-2])).tolist():
            stuck = self.repeated(outputs, output)

            def cause(output: int, stuck: Mask) -> str:
                return frozen(outputs[stuck][0, :, output], names[output], "its noise")

            yield Check(~stuck, partial(cause, output, stuck))


def frozen(readings: Array, name: str, mover: str) -> str:
    """The objection to a history that ends in equal `readings`."""
    return (
        f'"{name}" has read {readings[-1]:.6g} for the last {equal_rows(readings)} rows, although '
        f"{mover} should have moved it, so its sensor seems frozen"
    )


def equal_rows(readings: Array) -> int:
    """How many of the last readings are equal."""
    return len(readings) - 1 - int(np.flatnonzero(readings != readings[-1]).max(initial=-1))


def _piled(counts: Indices) -> bool:
    """Whether the first reading has far more rows than the next ones."""
    enough = max(_PILE * counts.sum(), _LEAST_PILE, _STEEPER * counts[1 : 1 + _NEXT].max(initial=0))
    return bool(counts[:1].sum() >= enough)


def _driven(inputs: Array) -> bool:
    """Whether the inputs vary. If they do not, a plant at its lowest reading is only at rest."""
    if not inputs.shape[1]:
        return True
    commonest = np.unique(inputs, axis=0, return_counts=True)[1].max()
    return bool(commonest < (1 - _DRIVEN) * len(inputs))


def equal_stretches(readings: Array, ignored: Sequence[float]) -> tuple[Indices, Indices]:
    """The row after each stretch of equal readings, and its length."""
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(readings))
    kept = ~np.isin(readings[starts], ignored)
    return (starts + lengths)[kept], lengths[kept]
