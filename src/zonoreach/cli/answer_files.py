"""An answer as CSV or JSON, with every step and every digit. Steps count rows ahead, from 1."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

from zonoreach.cli.answer import Answer, Ends
from zonoreach.evaluation.report.text import csv_cell
from zonoreach.reach import Tube, Verdict
from zonoreach.storage import plain

_COLUMNS = (
    *("tube", "output", "steps_ahead", "center", "lower", "upper", "guarantee", "verdict", "note"),
    *("risk", "judged_lower", "judged_upper", "risk_is_bound"),
)


def as_csv(*answers: Answer) -> str:
    """Return one line for each tube, signal and step. An open end is inf or -inf.

    A loop adds the tube `inputs` and the column `behaviour`. Requirements add the column
    `scenario`, and `verdict` then says whether all requirements of that scenario are met.
    """
    lines = [line for answer in answers for line in _lines(answer)]
    added = [column for column in ("behaviour", "scenario") if column in lines[0]]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_COLUMNS, *added], lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def _lines(answer: Answer) -> Iterator[dict[str, Any]]:
    overrides: dict[str, Any] = {"behaviour": answer.behaviour} if answer.behaviour else {}
    if answer.scenario is not None:
        overrides["scenario"] = csv_cell(answer.name)
        overrides["verdict"] = _verdict_text(answer.meets_requirements)
        overrides |= {"risk": None, "risk_is_bound": None}
    for label, tube in answer.tubes.items():
        shared = {"tube": label, **_claim(tube)}
        judged = None
        if (verdict := answer.verdicts.get(label)) is not None:
            shared |= {"verdict": verdict, "risk": verdict.risk}
            shared["note"] = csv_cell(tube.claim.also(verdict.risk_note).note)
            if verdict.risk is not None:
                shared["risk_is_bound"] = str(verdict.risk_is_bound).lower()
            judged = answer.ends(tube.band(answer.scope))
        if label == "calibrated" or answer.scenario is None:  # no requirement is on the envelope
            rows = _rows(answer.signals, answer.ends(tube), judged)
            yield from (shared | overrides | row for row in rows)
    if (inputs := answer.inputs) is not None:
        shared = {"tube": "inputs", **_claim(inputs), **overrides}
        judged = Ends.of(inputs.band(answer.scope)) if answer.lines() else None
        yield from (shared | row for row in _rows(answer.input_names, Ends.of(inputs), judged))


def _verdict_text(inside: bool) -> str:
    return "inside" if inside else "not shown inside"


def _claim(tube: Tube) -> dict[str, Any]:
    return {"guarantee": tube.guarantee, "note": csv_cell(tube.note)}


def _rows(names: Sequence[str], ends: Ends, judged: Ends | None) -> Iterator[dict[str, Any]]:
    columns = {"center": ends.center, "lower": ends.lower, "upper": ends.upper}
    if judged is not None:
        columns |= {"judged_lower": judged.lower, "judged_upper": judged.upper}
    for place, name in enumerate(names):
        for row in range(len(ends.center)):
            numbers = {key: values[row, place].item() for key, values in columns.items()}
            yield {"output": csv_cell(name), "steps_ahead": row + 1, **numbers}


def as_json(*answers: Answer, **more: Any) -> str:
    """Return the answer with `more` entries at its top level. An open end is null.

    With requirements, each answer is an entry of `scenarios`.
    """
    document = _document(answers[0])
    if answers[0].scenario is not None:
        verdict = _verdict_text(all(answer.meets_requirements for answer in answers))
        document = {"verdict": verdict, "scenarios": [_document(answer) for answer in answers]}
    return json.dumps(plain({"format": 1, **document, **more}), indent=1) + "\n"


def _document(answer: Answer) -> dict[str, Any]:
    """Return one answer. A loop has `behaviour`, `inputs` and `figures`, and no `envelope`."""
    document: dict[str, Any] = {"outputs": answer.names, "limits": answer.limits}
    if answer.scenario is not None:
        findings = [
            {
                "requirement": finding.requirement,
                "note": finding.note,
                "guarantee": finding.verdict.guarantee,
                **_verdict(finding.verdict, timed=finding.timed),
            }
            for finding in answer.scenario.findings
        ]
        document = {"name": answer.name, "requirements": findings, **document}
    for label, tube in answer.tubes.items():
        entry = _sets(tube) | {"generators": tube.generators}
        if tube.sources is not None:
            entry["sources"] = vars(tube.sources)
        if label in answer.verdicts:
            verdict = answer.verdicts[label]
            entry |= _verdict(verdict) | {"output": answer.tightest[label]}
            entry["judged"] = _judged(tube.band(answer.scope), verdict.scope)
        if answer.combinations:
            entry["combinations"] = _combinations(answer, tube)
        document[label] = entry
    if "envelope" in document:
        document["envelope"]["bound_is_estimated"] = answer.estimated
    if answer.inputs is not None:
        document["behaviour"] = answer.behaviour
        document["inputs"] = {"names": answer.input_names, **_sets(answer.inputs)}
        if answer.lines():
            document["inputs"]["judged"] = _judged(answer.inputs.band(answer.scope), answer.scope)
        document["figures"] = [vars(figure) for figure in answer.figures]
    return document


def _sets(tube: Tube) -> dict[str, Any]:
    claim = {"guarantee": str(tube.guarantee), "note": tube.note}
    return claim | {"center": tube.center, "lower": tube.lower, "upper": tube.upper}


def _verdict(verdict: Verdict, timed: bool = True) -> dict[str, Any]:
    return {
        "verdict": str(verdict),
        "steps_ahead": verdict.first_step + 1 if timed and verdict.first_step is not None else None,
        "margin": verdict.margin,
        "risk": verdict.risk,
        "risk_is_bound": verdict.risk_is_bound,
        "risk_note": verdict.risk_note,
    }


def _judged(band: Tube, scope: str) -> dict[str, Any]:
    return {"scope": scope, "note": band.note, "lower": band.lower, "upper": band.upper}


def _combinations(answer: Answer, tube: Tube) -> dict[str, Any]:
    ends = answer.ends(tube)
    return {
        name: {"weights": weights, "lower": ends.lower[:, place], "upper": ends.upper[:, place]}
        for place, (name, weights) in enumerate(answer.combinations.items(), len(answer.names))
    }
