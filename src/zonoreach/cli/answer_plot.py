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
    """Each signal after its history, and each input: as planned, or as a controller may set it."""
    names, history, inputs = answer.signals, answer.past(past.outputs), past.inputs
    if answer.inputs is not None:
        names, history = [*names, *answer.input_names], np.hstack([history, inputs])
    bands = {}
    for label, tube in answer.bands.items():
        ends = answer.ends(tube)
        if answer.inputs is not None:
            ends = ends.beside(Ends.of(answer.input_bands[label]))
        bands[_legend(label, tube)] = ends
    plan, limits = answer.plan, answer.scenario.levels if answer.scenario else answer.limits
    planned = None if plan is None else Inputs(answer.input_names, inputs, {"plan": plan})
    plot_answer(path, names, history, bands, limits, planned, past.now)


def in_plane(answer: Answer, path: Path, plane: Sequence[int]) -> None:
    """Two outputs against each other, with the limits that concern no other."""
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
