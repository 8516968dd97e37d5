"""What the plot of an answer shows. Importing this loads matplotlib."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zonoreach.cli.answer import Answer, Ends
from zonoreach.data.logs.records import Past
from zonoreach.evaluation.report.answer import Inputs, plot_answer, plot_plane
from zonoreach.reach import Guarantee, Tube
from zonoreach.reach.combinations import half_spaces


def over_steps(answer: Answer, path: Path, past: Past) -> None:
    """Plot each signal's history and tubes, and each input as planned or as the loop may set it."""
    names = answer.signals
    history = answer.past(past.outputs)
    if answer.inputs is not None:  # a loop's inputs have tubes, and are drawn like outputs
        names = [*names, *answer.input_names]
        history = np.hstack([history, past.inputs])
    bands = {}
    for label, tube in answer.bands.items():
        ends = answer.ends(tube)
        if answer.inputs is not None:
            ends = ends.beside(Ends.of(answer.input_bands[label]))
        bands[_legend(label, tube)] = ends
    limits = answer.scenario.levels if answer.scenario else answer.limits
    planned = None
    if answer.plan is not None:
        planned = Inputs(answer.input_names, past.inputs, {"plan": answer.plan})
    plot_answer(path, names, history, bands, limits, planned, past.now)


def in_plane(answer: Answer, path: Path, plane: Sequence[int]) -> None:
    """Plot two outputs against each other, with the limits that involve only those two."""
    lines = []
    if answer.limits:
        spaces, _ = half_spaces(answer.limits, answer.names)
        within = ~np.delete(spaces.normals, plane, axis=1).any(axis=1)
        offsets = spaces.over(len(answer.tubes["calibrated"].center)).T[within]
        lines = list(zip(spaces.normals[within][:, plane], offsets, strict=True))
    flat = {_legend(label, tube): tube.sets.project(plane) for label, tube in answer.bands.items()}
    plot_plane(path, [answer.names[place] for place in plane], flat, lines)


def _legend(label: str, tube: Tube) -> str:
    return f"{label} ({'no guarantee' if tube.guarantee == Guarantee.NONE else tube.guarantee})"
