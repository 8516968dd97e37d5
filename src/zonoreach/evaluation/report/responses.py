"""A model's step and frequency responses, as a table and as figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from zonoreach.data.logs.records import Layout
from zonoreach.evaluation.report.text import clock_of, duration, fit_text, number
from zonoreach.evaluation.step_tests import Bode, Response, bode, step_responses
from zonoreach.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"low": "#009e73", "middle": "#0072b2", "high": "#d55e00"}
_MOST_PANELS = 4  # inputs, and outputs


@dataclass(frozen=True, eq=False)
class Description:
    """What a log's model says of its plant."""

    heads: ClassVar = ("input", "step", "output", "gain", "time constant", "dead time", "fit")
    legend: ClassVar = (
        "Each line is the first-order lag with dead time that best fits the model's step response, "
        "and the fit says how well; 100% is exact. Its dead time includes any quicker lags, so it "
        "can differ from the delay that training reports. The gain is for each unit of the input, "
        "± what the log leaves open, without a guarantee. With a ?, the log does not rule out that "
        "the input has no effect."
    )

    layout: Layout
    responses: Sequence[Response]
    bode: Bode | None = None  # None for one plant of a fleet

    @classmethod
    def of(cls, predictor: Predictor) -> Description:
        return cls(predictor.layout, step_responses(predictor), bode(predictor))

    def rows(self) -> list[list[str]]:
        """The cells under `heads`."""
        return [self._row(response) for response in self.responses]

    def records(self) -> list[dict[str, Any]]:
        """The same as numbers, with times in rows. What the test does not show is None."""
        return [
            {
                "input": self.layout.inputs[own.move.input],
                "output": self.layout.outputs[own.output],
                "level": own.move.level,
                "step": [own.move.before, own.move.after],
                "shown": own.shown,
                "gain": own.lag.gain if own.settles else None,
                "gain_radius": own.radius[-1] if own.settles else None,
                "time_constant": own.lag.time_constant if own.settles else None,
                "dead_time": own.dead_time,
                "fit": own.fit,
                "settling_time": own.settling_time if own.shown and own.settles else None,
                "response": own.path,
                "radius": own.radius,
            }
            for own in self.responses
        ]

    def figure(self) -> Figure:
        """The step responses, in one panel for each of the first inputs and outputs."""
        from zonoreach.evaluation.report import canvas  # matplotlib is slow to load

        layout, (period, unit) = self.layout, clock_of(self.layout)
        inputs, outputs = self._drawn()
        levels = dict.fromkeys(own.move.level for own in self.responses)
        key = {f"from a {level} level": canvas.stroke(_COLOURS[level]) for level in levels}
        key["first-order fit"] = canvas.stroke(canvas.INK, ":")
        figure, grid = canvas.panels(len(outputs), len(inputs), key, 1.9)
        pairs = [(moved, output) for output in outputs for moved in inputs]
        for axes, (moved, output) in zip(grid, pairs, strict=True):
            panel = [r for r in self.responses if (r.move.input, r.output) == (moved, output)]
            steps = max(own.moving for own in panel)
            for own in panel:
                path, radius = own.path[:steps], own.radius[:steps]
                times, colour = period * np.arange(len(path)), _COLOURS[own.move.level]
                axes.fill_between(
                    times, path - radius, path + radius, color=colour, alpha=0.2, lw=0
                )
                axes.plot(times, path, color=colour, linewidth=1.6)
                axes.plot(times, own.lag.response(len(path)), ":", color=canvas.INK, linewidth=1)
            axes.axhline(0, color=canvas.SAMPLE, linewidth=0.8)
            title = f"{layout.inputs[moved]} → {layout.outputs[output]}"
            canvas.label(axes, f"time after the step ({unit})", self._gain_unit(panel[0]), title)
        return figure

    @np.errstate(divide="ignore", invalid="ignore")  # an input may have no effect at all
    def bode_figure(self) -> Figure:
        """Magnitude above phase, with one column an input and one colour an output."""
        from zonoreach.evaluation.report import canvas

        assert self.bode is not None
        layout, (period, unit) = self.layout, clock_of(self.layout)
        (inputs, outputs), frequencies = self._drawn(), self.bode.frequencies / period
        key = {layout.outputs[own]: canvas.stroke(canvas.PALETTE[own]) for own in outputs}
        figure, grid = canvas.panels(2, len(inputs), key, 1.6)
        for moved, top, bottom in zip(inputs, grid, grid[len(inputs) :], strict=False):
            for output, colour in zip(outputs, canvas.PALETTE, strict=False):
                response = self.bode.responses[:, output, moved]
                share = self.bode.radius[:, output, moved] / np.abs(response)
                decibels = 20 * np.log10(np.abs(response))
                below, above = 20 * np.log10([np.maximum(1 - share, 0.1), 1 + share])
                top.fill_between(
                    frequencies, decibels + below, decibels + above, color=colour, alpha=0.15, lw=0
                )
                top.plot(frequencies, decibels, color=colour, linewidth=1.4)
                # The phase means nothing where the band holds zero.
                phase = np.where(share < 1, np.degrees(np.unwrap(np.angle(response))), np.nan)
                turn = np.degrees(np.arcsin(share))
                bottom.fill_between(
                    frequencies, phase - turn, phase + turn, color=colour, alpha=0.15, lw=0
                )
                bottom.plot(frequencies, phase, color=colour, linewidth=1.4)
            for axes in (top, bottom):
                canvas.log_scale(axes, "x", frequencies[0], frequencies[-1])
            canvas.label(top, "", "magnitude (dB)", f"From {layout.inputs[moved]}")
            canvas.label(
                bottom,
                "Hz" if unit == "s" else f"cycles per {unit.replace('s', '', 1)}",
                "phase (°)",
            )
        return figure

    def _drawn(self) -> tuple[list[int], range]:
        inputs = sorted({own.move.input for own in self.responses})
        return inputs[:_MOST_PANELS], range(len(self.layout.outputs))[:_MOST_PANELS]

    def _row(self, own: Response) -> list[str]:
        layout, move, lag = self.layout, own.move, own.lag
        step = f"{number(move.before)} to {number(move.after)}"
        names = [layout.inputs[move.input], step, layout.outputs[own.output]]
        if own.dead_time is None:
            return [*names, "does not settle" if own.path.any() else "none", "", "", ""]
        gain = f"{number(lag.gain)} ± {number(own.radius[-1], 2)} {self._gain_unit(own)}".rstrip()
        time_constant = duration(lag.time_constant, layout)
        if not own.settles:
            slope = np.diff(own.path)[-1]
            gain, time_constant = f"keeps moving, by {number(slope)} a row", ""
        times = time_constant, duration(own.dead_time, layout)
        return [*names, gain + " ?" * (not own.shown), *times, fit_text(own.fit)]

    def _gain_unit(self, own: Response) -> str:
        if not (units := self.layout.units):
            return ""
        output, moved = units[len(self.layout.inputs) + own.output], units[own.move.input]
        return f"{output} per {moved}" if output and moved else ""
