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
        """Return one row of cells under `heads` for each response."""
        return [self._row(response) for response in self.responses]

    def records(self) -> list[dict[str, Any]]:
        """Return the responses as numbers, with times in rows, and None for what is unknown."""
        return [self._record(response) for response in self.responses]

    def figure(self) -> Figure:
        """Plot the step responses, in one panel for each of the first inputs and outputs."""
        from zonoreach.evaluation.report import canvas  # matplotlib is slow to load

        layout = self.layout
        period, unit = clock_of(layout)
        inputs, outputs = self._drawn()
        levels = dict.fromkeys(response.move.level for response in self.responses)
        key = {f"from a {level} level": canvas.stroke(_COLOURS[level]) for level in levels}
        key["first-order fit"] = canvas.stroke(canvas.INK, ":")
        figure, grid = canvas.panels(len(outputs), len(inputs), key, 1.9)
        pairs = [(stepped, output) for output in outputs for stepped in inputs]
        for axes, (stepped, output) in zip(grid, pairs, strict=True):
            panel = [
                response
                for response in self.responses
                if response.move.input == stepped and response.output == output
            ]
            steps = max(response.transient_rows for response in panel)
            for response in panel:
                path, radius = response.path[:steps], response.radius[:steps]
                times = period * np.arange(len(path))
                colour = _COLOURS[response.move.level]
                axes.fill_between(
                    times, path - radius, path + radius, color=colour, alpha=0.2, lw=0
                )
                axes.plot(times, path, color=colour, linewidth=1.6)
                fitted = response.lag.response(len(path))
                axes.plot(times, fitted, ":", color=canvas.INK, linewidth=1)
            axes.axhline(0, color=canvas.SAMPLE, linewidth=0.8)
            title = f"{layout.inputs[stepped]} → {layout.outputs[output]}"
            canvas.label(axes, f"time after the step ({unit})", self._gain_unit(panel[0]), title)
        return figure

    @np.errstate(divide="ignore", invalid="ignore")  # an input may have no effect at all
    def bode_figure(self) -> Figure:
        """Plot magnitude above phase, with one column an input and one colour an output."""
        from zonoreach.evaluation.report import canvas

        assert self.bode is not None
        layout = self.layout
        period, unit = clock_of(layout)
        inputs, outputs = self._drawn()
        frequencies = self.bode.frequencies / period
        frequency_unit = "Hz" if unit == "s" else f"cycles per {unit.replace('s', '', 1)}"
        key = {layout.outputs[index]: canvas.stroke(canvas.PALETTE[index]) for index in outputs}
        figure, grid = canvas.panels(2, len(inputs), key, 1.6)
        for stepped, top, bottom in zip(inputs, grid, grid[len(inputs) :], strict=False):
            for output, colour in zip(outputs, canvas.PALETTE, strict=False):
                response = self.bode.responses[:, output, stepped]
                ratio = self.bode.radius[:, output, stepped] / np.abs(response)
                decibels = 20 * np.log10(np.abs(response))
                below, above = 20 * np.log10([np.maximum(1 - ratio, 0.1), 1 + ratio])
                top.fill_between(
                    frequencies, decibels + below, decibels + above, color=colour, alpha=0.15, lw=0
                )
                top.plot(frequencies, decibels, color=colour, linewidth=1.4)
                # The phase means nothing where the band holds zero.
                phase = np.where(ratio < 1, np.degrees(np.unwrap(np.angle(response))), np.nan)
                angle = np.degrees(np.arcsin(ratio))
                bottom.fill_between(
                    frequencies, phase - angle, phase + angle, color=colour, alpha=0.15, lw=0
                )
                bottom.plot(frequencies, phase, color=colour, linewidth=1.4)
            for axes in (top, bottom):
                canvas.log_scale(axes, "x", frequencies[0], frequencies[-1])
            canvas.label(top, "", "magnitude (dB)", f"From {layout.inputs[stepped]}")
            canvas.label(bottom, frequency_unit, "phase (°)")
        return figure

    def _drawn(self) -> tuple[list[int], range]:
        inputs = sorted({response.move.input for response in self.responses})
        return inputs[:_MOST_PANELS], range(len(self.layout.outputs))[:_MOST_PANELS]

    def _record(self, response: Response) -> dict[str, Any]:
        move, settles = response.move, response.settles
        return {
            "input": self.layout.inputs[move.input],
            "output": self.layout.outputs[response.output],
            "level": move.level,
            "step": [move.before, move.after],
            "shown": response.shown,
            "gain": response.lag.gain if settles else None,
            "gain_radius": response.radius[-1] if settles else None,
            "time_constant": response.lag.time_constant if settles else None,
            "dead_time": response.dead_time,
            "fit": response.fit,
            "settling_time": response.settling_time if response.shown and settles else None,
            "response": response.path,
            "radius": response.radius,
        }

    def _row(self, response: Response) -> list[str]:
        layout, move, lag = self.layout, response.move, response.lag
        step = f"{number(move.before)} to {number(move.after)}"
        names = [layout.inputs[move.input], step, layout.outputs[response.output]]
        if response.dead_time is None:
            return [*names, "does not settle" if response.path.any() else "none", "", "", ""]
        radius = number(response.radius[-1], 2)
        gain = f"{number(lag.gain)} ± {radius} {self._gain_unit(response)}".rstrip()
        time_constant = duration(lag.time_constant, layout)
        if not response.settles:
            slope = np.diff(response.path)[-1]
            gain = f"keeps moving, by {number(slope)} a row"
            time_constant = ""
        if not response.shown:
            gain += " ?"
        dead_time = duration(response.dead_time, layout)
        return [*names, gain, time_constant, dead_time, fit_text(response.fit)]

    def _gain_unit(self, response: Response) -> str:
        units = self.layout.units  # of the inputs, and then of the outputs
        if not units:
            return ""
        input_unit = units[response.move.input]
        output_unit = units[len(self.layout.inputs) + response.output]
        return f"{output_unit} per {input_unit}" if output_unit and input_unit else ""
