"""The answer of `zonoreach predict` as a table, CSV, JSON or a plot."""

import csv
import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.cli.combinations import half_spaces, weights_of
from zonoreach.evaluation.report.terminal import aligned, print_items, print_line
from zonoreach.evaluation.report.text import csv_cell, printable
from zonoreach.reach import Guarantee, Tube, Verdict
from zonoreach.sets import Zonotope
from zonoreach.storage import plain


class Answer:
    """Both tubes, with their verdicts if there are limits. Steps count rows ahead, from 1."""

    def __init__(
        self,
        tube: Tube,
        names: Sequence[str],
        limits: Mapping[str, tuple[float, float]],
        scope: str = "plan",
    ) -> None:
        assert tube.envelope is not None
        self.tubes = {"calibrated": tube, "envelope": tube.envelope}
        self.names, self.limits, self.scope = names, limits, scope
        self.combinations = {key: weights_of(key, names) for key in limits if key not in names}
        self.verdicts: dict[str, Verdict] = {}
        self.tightest: dict[str, str] = {}  # the output or combination with the least margin
        self.bands = dict(self.tubes)  # what is shown: the tubes, and any other that was judged
        if limits:
            if (band := tube.band(scope)).note != tube.note or (
                band.sets.radius != tube.sets.radius
            ).any():
                self.bands = {"calibrated": tube, "whole plan": band, "envelope": tube.envelope}
            spaces, limited = half_spaces(limits, names)
            lengths = np.linalg.norm(spaces.normals, axis=1)  # margins in the units of each limit
            for label, found in self.tubes.items():
                room = spaces.margins(found.band(scope).sets).min(axis=0) * lengths
                self.verdicts[label] = replace(found.check(spaces, scope), margin=float(room.min()))
                self.tightest[label] = limited[room.argmin()]

    @property
    def signals(self) -> list[str]:
        """The outputs, and then the combinations that have limits."""
        return [*self.names, *self.combinations]

    def past(self, history: Array) -> Array:
        """The values of the `signals` for outputs (rows, n_y)."""
        return np.column_stack([history, *(history @ w for w in self.combinations.values())])

    def ranges(self, tube: Tube) -> Zonotope:
        """The range of each of the `signals`, as boxes."""
        weights = np.reshape(list(self.combinations.values()), (-1, len(self.names)))
        about_zero = Zonotope(np.zeros_like(tube.center), tube.generators)
        return Zonotope.box(
            np.hstack([tube.center, tube.center @ weights.T]),
            np.hstack([tube.sets.radius, about_zero[:, None].support(weights)]),
        )

    def sentence(self, label: str) -> str:
        """The verdict on one tube, in words."""
        return _sentence(self.verdicts[label], self.tightest[label])

    def print(self) -> None:
        console = Console()
        with console.capture() as text:  # on a closed pipe rich would exit with 1, a verdict
            self._tabulate(console)
        print(text.get(), end="")

    def _tabulate(self, console: Console) -> None:
        rows = [["output", "steps ahead", "centre", *self.bands]]
        calibrated, *_ = bands = [self.ranges(tube) for tube in self.bands.values()]
        for output, name in enumerate(self.signals):
            power = _resolution(calibrated.center[:, output], calibrated.radius[:, output])
            for step, center in enumerate(calibrated.center[:, output]):
                ranges = [
                    _range(tube.lower[step, output], tube.upper[step, output], power)
                    for tube in bands
                ]
                middle = _rounded(center, power, ROUND_HALF_EVEN)
                rows.append([printable(name), str(step + 1), middle, *ranges])
        for line in aligned(rows, range(1, len(rows[0])), 2):
            print_line(console, line)
        claims = [(f"{label}:", f"{t.guarantee}: {t.note}") for label, t in self.bands.items()]
        print_items(console, "Guarantees", claims)
        verdicts = [(f"{label}:", self.sentence(label)) for label in self.verdicts]
        print_items(console, "Verdict", verdicts)

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        heads = ["tube", "output", "steps_ahead", "center", "lower", "upper", "guarantee"]
        writer.writerow([*heads, "verdict", "note", "risk", "judged_lower", "judged_upper"])
        for label, tube in self.tubes.items():
            verdict, band = self.verdicts.get(label), self.ranges(tube.band(self.scope))
            risk = None if verdict is None else verdict.risk
            claim = [tube.guarantee, verdict, csv_cell(tube.note), risk]
            own = self.ranges(tube)
            for output, name in enumerate(self.signals):
                ends = (part[:, output].tolist() for part in (own.center, own.lower, own.upper))
                for step, values in enumerate(zip(*ends, strict=True), 1):
                    judged = [end[step - 1, output].item() for end in (band.lower, band.upper)]
                    row = [label, csv_cell(name), step, *values, *claim]
                    writer.writerow(row + (judged if self.limits else [None, None]))
        return text.getvalue()

    def as_json(self) -> str:
        document: dict[str, object] = {"format": 1, "outputs": self.names, "limits": self.limits}
        for label, tube in self.tubes.items():
            entry: dict[str, Any] = {"guarantee": str(tube.guarantee), "note": tube.note}
            entry |= {key: getattr(tube, key) for key in ("center", "lower", "upper", "generators")}
            if (verdict := self.verdicts.get(label)) is not None:
                first = None if verdict.first_step is None else verdict.first_step + 1
                entry |= {"verdict": str(verdict), "steps_ahead": first, "margin": verdict.margin}
                entry |= {"output": self.tightest[label], "risk": verdict.risk}
                band = tube.band(self.scope)
                entry["judged"] = {"scope": verdict.scope, "note": band.note} | {
                    "lower": band.lower,
                    "upper": band.upper,
                }
            own = self.ranges(tube)
            for place, (name, weights) in enumerate(self.combinations.items(), len(self.names)):
                ends = {"lower": own.lower[:, place], "upper": own.upper[:, place]}
                entry.setdefault("combinations", {})[name] = {"weights": weights, **ends}
            document[label] = entry
        return json.dumps(plain(document), indent=1) + "\n"

    def plot(self, path: Path, history: Array, plane: Sequence[int] | None = None) -> None:
        """Each signal over the steps, or the two outputs of `plane` against each other."""
        from zonoreach.evaluation.report.answer import plot_answer, plot_plane

        words = {Guarantee.NONE: "no guarantee"}
        tubes = {
            f"{label} ({words.get(tube.guarantee, tube.guarantee)})": tube
            for label, tube in self.bands.items()
        }
        if plane is None:
            ranges = {label: self.ranges(tube) for label, tube in tubes.items()}
            plot_answer(path, self.signals, self.past(history), ranges, self.limits)
            return
        lines = []
        if self.limits:
            spaces, _ = half_spaces(self.limits, self.names)
            within = ~np.delete(spaces.normals, plane, axis=1).any(axis=1)
            lines = list(zip(spaces.normals[within][:, plane], spaces.offsets[within], strict=True))
        flat = {label: tube.sets.project(plane) for label, tube in tubes.items()}
        plot_plane(path, [self.names[place] for place in plane], flat, lines)


