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
    """An estimate without a guarantee. It is infinite where a model never gets there."""

    name: str
    signal: str
    unit: str
    median: float
    least: float
    most: float

    @classmethod
    def of(cls, name: str, signal: str, unit: str, values: Array) -> Figure:
        ordered = np.sort(np.where(np.isnan(values), np.inf, values), axis=None).tolist()
        return cls(name, signal, unit, ordered[len(ordered) // 2], ordered[0], ordered[-1])


@np.errstate(over="ignore", invalid="ignore")
def figures(loop: Loop) -> list[Figure]:
    """An unstable loop has none, and neither has a predictor without plausible models."""
    if loop.tube.behaviour == "unstable" or not isinstance(loop.replayer.replay.models, Plausible):
        return []
    return [*_of_outputs(loop), *_of_inputs(loop)]


def _of_outputs(loop: Loop) -> Iterator[Figure]:
    """The step response is without noise. The integrated error is with the log's own."""
    replayer, wiring = loop.replayer, loop.wiring
    calm = np.zeros((replayer.steps, len(loop.readings.names), replayer.replay.models.count, 1))
    rows = replayer.replay.run(replayer.history, wiring.start(), calm)[..., 0]
    ends = hold_ends(wiring, forecast=False)
    for controller, _ in wiring.controllers:
        if not isinstance(controller, PID | OnOff):
            continue
        output, target = int(controller.output or 0), setpoints(controller, replayer.steps)
        name = loop.readings.names[output]
        if loop.readings.turns[output]:
            continue  # the replay goes on counting turns, and a setpoint does not
        jumps = np.diff(target, prepend=replayer.history[-1, output])
        first = int(np.abs(jumps).argmax())
        if abs(jumps[first]) > 2 * loop.tube.sets.radius[0, output]:  # a step, and not just noise
            hold = slice(first, ends[ends >= first][0] + 1)
            errors = (rows[hold, output] - target[first]) / jumps[first]
            outside = ~(np.abs(errors) <= _SETTLED)
            settling = (outside * np.arange(1, len(errors) + 1)[:, None]).max(axis=0)
            yield Figure.of("overshoot", name, "%", 100 * errors.max(axis=0, initial=0))
            yield Figure.of("settling time", name, "steps", np.where(outside[-1], np.inf, settling))
        misses = np.abs(loop.trials[0].copies[:, output] - target[:, None, None])
        yield Figure.of("integrated error", name, "× steps", misses.sum(axis=0).mean(axis=-1))


def _of_inputs(loop: Loop) -> Iterator[Figure]:
    n_y, margins = len(loop.readings.names), Margins.of(loop)
    for index, place in enumerate(loop.wiring.driven):
        name, last = loop.wiring.names[place], loop.replayer.history[-1, n_y + place]
        moves = np.diff(loop.trials[0].copies[:, n_y + place], axis=0, prepend=last)
        yield Figure.of("travel", name, "", np.abs(moves).sum(axis=0).mean(axis=-1))
        if margins is not None:
            yield Figure.of("gain margin", name, "", margins.gain_margin[:, index])
            yield Figure.of("phase margin", name, "°", margins.phase_margin[:, index])
            yield Figure.of("peak sensitivity", name, "", margins.peak_sensitivity[:, index])
