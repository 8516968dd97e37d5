"""The answer of `zonoreach plan`, printed or plotted: the wanted plan beside the one found."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from rich.console import Console

from zonoreach.cli.answer import Answer, Ends
from zonoreach.data.logs.names import listed
from zonoreach.data.logs.records import Past
from zonoreach.data.logs.words import as_logged, spelt
from zonoreach.evaluation.report.terminal import aligned, print_items, print_line
from zonoreach.online import SafePlan
from zonoreach.online.model import closed_sets
from zonoreach.online.problem.judge import SEARCHED
from zonoreach.predictor import Predictor
from zonoreach.reach import Guarantee
from zonoreach.reach.combinations import NamedLimits, half_spaces, weights_of
from zonoreach.sets import Zonotope

HELD = "with the last inputs held"
_TOUCHING = 0.01  # of the set's radius. More also names limits that are only near


class Proposal:
    """The wanted plan and the proposed one, each with its tubes. Steps count from 1."""

    def __init__(
        self,
        predictor: Predictor,
        past: Past,
        wanted: Zonotope,
        offset: Mapping[str, float | None],
        proposed: SafePlan,
        limits: NamedLimits,
        scope: str,
        staying: str,
    ) -> None:
        """`staying` says how the plant was to stay inside afterwards, if that was asked for."""
        self._layout = predictor.layout
        self._past = past
        self._stays = staying
        self._columns = as_logged(predictor.layout).inputs
        self._looks_further = predictor.replay is not None
        self._proposed = proposed
        self._limits = limits
        self._label = "safe" if proposed.feasible else "closest"
        self._plans = {"wanted": wanted.center, self._label: proposed.plan}
        self._reach = wanted.radius + predictor.offset_radii(offset)
        wanted_tube = predictor.predict(past.outputs, past.inputs, wanted, offset=offset or None)
        tubes = {"wanted": wanted_tube, self._label: proposed.tube}
        if not proposed.changed:
            del self._plans[self._label], tubes[self._label]
        estimated = not predictor.envelope.status.given
        self._answers = {
            label: Answer(
                tube,
                self._layout.outputs,
                limits,
                scope,
                estimated=estimated,
                inputs=self._layout.inputs,
                plan=Zonotope.box(self._plans[label], self._reach),
            )
            for label, tube in tubes.items()
        }

    @property
    def answer(self) -> Answer:
        """The answer for the proposed plan, or for the wanted one if that is unchanged."""
        return [*self._answers.values()][-1]

    def text(self, scenarios: str = "") -> str:
        """The printed answer. Any text of `scenarios` replaces the verdicts on the limits."""
        console = Console()
        proposed = self._proposed
        with console.capture() as text:  # on a closed pipe rich would exit with 1, a verdict
            if not proposed.feasible:
                print_line(console, f"No safe plan was found: {proposed.cause}.")
            elif proposed.changed:
                count = len([*self._changes()])
                size = len(proposed.plan) * len(self._columns)
                print_line(console, f"The nearest safe plan changes {count} of {size} values.")
            else:
                print_line(console, "The wanted plan is already inside, so it is unchanged.")
            if proposed.changed:
                console.print()
                heads = ["input", "steps ahead", "wanted", self._label, "change"]
                for line in aligned([heads, *self._changes()], range(1, 5), 2):
                    print_line(console, line)
            if proposed.changed or not proposed.feasible:
                title = "Binding limits" if proposed.feasible else "Least violation"
                print_items(console, title, list(self._binding()) or self._other_reason())
            if not (proposed.feasible or proposed.violation or scenarios):
                print_line(console, f"No limit is broken, but {proposed.cause}.")
            if scenarios:
                console.out(scenarios, end="", highlight=False)
            else:
                self._print_verdicts(console)
            print_items(console, "Note", list(self._remarks(bool(scenarios))))
        return text.get()

    def _print_verdicts(self, console: Console) -> None:
        proposed = self._proposed
        verdicts = [
            (f"{label} plan, {name}:", answer.sentence(name))
            for label, answer in self._answers.items()
            for name in proposed.verdicts
        ]
        print_items(console, "Verdict", verdicts)
        if proposed.changed and proposed.feasible and "calibrated" in proposed.verdicts:
            print_items(console, "Guarantee", [(f"{proposed.tube.guarantee}:", SEARCHED)])

    def plot(self, path: Path) -> None:
        from zonoreach.evaluation.report.answer import Inputs, plot_answer

        tubes: dict[str, Ends] = {}
        for label, answer in self._answers.items():
            for name in self._proposed.verdicts:
                band = answer.tubes[name].band(answer.scope)
                kind = name + " (no guarantee)" * (band.guarantee == Guarantee.NONE)
                tubes[f"{label}, {kind}"] = answer.ends(band)
        plans = {label: each.plan for label, each in self._answers.items() if each.plan is not None}
        inputs = Inputs(self._layout.inputs, self._past.inputs, plans)
        history = answer.past(self._past.outputs)
        plot_answer(path, answer.signals, history, tubes, self._limits, inputs, self._past.now)

    def _remarks(self, scenarios: bool) -> Iterator[tuple[str, str]]:
        """What a plan that is called safe may still get wrong."""
        proposed = self._proposed
        if not proposed.feasible:
            return
        names = [*dict.fromkeys(name for name, *_ in self._changes())]
        if self._columns[1:] and names and not self._layout.disturbances:
            advice = "If nobody can choose an input, name it in disturbances=[NAME]."
            yield "moved:", f"{listed(names)}. {advice}"
        if proposed.switching:
            yield "switching:", f"{proposed.switching}. To prevent that, give min_hold.NAME=ROWS."
        lead = "afterwards, without the scenarios' changes:" if scenarios else "afterwards:"
        if proposed.afterwards:
            advice = " Plan again in time, or ask for stay=true." * self._looks_further
            yield lead, f"{proposed.afterwards}.{advice}"
        else:
            stays = "the tube stays inside as far as it was followed (approximate)"
            yield lead, f"{self._stays or HELD}, {stays}."

    def _changes(self) -> Iterator[list[str]]:
        """A row for each changed value. A column is in words for both plans or for neither."""
        steps = len(self._proposed.plan)
        both = spelt(np.vstack([self._plans["wanted"], self._proposed.plan]), self._layout)
        for name, cells in both.items():
            for step, (old, new) in enumerate(zip(cells, cells[steps:], strict=False), start=1):
                if old != new and isinstance(old, str):
                    yield [name, str(step), old, new, ""]
                elif old != new:
                    yield [name, str(step), f"{old:.6g}", f"{new:.6g}", f"{new - old:+.3g}"]

    def _binding(self) -> Iterator[tuple[str, str]]:
        """Each limit that a required tube of the found plan touches or passes."""
        answer = self.answer
        spaces, limited = half_spaces(self._limits, self._layout.outputs)
        lengths = np.linalg.norm(spaces.normals, axis=1)  # margins in the units of each limit
        for tube in self._proposed.verdicts:
            band = answer.tubes[tube].band(answer.scope)
            sets = closed_sets(band)
            through_zero = spaces.moved(np.zeros(len(limited)))  # a limit may be infinite
            radii = -through_zero.margins(Zonotope(np.zeros_like(sets.center), sets.generators))
            margins = band.margins(spaces)
            for index, name in enumerate(limited):
                room = margins[:, index]
                steps = 1 + np.flatnonzero(room < _TOUCHING * radii[:, index])
                if not len(steps) or not (room > -np.inf).all():
                    continue
                what = f"touches it at {_steps(steps.tolist())}"
                if room.min() < 0:
                    past = -room.min() * lengths[index]
                    what = f"passes it by {past:.3g}, most at step {room.argmin() + 1}"
                upper = bool(spaces.normals[index] @ weights_of(name, self._layout.outputs) > 0)
                ends = np.broadcast_to(self._limits[name][upper], room.shape)[steps - 1]
                value = f"{ends[0]:g}" if (ends == ends[0]).all() else "its moving limit"
                yield f"{name} {'≤' if upper else '≥'} {value}:", f"the {tube} tube {what}"

    def _other_reason(self) -> list[tuple[str, str]]:
        """Why a plan was changed, if no limit on an output binds."""
        if not self._proposed.feasible:
            return []
        wanted = self._answers["wanted"]
        reason = "The bounds, the levels or the limits on change decide."
        if self._stays:
            reason = "The bounds, the levels, the limits on change or the steps afterwards decide."
        for name in self._proposed.verdicts:
            band = wanted.tubes[name].band(wanted.scope)
            if band.guarantee == Guarantee.NONE:
                reason = f"The wanted plan has no guarantee: {band.note}"
            elif wanted.verdicts[name].first_step is not None and np.isfinite(
                wanted.verdicts[name].margin
            ):
                reason = "The wanted plan passes one, and the safe plan keeps some room"
                reason += " for the steps afterwards." if self._stays else "."
            elif not np.isfinite(wanted.verdicts[name].margin):
                reason = f"The wanted plan's tube is unbounded: {band.note}"
        return [("none on the outputs.", reason)]


def _steps(steps: list[int]) -> str:
    """Such as: steps 2, 5 to 9."""
    firsts = [step for step in steps if step - 1 not in steps]
    lasts = [step for step in steps if step + 1 not in steps]
    runs = [f"{a} to {b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)]
    return f"step{'s' * (len(steps) > 1)} {', '.join(runs)}"