FORMATS: dict[str, Callable[[Answer], str]] = {"csv": Answer.as_csv, "json": Answer.as_json}


def _sentence(verdict: Verdict, tightest: str) -> str:
    margin = f"margin {verdict.margin:.3g} on {tightest}"
    if not math.isfinite(verdict.margin):
        margin = f"{tightest} is unbounded"
    if verdict.risk is not None:  # rounded up, so that it claims no more than it may
        power = math.floor(math.log10(verdict.risk)) - 1
        margin += f", risk {_rounded(verdict.risk * (1 - 1e-12), power, ROUND_CEILING)}"
    if verdict.first_step is not None:
        return f"{verdict}: first past a limit at step {verdict.first_step + 1}, {margin}"
    if verdict.guarantee == Guarantee.NONE:
        return f"{verdict}: within the limits ({margin}), but without a guarantee"
    by_step = verdict.scope == "step" and verdict.guarantee != Guarantee.DETERMINISTIC
    return f"{verdict}{' at each step by itself' * by_step}, {margin} ({verdict.guarantee})"


def _resolution(center: Array, radius: Array) -> int:
    """The power of ten that shows the narrowest set's radius to two figures."""
    size = np.maximum(radius, 1e-12 * abs(center))
    size = size[np.isfinite(size) & (size > 0)]
    return math.floor(math.log10(size.min())) - 1 if size.size else -3


def _rounded(value: float, power: int, rounding: str) -> str:
    if not math.isfinite(value):
        return "unbounded"
    exact = Decimal(value)
    step = Decimal(1).scaleb(max(power, exact.adjusted() - 14))
    if not (shown := exact.quantize(step, rounding)):
        return "0"
    return f"{shown:f}" if -6 <= shown.adjusted() < 12 else f"{shown:e}"


def _range(lower: float, upper: float, power: int) -> str:
    """Rounded outward, so that the table claims no more than the tube."""
    if not (math.isfinite(lower) and math.isfinite(upper)):
        return "unbounded"
    return f"{_rounded(lower, power, ROUND_FLOOR)} to {_rounded(upper, power, ROUND_CEILING)}"
