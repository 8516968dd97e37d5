"""The answer of `zonoreach predict` as a table, CSV, JSON or a plot."""

import csv
import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.reach import Guarantee, Limits, Tube, Verdict
from zonoreach.report.terminal import aligned, print_items, print_line
from zonoreach.report.text import csv_cell, printable
from zonoreach.storage import plain


class Answer:
    """Both tubes, with their verdicts if there are limits. Steps count rows ahead, from 1."""

    def __init__(
        self, tube: Tube, names: Sequence[str], limits: Mapping[str, tuple[float, float]]
    ) -> None:
        assert tube.envelope is not None
        self.tubes = {"calibrated": tube, "envelope": tube.envelope}
        self.names, self.limits = names, limits
        self.verdicts: dict[str, Verdict] = {}
        if limits:
            ends = [limits.get(name, (-math.inf, math.inf)) for name in names]
            box = Limits.box([low for low, _ in ends], [high for _, high in ends])
            self.verdicts = {label: tube.check(box) for label, tube in self.tubes.items()}

    def print(self) -> None:
        console = Console()
        rows = [["output", "steps ahead", "centre", *self.tubes]]
        calibrated = self.tubes["calibrated"]
        for output, name in enumerate(self.names):
            digits = _digits(calibrated.center[:, output], calibrated.sets.radius[:, output])
            for step, center in enumerate(calibrated.center[:, output]):
                ranges = [
                    _range(tube.lower[step, output], tube.upper[step, output], digits)
                    for tube in self.tubes.values()
                ]
                rows.append([printable(name), str(step + 1), f"{center:.{digits}g}", *ranges])
        for line in aligned(rows, range(1, 5), 2):
            print_line(console, line)
        claims = [(f"{label}:", f"{t.guarantee}: {t.note}") for label, t in self.tubes.items()]
        print_items(console, "Guarantees", claims)
        verdicts = [(f"{label}:", _sentence(v)) for label, v in self.verdicts.items()]
        print_items(console, "Verdict", verdicts)

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        heads = ["tube", "output", "steps_ahead", "center", "lower", "upper", "guarantee"]
        writer.writerow([*heads, "verdict"])
        for label, tube in self.tubes.items():
            claim = [tube.guarantee, self.verdicts.get(label, "")]
            for output, name in enumerate(self.names):
                ends = (part[:, output].tolist() for part in (tube.center, tube.lower, tube.upper))
                for step, values in enumerate(zip(*ends, strict=True), 1):
                    writer.writerow([label, csv_cell(name), step, *values, *claim])
        return text.getvalue()

    def as_json(self) -> str:
        document: dict[str, object] = {"outputs": self.names, "limits": self.limits}
        for label, tube in self.tubes.items():
            entry: dict[str, object] = {"guarantee": str(tube.guarantee), "note": tube.note}
            entry |= {key: getattr(tube, key) for key in ("center", "lower", "upper", "generators")}
            if (verdict := self.verdicts.get(label)) is not None:
                first = None if verdict.first_step is None else verdict.first_step + 1
                entry |= {"verdict": str(verdict), "steps_ahead": first, "margin": verdict.margin}
            document[label] = entry
        return json.dumps(plain(document), indent=1, ensure_ascii=False) + "\n"

    def plot(self, path: Path, history: Array) -> None:
        from zonoreach.report.answer import plot_answer

        tubes = {f"{label} (guarantee: {t.guarantee})": t.sets for label, t in self.tubes.items()}
        plot_answer(path, self.names, history, tubes, self.limits)


FORMATS: dict[str, Callable[[Answer], str]] = {"csv": Answer.as_csv, "json": Answer.as_json}


def _sentence(verdict: Verdict) -> str:
    margin = f"margin {verdict.margin:.3g}"
    if verdict.first_step is not None:
        return f"{verdict}: first past a limit at step {verdict.first_step + 1}, {margin}"
    if verdict.guarantee == Guarantee.NONE:
        return f"{verdict}: within the limits ({margin}), but without a guarantee"
    return f"{verdict}, {margin} ({verdict.guarantee})"


def _digits(center: Array, radius: Array) -> int:
    """Enough significant digits to show the narrowest set's ends apart."""
    ratio = float(abs(center).max()) / max(float(radius.min()), 1e-300)
    return min(max(math.ceil(math.log10(max(min(ratio, 1e15), 1.0))) + 2, 3), 15)


def _range(lower: float, upper: float, digits: int) -> str:
    if not math.isfinite(upper - lower):
        return "unbounded"
    return f"{lower:#.{digits}g} to {upper:#.{digits}g}"
