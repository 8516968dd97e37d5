"""An answer as one self-contained page for a reviewer. Importing this loads matplotlib."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from zonoreach.cli.answer import BEHAVIOURS, Answer, grounds
from zonoreach.cli.answer_plot import over_steps
from zonoreach.cli.answer_table import figure_rows
from zonoreach.data.logs.records import Past
from zonoreach.evaluation.report.page import render_page


def as_page(
    answers: Sequence[Answer],
    past: Past,
    passed: bool | None,
    provenance: Mapping[str, Any],
    results: Mapping[str, str],
) -> bytes:
    """Render the page. `passed` is None without limits, and `results` maps titles to texts."""
    pictures = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "answer.png")
        for answer in answers:
            over_steps(answer, path, past)
            pictures.append(path.read_bytes())
    first = answers[0]
    notes = [(f"{label}, {kind}", note) for label, kind, note in first.claims()]
    latest = dict(zip(first.names, past.outputs[-1], strict=True))
    latest |= dict(zip(first.input_names, past.inputs[-1], strict=False))
    page = render_page(
        "answer.html",
        answers=list(zip(answers, pictures, map(figure_rows, answers), strict=True)),
        notes=notes if first.scenario is None else grounds(answers),
        behaviours=BEHAVIOURS,
        is_loop=first.inputs is not None,
        steps=len(first.tubes["calibrated"].center),
        latest=latest,
        now=past.now,
        passed=passed,
        results=results,
        **provenance,
    )
    return page.encode(errors="backslashreplace")  # a path need not be text
