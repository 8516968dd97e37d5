"""An answer as CSV or JSON, with every step and every digit. Steps count rows ahead, from 1."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from typing import Any

from zonoreach.cli.answer import Answer, Ends
from zonoreach.evaluation.report.text import csv_cell
from zonoreach.reach import Tube
from zonoreach.storage import plain

_COLUMNS = (
    *("tube", "output", "steps_ahead", "center", "lower", "upper", "guarantee", "verdict", "note"),
    *("risk", "judged_lower", "judged_upper", "risk_is_bound"),
)


def as_csv(answer: Answer) -> str:
    """An open end is inf or -inf. A loop adds the tube `inputs` and the column `behaviour`."""
    loop = {"behaviour": answer.behaviour} if answer.behaviour else {}
    text = io.StringIO()
    writer = csv.DictWriter(text, [*_COLUMNS, *loop], lineterminator="\n")
    writer.writeheader()
    for label, tube in answer.tubes.items():
        shared = {"tube": label, **_claim(tube), **loop}
        judged = None
        if (verdict := answer.verdicts.get(label)) is not None:
            shared |= {"verdict": verdict, "risk": verdict.risk}
            shared["note"] = csv_cell(tube.claim.also(verdict.risk_note).note)
            if verdict.risk is not None:
                shared["risk_is_bound"] = str(verdict.risk_is_bound).lower()
            judged = answer.ends(tube.band(answer.scope))
        writer.writerows(shared | row for row in _rows(answer.signals, answer.ends(tube), judged))
    if (inputs := answer.inputs) is not None:
        shared = {"tube": "inputs", **_claim(inputs), **loop}
        judged = Ends.of(inputs.band(answer.scope)) if answer.limits else None
        writer.writerows(shared | row for row in _rows(answer.input_names, Ends.of(inputs), judged))
    return text.getvalue()


def _claim(tube: Tube) -> dict[str, Any]:
    return {"guarantee": tube.guarantee, "note": csv_cell(tube.note)}


def _rows(names: Sequence[str], own: Ends, judged: Ends | None) -> Iterator[dict[str, Any]]:
    columns = {"center": own.center, "lower": own.lower, "upper": own.upper}
    if judged is not None:
        columns |= {"judged_lower": judged.lower, "judged_upper": judged.upper}
    for place, name in enumerate(names):
        for row in range(len(own.center)):
            numbers = {key: values[row, place].item() for key, values in columns.items()}
            yield {"output": csv_cell(name), "steps_ahead": row + 1, **numbers}


def as_json(answer: Answer) -> str:
    """An open end is null. A loop has `behaviour` and `inputs` in place of `envelope`."""
    document: dict[str, Any] = {"format": 1, "outputs": answer.names, "limits": answer.limits}
    for label, tube in answer.tubes.items():
        entry = _sets(tube) | {"generators": tube.generators}
        if tube.sources is not None:
            entry["sources"] = vars(tube.sources)
        if label in answer.verdicts:
            entry |= _verdict(answer, label)
        if answer.combinations:
            entry["combinations"] = _combinations(answer, tube)
        document[label] = entry
    if "envelope" in document:
        document["envelope"]["bound_is_estimated"] = answer.estimated
    if answer.inputs is not None:
        document["behaviour"] = answer.behaviour
        document["inputs"] = {"names": answer.input_names, **_sets(answer.inputs)}
        if answer.limits:
            document["inputs"]["judged"] = _judged(answer.inputs.band(answer.scope), answer.scope)
    return json.dumps(plain(document), indent=1) + "\n"


def _sets(tube: Tube) -> dict[str, Any]:
    claim = {"guarantee": str(tube.guarantee), "note": tube.note}
    return claim | {key: getattr(tube, key) for key in ("center", "lower", "upper")}


def _verdict(answer: Answer, label: str) -> dict[str, Any]:
    verdict = answer.verdicts[label]
    return {
        "verdict": str(verdict),
        "steps_ahead": None if verdict.first_step is None else verdict.first_step + 1,
        "margin": verdict.margin,
        "output": answer.tightest[label],
        "risk": verdict.risk,
        "risk_is_bound": verdict.risk_is_bound,
        "risk_note": verdict.risk_note,
        "judged": _judged(answer.tubes[label].band(answer.scope), verdict.scope),
    }


def _judged(band: Tube, scope: str) -> dict[str, Any]:
    return {"scope": scope, "note": band.note, "lower": band.lower, "upper": band.upper}


def _combinations(answer: Answer, tube: Tube) -> dict[str, Any]:
    ends = answer.ends(tube)
    return {
        name: {"weights": weights, "lower": ends.lower[:, place], "upper": ends.upper[:, place]}
        for place, (name, weights) in enumerate(answer.combinations.items(), len(answer.names))
    }
