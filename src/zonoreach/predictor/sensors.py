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

# A pile is a reading that the log holds far more often than the readings next to it.
_PILE_SHARE = 0.01  # of the rows, at least; less may be chance
_PILE_ROWS = 10  # at least
_PILE_RATIO = 4  # times the rows of any neighbouring reading; a coarse sensor has many at each
_NEIGHBOURS = 3  # readings that it is compared with
_DRIVEN = 0.2  # the share of a pile with unusual inputs, from which the plant is not at rest there
_NOISY = 4.0  # the radius of the first set in steps of the sensor, from which repeats are rare
_FREEZES = 3  # of a noisy sensor's longest repeats are taken for faults, and not for its habit
_ONE_TURN = 1.05  # readings that span more were recorded without wrapping


@dataclass(frozen=True, eq=False)
class Sensors:
    """What is known of the outputs' sensors. Each array has one entry an output."""

    ends: Array  # (2, n_y): infinite where the sensor is not known to end
    wraps: Array  # the least reading of an angle
    repeats: Indices  # so many equal readings in a row are suspect; 0 if that is not known
    noisy: Mask  # and they prove a fault, since noise alone would move the reading
    resting: Array  # a reading that the log has often held, such as a flow of 0; or NaN
    wrapping: Mask | None = None  # which angles were recorded within one turn, if that is known

    @classmethod
    def unknown(cls, turns: Array) -> Sensors:
        """Return the sensors of data that are no log. An angle is taken to wrap at half a turn."""
        n_y = len(turns)
        return cls(
            ends=np.repeat([[-np.inf], [np.inf]], n_y, axis=1),
            wraps=-turns / 2,
            repeats=np.zeros(n_y, int),
            noisy=np.zeros(n_y, bool),
            resting=np.full(n_y, np.nan),
        )

    @classmethod
    def fit(cls, segments: Sequence[Segment | Runs], turns: Array, radius: Array) -> Sensors:
        """Learn from rows as they were recorded. `radius` is that of a usual set one step ahead."""
        sensors = cls.unknown(turns)
        wrapping = np.zeros(len(turns), bool)
        inputs = np.concatenate([segment.inputs for segment in segments])
        for output, turn in enumerate(turns):
            columns = [segment.outputs[:, output] for segment in segments]
            readings = np.concatenate(columns)
            levels, counts = np.unique(readings, return_counts=True)
            resolution = max(np.diff(levels).min(initial=np.inf), 1e-6 * np.ptp(levels))
            noisy = radius[output] > _NOISY * resolution
            sensors.noisy[output] = noisy

            if turn:
                sensors.wraps[output] = -turn / 2 if levels[0] < 0 else 0.0
                wrapping[output] = np.ptp(levels) < _ONE_TURN * turn
            elif len(levels) > 2 * _NEIGHBOURS:
                # Noise would scatter the readings of a plant at rest, unless it stands at zero.
                lowest, highest = levels[0], levels[-1]
                if _piled(counts) and ((noisy and lowest) or _driven(inputs[readings == lowest])):
                    sensors.ends[0, output] = lowest
                if _piled(counts[::-1]) and (highest or _driven(inputs[readings == highest])):
                    sensors.ends[1, output] = highest

            low, high = sensors.ends[:, output]
            inside = (levels > low) & (levels < high)
            if _piled(np.sort(counts[inside])[::-1]):
                sensors.resting[output] = levels[inside][counts[inside].argmax()]
            ignored = [low, high, sensors.resting[output]]
            longest = _longest_repeat(columns, ignored, faults=_FREEZES if noisy else 0)
            sensors.repeats[output] = 2 * longest + 2
        return replace(sensors, wrapping=wrapping)

    def with_ends_of(self, other: Sensors) -> Sensors:
        """Return these sensors, with each end moved in to that of `other` if that is nearer."""
        low, high = np.stack([self.ends, other.ends], axis=1)
        return replace(self, ends=np.stack([low.max(axis=0), high.min(axis=0)]))

    def read(self, outputs: Array, turns: Array) -> Array:
        """Wrap the angles of outputs (..., n_y) as their sensors would."""
        if self.wrapping is None:
            return outputs
        turn = np.where(self.wrapping, turns, 1.0)
        return np.where(self.wrapping, (outputs - self.wraps) % turn + self.wraps, outputs)

    def notes(self, names: Sequence[str]) -> Notes:
        """Return a warning for each end of a sensor's range."""
        notes = Notes()
        for side, output in np.argwhere(np.isfinite(self.ends)):
            notes += Notes.warning(
                f'The output "{names[output]}" piles up at {self.ends[side, output]:g} and never '
                "passes it, like a sensor at the end of its range. The log cannot show how far the "
                "plant goes beyond, so a tube that touches that end is open on that side."
            )
        return notes

    def repeated(self, outputs: Array, output: int) -> Mask:
        """Mark the histories (..., rows, n_y) that end in suspiciously many equal readings."""
        count = int(self.repeats[output])
        if not count or outputs.shape[-2] < count:
            return np.zeros(outputs.shape[:-2], bool)
        last = outputs[..., -1, output]
        same = (outputs[..., -count:, output] == last[..., None]).all(axis=-1)
        low, high = self.ends[:, output]
        suspect: Mask = same & (last > low) & (last < high) & (last != self.resting[output])
        return suspect

    def frozen_despite_noise(self, outputs: Array) -> Mask:
        """Mark the outputs of one history (rows, n_y) that fail the `checks`, (n_y,)."""
        return self.noisy & [self.repeated(outputs, output) for output in range(len(self.noisy))]

    def checks(self, outputs: Array, names: Sequence[str]) -> Iterator[Check]:
        """Test that the noisy sensors of histories (..., rows, n_y) still move."""

        def cause(output: int, stuck: Mask) -> str:
            return frozen_objection(outputs[stuck][0, :, output], names[output], "its noise")

        for output in np.flatnonzero(self.noisy & (self.repeats <= outputs.shape[-2])).tolist():
            stuck = self.repeated(outputs, output)
            yield Check(~stuck, partial(cause, output, stuck))


