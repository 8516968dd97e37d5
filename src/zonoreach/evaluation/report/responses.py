"""A model's step responses, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from zonoreach.data.logs.records import Layout
from zonoreach.evaluation.next_experiment import next_experiment
from zonoreach.evaluation.report.text import clock_of, duration, number
from zonoreach.evaluation.step_tests import Response, step_responses
from zonoreach.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"low": "#009e73", "middle": "#0072b2", "high": "#d55e00"}
_MOST_PANELS = 4  # inputs, and outputs


@dataclass(frozen=True, eq=False)
class Description:
    """What a log's model says of its plant."""

    heads: ClassVar = ("input", "step", "output", "gain", "dead time", "settles in")
    legend: ClassVar = (
        "The gain is the output's final change for each unit of the input, ± what the log leaves "
        "open. That is an estimate, without a guarantee. Settling is to within 5%."
    )

    layout: Layout
    responses: Sequence[Response]
    experiment: str

    @classmethod
    def of(cls, predictor: Predictor) -> Description:
        return cls(predictor.layout, step_responses(predictor), next_experiment(predictor))

    def rows(self) -> list[list[str]]:
        """The cells under `heads`."""
        return [self._row(response) for response in self.responses]

    def records(self) -> list[dict[str, Any]]:
        """The same as numbers, with times in rows. What the log does not show is None."""
        return [
            {
                "input": self.layout.inputs[own.move.input],
                "output": self.layout.outputs[own.output],
                "level": own.move.level,
                "step": [own.move.before, own.move.after],
                "gain": own.path[-1] if own.settles else None,
                "gain_radius": own.radius[-1] if own.settles else None,
                "dead_time": own.dead_time if own.shown else None,
                "settling_time": own.settling_time if own.shown and own.settles else None,
                "response": own.path,
                "radius": own.radius,
            }
            for own in self.responses
        ]

    def figure(self) -> Figure:
        """One panel for each of the first inputs and outputs."""
        from zonoreach.evaluation.report import canvas  # matplotlib is slow to load

        layout, (period, unit) = self.layout, clock_of(self.layout)
        inputs = sorted({own.move.input for own in self.responses})[:_MOST_PANELS]
        outputs = range(len(layout.outputs))[:_MOST_PANELS]
        levels = dict.fromkeys(own.move.level for own in self.responses)
        key = {f"from a {level} level": canvas.stroke(_COLOURS[level]) for level in levels}
        figure, grid = canvas.panels(len(outputs), len(inputs), key if len(key) > 1 else {}, 1.9)
        pairs = [(moved, output) for output in outputs for moved in inputs]
        for axes, (moved, output) in zip(grid, pairs, strict=True):
            panel = [r for r in self.responses if (r.move.input, r.output) == (moved, output)]
            steps = max(2 * r.settling_time + 5 if r.settles else len(r.path) for r in panel)
            for own in panel:
                path, radius, colour = (
                    own.path[:steps],
                    own.radius[:steps],
                    _COLOURS[own.move.level],
                )
                times = period * np.arange(len(path))
                axes.fill_between(
                    times, path - radius, path + radius, color=colour, alpha=0.2, lw=0
                )
                axes.plot(times, path, color=colour, linewidth=1.6)
            axes.axhline(0, color=canvas.SAMPLE, linewidth=0.8)
            title = f"{layout.inputs[moved]} → {layout.outputs[output]}"
            canvas.label(axes, f"time after the step ({unit})", self._gain_unit(panel[0]), title)
        return figure

    def _row(self, own: Response) -> list[str]:
        layout, move = self.layout, own.move
        step = f"{number(move.before)} to {number(move.after)}"
        names = [layout.inputs[move.input], step, layout.outputs[own.output]]
        if not own.shown:
            return [*names, "none shown", "", ""]
        dead_time = duration(own.dead_time, layout)
        if not own.settles:
            return [*names, "keeps moving", dead_time, f"over {duration(len(own.path), layout)}"]
        gain = f"{number(own.path[-1])} ± {number(own.radius[-1], 2)} {self._gain_unit(own)}"
        return [*names, gain.rstrip(), dead_time, duration(own.settling_time, layout)]

    def _gain_unit(self, own: Response) -> str:
        if not (units := self.layout.units):
            return ""
        output, moved = units[len(self.layout.inputs) + own.output], units[own.move.input]
        return f"{output} per {moved}" if output and moved else ""
