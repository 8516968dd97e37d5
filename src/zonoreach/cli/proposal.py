"""The answer of `zonoreach plan`, printed or plotted: the wanted plan beside the one found."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.cli.answer import Answer
from zonoreach.evaluation.report.terminal import aligned, print_items, print_line
from zonoreach.online import SafePlan
from zonoreach.predictor import Predictor
from zonoreach.reach import Guarantee
from zonoreach.sets import Zonotope

_TOUCHING = 0.01  # of the set's radius


class Proposal:
    """Steps count rows ahead, from 1."""

    def __init__(
        self,
        predictor: Predictor,
        outputs: Array,
        inputs: Array,
        wanted: Array,
        found: SafePlan,
        limits: Mapping[str, tuple[float, float]],
        scope: str,
    ) -> None:
        self._layout, self._outputs, self._inputs = predictor.layout, outputs, inputs
        self._found, self._limits = found, limits
        self._label = "safe" if found.feasible else "closest"
        self._plans = {"wanted": wanted, self._label: found.plan}
        tubes = {"wanted": predictor.predict(outputs, inputs, wanted), self._label: found.tube}
        if not found.changed:
            del self._plans[self._label], tubes[self._label]
        self._answers = {
            label: Answer(tube, self._layout.outputs, limits, scope)
            for label, tube in tubes.items()
        }

    def print(self) -> None:
        console, found = Console(), self._found
        with console.capture() as text:  # on a closed pipe rich would exit with 1, a verdict
            if not found.feasible:
                print_line(console, f"No safe plan was found: {found.cause}.")
            elif found.changed:
                count = found.plan.size - (found.plan == self._plans["wanted"]).sum()
                print_line(
                    console, f"The nearest safe plan changes {count} of {found.plan.size} values."
                )
            else:
                print_line(console, "The wanted plan is already inside, so it is unchanged.")
            if found.changed:
                console.print()
                for line in aligned(list(self._changes()), range(1, 5), 2):
                    print_line(console, line)
            if found.changed or not found.feasible:
                title = "Binding limits" if found.feasible else "Least violation"
                print_items(console, title, list(self._binding()) or self._other_reason())
            verdicts = [
                (f"{label} plan, {name}:", answer.sentence(name))
                for label, answer in self._answers.items()
                for name in found.verdicts
            ]
            print_items(console, "Verdict", verdicts)
        print(text.get(), end="")

    def plot(self, path: Path) -> None:
        from zonoreach.evaluation.report.plan import plot_plans

        tubes: dict[str, dict[str, Zonotope]] = {}
        for label, answer in self._answers.items():
            for name in self._found.verdicts:
                band = answer.tubes[name].band(answer.scope)
                kind = name + " (no guarantee)" * (band.guarantee == Guarantee.NONE)
                tubes.setdefault(label, {})[kind] = answer.ranges(band)
        history = dict(zip(answer.signals, answer.past(self._outputs).T, strict=True))
        applied = dict(zip(self._layout.inputs, self._inputs.T, strict=True))
        plot_plans(path, history, applied, self._plans, tubes, self._limits)

    def _changes(self) -> Iterator[list[str]]:
        yield ["input", "steps ahead", "wanted", self._label, "change"]
        wanted, plan = self._plans.values()
        for index, name in enumerate(self._layout.inputs):
            for row in np.flatnonzero(plan[:, index] != wanted[:, index]):
                old, new = wanted[row, index], plan[row, index]
                yield [name, str(row + 1), f"{old:.6g}", f"{new:.6g}", f"{new - old:+.3g}"]

    def _binding(self) -> Iterator[tuple[str, str]]:
        """Each limit that a required tube of the found plan touches or passes."""
        *_, answer = self._answers.values()
        for tube in self._found.verdicts:
            sets = answer.ranges(answer.tubes[tube].band(answer.scope))
            for name, (low, high) in self._limits.items():
                own = sets.project([answer.signals.index(name)])
                for side, end, sign in (("≥", low, -1), ("≤", high, 1)):
                    if not math.isfinite(end) or not np.isfinite(own.radius).all():
                        continue
                    past = own.support([sign]) - sign * end
                    steps = 1 + np.flatnonzero(past > -_TOUCHING * own.radius[:, 0])
                    what = f"touches it at {_steps(steps.tolist())}"
                    if past.max() > 0:
                        what = f"passes it by {past.max():.3g}, most at step {past.argmax() + 1}"
                    if len(steps):
                        yield f"{name} {side} {end:g}:", f"the {tube} tube {what}"

    def _other_reason(self) -> list[tuple[str, str]]:
        """Why a plan was changed, if no limit on an output binds."""
        if not self._found.feasible:
            return []
        wanted = self._answers["wanted"]
        for tube in (wanted.tubes[name] for name in self._found.verdicts):
            if tube.guarantee == Guarantee.NONE:
                return [("none on the outputs.", f"The wanted plan has no guarantee: {tube.note}")]
        return [("none on the outputs.", "The bounds or the limits on change decide.")]


def _steps(steps: list[int]) -> str:
    """Such as: steps 2, 5 to 9."""
    firsts = [step for step in steps if step - 1 not in steps]
    lasts = [step for step in steps if step + 1 not in steps]
    runs = [f"{a} to {b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)]
    return f"step{'s' * (len(steps) > 1)} {', '.join(runs)}"
