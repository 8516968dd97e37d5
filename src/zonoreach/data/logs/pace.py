"""Whether rows come as often as those of training, whatever their clock's name and unit.

`clock.jumps` judges each step, and must forgive much. Here the steps are added up: jitter and
rounding cancel, and a wrong sampling period does not.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs.clock import OFF, grain_of
from zonoreach.data.logs.names import quoted
from zonoreach.data.logs.records import Layout
from zonoreach.data.logs.roles import SECONDS, is_clock_name, stated_unit
from zonoreach.data.logs.table import Block
from zonoreach.errors import InputError

# Share by which the mean period may be off. Less would refuse loggers that run in a sleeping
# loop; more would let the plant move further in a step than the tubes allow for.
TOLERANCE = 0.05
# Steps that are judged together. More see through more jitter, and notice a change later.
_LEAST_STEPS, _MOST_STEPS = 48, 2000
_JITTER = 3  # times the median change from one step to the next, which few stamps are off by


@dataclass(frozen=True)
class Pace:
    """The training log's period, against the clock of later rows."""

    layout: Layout
    foreign: bool = False  # the clock is not the training log's, so it may have another unit
    unit: float | None = None  # its unit in seconds, if that is known

    @property
    def period(self) -> float | None:
        """The period to keep, if there is one that this clock can be compared with."""
        layout = self.layout
        counter = layout.period == 1 and not (layout.time_unit or is_clock_name(layout.time or ""))
        return None if self.foreign and counter else layout.period

    @property
    def steps(self) -> int:
        """How many steps to judge together: more for a clock that is coarse or unsteady."""
        enough = self._slack / (TOLERANCE * self.period) if self.period else 0
        return int(min(max(enough, _LEAST_STEPS), _MOST_STEPS))

    @property
    def _slack(self) -> float:
        """How far the training clock could misstate a span of time."""
        layout = self.layout
        scatter = OFF * (layout.period or 0) if layout.scatter is None else layout.scatter
        return max(scatter, layout.jitter or 0, layout.tick or 0)

    def factor(self, step: float) -> float:
        """Return the factor from this clock's unit to the training clock's, given its usual `step`.

        Where a unit is not stated, the one that fits best is taken.
        """
        if not (self.foreign and self.period and step > 0):
            return 1.0
        later, trained = self.unit, self.layout.time_unit or stated_unit(self.layout.time or "")
        if later and trained:
            return later / trained
        if later or trained:
            factors = [(later or unit) / (trained or unit) for unit in SECONDS]
        else:  # one of the two is taken to count seconds
            factors = [*SECONDS, *(1 / unit for unit in SECONDS)]
        wanted = self.period / step
        return min(factors, key=lambda factor: abs(math.log(factor / wanted)))

    def is_off(self, times: Array, jitter: float = 0) -> bool:
        """Return whether the `times` of consecutive rows have another mean period than training."""
        count = len(times) - 1
        if not self.period or count < 1 or not times[-1] > times[0]:
            return False
        factor = self.factor((times[-1] - times[0]) / count)
        times = times * factor
        steps = np.diff(times)
        slack = self._slack + max(float(np.ptp(steps)), jitter * factor)
        slack += grain_of(times[1:], steps, self.layout).max()
        expected = count * self.period
        return bool(abs(times[-1] - times[0] - expected) > TOLERANCE * expected + slack)

    def complaint(self, times: Array) -> str:
        """Say what is wrong with `times` that are off, and name the way out."""
        mean = (times[-1] - times[0]) / (len(times) - 1)
        layout = self.layout
        text = (
            f"the rows come every {mean:.4g} on average, but the predictor's sampling period is "
            f"{layout.period:g} in {quoted(layout.time)}. Give rows at that period, or train at "
            "this one."
        )
        if self.foreign and self.unit is None:
            text += ' If only the unit differs, state it in the name, as in "time (ms)".'
        return text

    def check_latest(self, times: Array, rows: int, place: str) -> None:
        """Refuse consecutive `times` unless the last `rows` of them keep the period.

        Earlier rows count too, since a few cannot tell a wrong period from jitter.
        """
        used = times[-rows:]
        recent = times[-max(rows, self.steps + 1) :]
        if not self.period:
            return
        steps = np.diff(used)
        if len(steps) > 1:
            steps = steps * self.factor(steps.mean())
            if (np.abs(steps / self.period - 1) <= TOLERANCE).all():
                return
        if self.is_off(recent):
            raise InputError(f"{place}: {self.complaint(recent)}")
        # A change just now is lost among the earlier rows, which only show the usual jitter.
        jitter = _JITTER * np.median(np.abs(np.diff(recent, 2))) if len(recent) > 2 else 0
        if self.is_off(used, jitter):
            raise InputError(f"{place}: {self.complaint(used)}")

    def stretches_off(self, block: Block) -> list[slice]:
        """Return the stretches of consecutive rows that do not keep the period."""
        if not self.period:
            return []
        suspects = []
        same_unit = self.factor(self.period) == 1
        for start, end in pairwise([*block.stretch_starts(), len(block.times)]):
            parts = max(1, (end - start) // self.steps)
            edges = np.linspace(start, end - 1, parts + 1).astype(int)
            # Most stretches plainly keep the period, and a long log has many.
            spans = np.diff(block.times[edges])
            expected = np.diff(edges) * self.period
            plain = same_unit & (np.abs(spans - expected) <= TOLERANCE * expected)
            suspects += [slice(edges[i], edges[i + 1] + 1) for i in np.flatnonzero(~plain)]
        return [rows for rows in suspects if self.is_off(block.times[rows])]

    def kept(self, block: Block, place: str) -> Block:
        """Interrupt `block` where it leaves the period, or refuse it if most of it does.

        `place` is what stands before the number of a line, such as `rig.csv, line`.
        """
        stretches = self.stretches_off(block)
        off: Mask = np.zeros(len(block.times), dtype=bool)
        for rows in stretches:
            off[rows.start + 1 : rows.stop] = True
        if 2 * off.sum() > len(off):
            longest = max(stretches, key=lambda rows: rows.stop - rows.start)
            complaint = self.complaint(block.times[longest])
            raise InputError(f"{place} {block.lines[longest.start]}: {complaint}")
        return replace(block, interrupted=block.interrupted | off)


class StreamPace:
    """The check of `Pace` for rows that arrive one at a time."""

    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self._times = deque[float](maxlen=pace.steps + 1)

    def breaks(self, time: float, *, interrupted: bool) -> bool:
        """Return whether the row at `time` cannot be taken to follow the one before it."""
        if not self._pace.period:
            return interrupted
        interrupted = interrupted or self._is_gap(time)
        if interrupted:
            self._times.clear()
        if not math.isnan(time):
            self._times.append(time)
        return interrupted or self._pace.is_off(np.array(self._times))

    def _is_gap(self, time: float) -> bool:
        """Detect a gap on a foreign clock, whose unit shows only as rows come."""
        if not self._pace.foreign or len(self._times) < 2:
            return False
        longest = np.diff(np.array(self._times)).max()
        return bool(0 < (1 + OFF) * longest < time - self._times[-1])
