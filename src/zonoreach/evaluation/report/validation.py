"""The figures by which an engineer judges a model: a free run, and its residuals' correlations."""

import numpy as np
from matplotlib.figure import Figure

from zonoreach.evaluation.report import canvas
from zonoreach.evaluation.report.canvas import INK, PALETTE, SAMPLE
from zonoreach.evaluation.report.methods import Metrics
from zonoreach.evaluation.report.plane import MOST_OUTPUTS
from zonoreach.evaluation.report.text import fit_text, shortened
from zonoreach.evaluation.validation import LAGS, Validation


def free_run_figure(metrics: Metrics, validation: Validation) -> Figure:
    """Plot the free run over the measurements, in one panel an output."""
    outputs = metrics["outputs"][:MOST_OUTPUTS]
    key = {"measured": canvas.stroke(SAMPLE), "free run of the model": canvas.stroke(PALETTE[0])}
    figure, grid = canvas.panels(len(outputs), 1, key, height=1.7)
    for output, (axes, name) in enumerate(zip(grid, outputs, strict=True)):
        measured, simulated = validation.measured[:, output], validation.simulated[:, output]
        rows = np.arange(1, len(measured) + 1)
        room = np.ptp(measured) or 1.0
        low, high = measured.min() - room, measured.max() + room
        axes.plot(rows, measured, color=SAMPLE, linewidth=1.6)
        axes.plot(rows, simulated.clip(low - room, high + room), color=PALETTE[0], linewidth=0.9)
        bottom, top = axes.get_ylim()
        axes.set(xlim=(0, len(rows) + 1), ylim=(max(bottom, low), min(top, high)))
        fit = fit_text(metrics["simulation"]["fit"][output])
        canvas.label(axes, "held-out row", name, f"{shortened(name, 24)}: fit {fit}")
    return figure


def correlation_figure(metrics: Metrics, validation: Validation) -> Figure:
    """Plot each output's residual autocorrelation, and the correlation with each input."""
    outputs, inputs = metrics["outputs"][:MOST_OUTPUTS], metrics["inputs"][: len(PALETTE)]
    key = {name: canvas.stroke(colour) for name, colour in zip(inputs, PALETTE, strict=False)}
    columns = 2 if inputs else 1
    lags = np.arange(-LAGS, LAGS + 1)
    figure, grid = canvas.panels(len(outputs), columns, key, height=1.4)
    for output, name in enumerate(outputs):
        axes = grid[columns * output]
        values, band = validation.autocorrelation(output)
        axes.axhspan(-band, band, color=SAMPLE, alpha=0.25, linewidth=0)
        axes.vlines(lags[LAGS + 1 :], 0, values, color=INK, linewidth=2)
        canvas.label(axes, "lag (rows)", name, "" if output else "Residuals with themselves")
        for index, colour in enumerate(PALETTE[: len(inputs)]):
            axes = grid[columns * output + 1]
            values, band = validation.cross_correlation(output, index)
            axes.hlines([-band, band], -LAGS, LAGS, color=colour, linestyle=":", linewidth=1)
            axes.plot(lags, values, color=colour, linewidth=1.3)
            canvas.label(axes, "rows after the input", "", "" if output else "With each input")
    return figure
