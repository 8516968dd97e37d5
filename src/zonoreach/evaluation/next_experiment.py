"""The experiment that adds most to a log: the best of some random step sequences."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import quoted
from zonoreach.data.logs.records import Layout
from zonoreach.data.logs.words import spelt
from zonoreach.errors import InputError
from zonoreach.evaluation.dials import Dial, Levels, Ranges, dials_of, given_ranges
from zonoreach.evaluation.information import STEPS, from_rest, narrowing
from zonoreach.evaluation.report.text import csv_text, duration, number
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.series import Units
from zonoreach.online import model
from zonoreach.predictor import Predictor

_ROWS = (200, 2000)  # by default it is as long as the log, within these
_SWINGS = (1.0, 0.7, 0.5, 0.35, 0.2, 0.1)  # shares of the way from an input's mean to its bounds
_LEVELS = (3, 4, 5, 5)  # of a sequence. Two would hide a bend
_HOLDS = 6  # mean lengths of a hold that are tried, down to two rows
_LEAST_MOVES = 6  # in an experiment. With fewer, no held-out block could confirm another
_AS_GOOD = 0.85  # of the best gain: of such experiments, the one with the fewest moves is taken
_FREE = np.array([[-3], [3]])  # standard deviations: the limits of an output whose level is free
_DITHER = "keep the controller, and add steps to its setpoint or dither to its inputs"


class NoExperimentError(InputError):
    """The options are sound, but leave nothing to play."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """Inputs to play on the plant, and what the model expects of them."""

    layout: Layout
    dials: list[Dial]
    inputs: Array  # (rows, n_u), with the disturbances at their means
    outputs: Array  # (rows, n_y), as the model expects them
    narrowing: float | None  # the share by which a long tube should shrink, if that is known

    def __str__(self) -> str:
        layout = self.layout
        rows = len(self.inputs)
        most_moves = np.count_nonzero(np.diff(self.inputs, axis=0), axis=0).max()
        hold = rows // (1 + most_moves)
        ranges = zip(layout.outputs, self.outputs.min(0), self.outputs.max(0), strict=True)
        expected = ", ".join(
            f"{quoted(output)} from {number(low)} to {number(high)}" for output, low, high in ranges
        )
        text = (
            f"The next experiment takes {duration(rows, layout)}, and holds a level for about "
            f"{duration(hold, layout)}. From a start at the log's mean, the model expects "
            f"{expected}, without a guarantee."
        )
        if self.narrowing is not None:
            text += f" It should narrow a {STEPS}-step tube by up to about {self.narrowing:.0%}."
        for dial in self.dials:
            name = quoted(dial.name)
            levels = ", ".join(map(number, dial.unlogged))
            if levels:
                text += f" It first puts {name} at {levels}, which the log lacks."
            elif not dial.moves:
                text += f" It keeps {name} still; give that bounds to learn what it does."
        return text

    def csv(self) -> str:
        """Return one line a row, with a column for each input that is no disturbance."""
        columns = spelt(self.inputs, self.layout)
        names = [dial.name for dial in self.dials]
        return csv_text([names, *zip(*(columns[name] for name in names), strict=True)])


@np.errstate(over="ignore", invalid="ignore")  # as an unstable plant does
def next_experiment(
    predictor: Predictor,
    rows: int | None = None,
    bounds: Ranges | None = None,
    limits: Ranges | None = None,
    levels: Levels | None = None,
) -> Experiment:
    """Design the step sequence that should narrow long tubes most, or nearly so.

    The inputs stay within `bounds` or at `levels`, and the predicted outputs within `limits`. By
    default those are the logged ranges of the inputs, and the outputs at which plans are answered.
    """
    replay = predictor.require_replay("an experiment")
    layout = predictor.layout
    units = replay.units
    rows = rows or int(np.clip(len(replay.residuals), *_ROWS))
    wanted = dials_of(predictor, bounds or {}, levels or {})
    answered = model.allowed_outputs(predictor)
    default_limits = np.where(np.isinf(answered), units.outputs(_FREE), answered)
    low, high = given_ranges(limits or {}, layout.outputs, default_limits)
    if not any(dial.moves for dial in wanted):
        raise NoExperimentError(
            "There is no experiment: no input that is chosen has moved, or was given bounds."
        )
    if not predictor.evidence.domain.identified:
        raise NoExperimentError(
            f"The log does not show what open-loop steps would do, so {_DITHER}."
        )

    # The unlogged levels are given up if they would break a limit.
    for dials in (wanted, [replace(dial, unlogged=np.zeros(0)) for dial in wanted]):
        inputs = _candidates(dials, units, rows)
        runs = from_rest(replay, inputs)
        outputs = units.outputs(runs[:, replay.order :, : units.n_y])
        inside = np.flatnonzero(((outputs >= low) & (outputs <= high)).all(axis=(1, 2)))
        if len(inside):
            break
    else:
        raise NoExperimentError(
            "No experiment without a controller keeps the model's outputs within their limits. "
            f"Give wider limits.NAME=[LOW,HIGH], or {_DITHER}."
        )
    best, gain = inside[0], None  # for an earlier format, whose models have no posterior
    if isinstance(replay.models, Plausible):
        gains = narrowing(predictor, replay.models, runs[inside])
        first = np.argmax(gains >= _AS_GOOD * gains.max())
        best, gain = inside[first], float(gains[first])
    return Experiment(layout, dials, inputs[best], outputs[best], gain)


def _candidates(dials: list[Dial], units: Units, rows: int) -> Array:
    """Draw inputs (count, rows, n_u): the longest holds first, and then the widest swings."""
    means = units.mean[units.n_y :]
    rng = np.random.default_rng(0)
    holds = np.geomspace(max(rows / _LEAST_MOVES, 2), 2, _HOLDS)
    designs = list(product(holds, _SWINGS, _LEVELS))
    candidates = np.tile(means, (len(designs), rows, 1))
    for inputs, (hold, swing, count) in zip(candidates, designs, strict=True):
        for dial in dials:
            levels = dial.levels(means[dial.places[0]], swing, count)
            inputs[:, dial.places] = dial.sequence(levels, rows, hold, rng)
    return candidates
