"""What the plot of an answer shows. Importing this loads matplotlib."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array
from zonoreach.cli.answer import Answer, Ends
from zonoreach.cli.combinations import half_spaces
from zonoreach.evaluation.report.answer import plot_answer, plot_plane
from zonoreach.reach import Guarantee, Tube


def over_steps(answer: Answer, path: Path, outputs: Array, inputs: Array) -> None:
    """Each signal after its history, and under a controller each input too."""
    names, history = answer.signals, answer.past(outputs)
    if answer.inputs is not None:
        names, history = [*names, *answer.input_names], np.hstack([history, inputs])
    bands = {}
    for label, tube in answer.bands.items():
        ends = answer.ends(tube)
        if answer.inputs is not None:
            ends = ends.beside(Ends.of(answer.input_bands[label]))
        bands[_legend(label, tube)] = ends
    plot_answer(path, names, history, bands, answer.limits)


def in_plane(answer: Answer, path: Path, plane: Sequence[int]) -> None:
    """Two outputs against each other, with the limits that concern no other."""
    lines = []
    if answer.limits:
        spaces, _ = half_spaces(answer.limits, answer.names)
        within = ~np.delete(spaces.normals, plane, axis=1).any(axis=1)
        lines = list(zip(spaces.normals[within][:, plane], spaces.offsets[within], strict=True))
    flat = {_legend(label, tube): tube.sets.project(plane) for label, tube in answer.bands.items()}
    plot_plane(path, [answer.names[place] for place in plane], flat, lines)


def _legend(label: str, tube: Tube) -> str:
    return f"{label} ({'no guarantee' if tube.guarantee == Guarantee.NONE else tube.guarantee})"
