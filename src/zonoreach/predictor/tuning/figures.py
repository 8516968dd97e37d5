"""The classic figures of a loop, each with its range over the plausible models."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.predictor.controllers import PID, OnOff
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.tuning.margins import Margins, hold_ends, setpoints

_SETTLED = 0.05  # of the setpoint's step


@dataclass(frozen=True)
class Figure:
    """One figure of a loop over the plausible models. It is an estimate without a guarantee.

    Attributes
    ----------
    name : str
        Such as "overshoot" or "phase margin".
    signal : str
        The output or input that it is about.
    unit : str
    median, least, most : float
        Over the models. A value is infinite where a model never gets there.
    """

    name: str
    signal: str
    unit: str
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, name: str, signal: str, unit: str, values: Array) -> Figure:
        """Summarise the models' values. NaN counts as infinite."""
        ordered = np.sort(np.where(np.isnan(values), np.inf, values), axis=None).tolist()
        return cls(name, signal, unit, ordered[len(ordered) // 2], ordered[0], ordered[-1])


@np.errstate(over="ignore", invalid="ignore")
def figures(loop: Loop) -> list[Figure]:
    """Return the loop's figures: none if it is unstable, or there are no plausible models."""
    if loop.tube.behaviour == "unstable" or not isinstance(loop.replayer.replay.models, Plausible):
        return []
    return [*_of_outputs(loop), *_of_inputs(loop)]


def _of_outputs(loop: Loop) -> Iterator[Figure]:
    """Yield the response to the largest setpoint step without noise, and the error with noise."""
    replayer, wiring = loop.replayer, loop.wiring
    no_noise = np.zeros((replayer.steps, loop.n_y, replayer.replay.models.count, 1))
    rows = replayer.replay.run(replayer.history, wiring.start(), no_noise)[..., 0]
    ends = hold_ends(wiring, forecast=False)
    for controller, _ in wiring.controllers:
        if not isinstance(controller, PID | OnOff):
            continue
        output = int(controller.output or 0)
        if loop.readings.turns[output]:
            continue  # the replay goes on counting turns, and a setpoint does not
        name = loop.readings.names[output]
        setpoint = setpoints(controller, replayer.steps)
        jumps = np.diff(setpoint, prepend=replayer.history[-1, output])
        first = int(np.abs(jumps).argmax())
        if abs(jumps[first]) > 2 * loop.tube.sets.radius[0, output]:  # a step, and not just noise
            hold = slice(first, ends[ends >= first][0] + 1)
            errors = (rows[hold, output] - setpoint[first]) / jumps[first]
            outside = ~(np.abs(errors) <= _SETTLED)
            last_outside = (outside * np.arange(1, len(errors) + 1)[:, None]).max(axis=0)
            settling_time = np.where(outside[-1], np.inf, last_outside)
            yield Figure.of("overshoot", name, "%", 100 * errors.max(axis=0, initial=0))
            yield Figure.of("settling time", name, "steps", settling_time)
        misses = np.abs(loop.simulations[0].copies[:, output] - setpoint[:, None, None])
        yield Figure.of("integrated error", name, "× steps", misses.sum(axis=0).mean(axis=-1))


def _of_inputs(loop: Loop) -> Iterator[Figure]:
    margins = Margins.of(loop)
    for index, place in enumerate(loop.wiring.driven):
        name = loop.wiring.names[place]
        channel = loop.n_y + place
        last = loop.replayer.history[-1, channel]
        moves = np.diff(loop.simulations[0].copies[:, channel], axis=0, prepend=last)
        yield Figure.of("travel", name, "", np.abs(moves).sum(axis=0).mean(axis=-1))
        if margins is not None:
            yield Figure.of("gain margin", name, "", margins.gain_margin[:, index])
            yield Figure.of("phase margin", name, "°", margins.phase_margin[:, index])
            yield Figure.of("peak sensitivity", name, "", margins.peak_sensitivity[:, index])