def frozen_objection(readings: Array, name: str, mover: str) -> str:
    """Word the objection to a history that ends in equal `readings`."""
    return (
        f'"{name}" has read {readings[-1]:.6g} for the last {trailing_repeats(readings)} rows, '
        f"although {mover} should have moved it, so its sensor seems frozen"
    )


def trailing_repeats(readings: Array) -> int:
    """Count how many of the last readings are equal."""
    last_different = int(np.flatnonzero(readings != readings[-1]).max(initial=-1))
    return len(readings) - 1 - last_different


def _longest_repeat(columns: Sequence[Array], ignored: Sequence[float], faults: int) -> int:
    """Return the length of the longest stretch of equal readings, after the `faults` longest."""
    lengths = [equal_stretches(column, ignored)[1] for column in columns]
    descending = np.sort(np.concatenate([[1], *lengths]))[::-1]
    return int(descending[min(faults, len(descending) - 1)])


def _piled(counts: Indices) -> bool:
    """Return whether the first reading has far more rows than the next ones."""
    neighbours = counts[1 : 1 + _NEIGHBOURS].max(initial=0)
    enough = max(_PILE_SHARE * counts.sum(), _PILE_ROWS, _PILE_RATIO * neighbours)
    return len(counts) > 0 and bool(counts[0] >= enough)


def _driven(inputs: Array) -> bool:
    """Return whether the inputs vary. If they do not, a plant at one reading is only at rest."""
    if not inputs.shape[1]:
        return True
    commonest = np.unique(inputs, axis=0, return_counts=True)[1].max()
    return bool(commonest < (1 - _DRIVEN) * len(inputs))


def equal_stretches(readings: Array, ignored: Sequence[float]) -> tuple[Indices, Indices]:
    """Return the row after each stretch of equal readings, and its length. Skip the `ignored`."""
    starts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(readings))
    kept = ~np.isin(readings[starts], ignored)
    return (starts + lengths)[kept], lengths[kept]
