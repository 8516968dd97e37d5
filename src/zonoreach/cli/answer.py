"""What a command answers: tubes as ranges of named signals, and their verdicts in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.cli.rounding import risk_text
from zonoreach.reach import Guarantee, Tube, Verdict
from zonoreach.reach.combinations import NamedLimits, half_spaces, weights_of
from zonoreach.sets import Zonotope

_BEHAVIOURS = {
    "unsettled": "the loop has not settled by the last step",
    "saturated": "an input ends stuck at a bound",
    "oscillating": "the loop keeps oscillating",
    "unstable": "the loop is unstable",
}


@dataclass(frozen=True, eq=False)
class Ends:
    """The ranges of some signals, each (steps, signals). One end may be infinite by itself."""

    center: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, tube: Tube) -> "Ends":
        return cls(tube.center, tube.lower, tube.upper)

    @property
    def radius(self) -> Array:
        """To the nearer end."""
        with np.errstate(invalid="ignore"):
            return np.asarray(np.minimum(self.center - self.lower, self.upper - self.center))

    def beside(self, other: "Ends") -> "Ends":
        return Ends(
            np.hstack([self.center, other.center]),
            np.hstack([self.lower, other.lower]),
            np.hstack([self.upper, other.upper]),
        )


class Answer:
    """The tubes of a plan or a loop, with their verdicts if there are limits.

    `estimated` says that the envelope's bound was not given. `inputs` names those.
    """

    def __init__(
        self,
        tube: Tube,
        names: Sequence[str],
        limits: NamedLimits,
        scope: str = "plan",
        *,
        estimated: bool = False,
        inputs: Sequence[str] = (),
    ) -> None:
        self.names, self.input_names, self.limits, self.scope = names, inputs, limits, scope
        self.estimated, self.behaviour, self.inputs = estimated, tube.behaviour, tube.inputs
        self.tubes = {"calibrated": tube}
        self.bands = {"calibrated": tube}  # what is shown: the tubes, and any other that was judged
        if limits and _differ(tube, tube.band(scope)):
            self.bands["whole plan" if tube.inputs is None else "whole run"] = tube.band(scope)
        if tube.envelope is not None and tube.inputs is None:  # a loop's is the whole space
            self.tubes["envelope"] = self.bands["envelope"] = tube.envelope
        self.combinations = {key: weights_of(key, names) for key in limits if key not in names}
        self.verdicts: dict[str, Verdict] = {}
        self.tightest: dict[str, str] = {}  # the output or combination with the least margin
        self.tightest_row: dict[str, int] = {}  # and the row of the tube where it has it
        if limits:
            for label in self.tubes:
                self._judge(label)

    @np.errstate(over="ignore", invalid="ignore")  # a tube that overflowed is not shown inside
    def _judge(self, label: str) -> None:
        tube, (spaces, limited) = self.tubes[label], half_spaces(self.limits, self.names)
        lengths = np.hypot.reduce(np.abs(spaces.normals), axis=1)
        margins = tube.band(self.scope).margins(spaces) * lengths  # in the units of each limit
        row, limit = np.unravel_index(margins.argmin(), margins.shape)
        verdict = tube.check(spaces, self.scope)
        self.verdicts[label] = replace(verdict, margin=float(margins[row, limit]))
        self.tightest[label], self.tightest_row[label] = limited[limit], int(row)

    @property
    def signals(self) -> list[str]:
        """The outputs, and then the combinations that have limits."""
        return [*self.names, *self.combinations]

    @property
    def input_bands(self) -> dict[str, Tube]:
        """The tubes of a loop's inputs, under the labels of `bands`."""
        if self.inputs is None:
            return {}
        return dict(zip(self.bands, (self.inputs, self.inputs.band(self.scope)), strict=False))

    def past(self, history: Array) -> Array:
        """The values of the `signals` for outputs (rows, n_y)."""
        return np.column_stack([history, *(history @ w for w in self.combinations.values())])

    @np.errstate(over="ignore", invalid="ignore")
    def ends(self, tube: Tube) -> Ends:
        """The range of each of the `signals`, with each side open only where the tube is."""
        combined = self._combined(tube.sets if tube.closed is None else tube.closed)
        below, above = np.isinf(tube.lower), np.isinf(tube.upper)
        adds, subtracts = self._weights.T > 0, self._weights.T < 0
        lower = np.where(below @ adds | above @ subtracts, -np.inf, combined.lower)
        upper = np.where(above @ adds | below @ subtracts, np.inf, combined.upper)
        return Ends.of(tube).beside(Ends(combined.center, lower, upper))

    @property
    def _weights(self) -> Array:
        return np.reshape(list(self.combinations.values()), (-1, len(self.names)))

    def _combined(self, sets: Zonotope) -> Zonotope:
        """The range of each combination, as boxes."""
        about_zero = Zonotope(np.zeros_like(sets.center), sets.generators)
        radius = about_zero[:, None].support(self._weights)
        return Zonotope.box(sets.center @ self._weights.T, radius)

    def sentence(self, label: str) -> str:
        """The verdict on one tube, in words. Steps count rows ahead, from 1."""
        verdict, tightest = self.verdicts[label], self.tightest[label]
        margin = f"margin {verdict.margin:.3g} on {tightest}"
        if not math.isfinite(verdict.margin):
            margin = f"{tightest} is unbounded"
        if verdict.risk is not None:
            margin += f", {risk_text(verdict.risk, is_bound=verdict.risk_is_bound)}"

        if verdict.first_step is not None:
            text = f"{verdict}: first past a limit at step {verdict.first_step + 1}, {margin}"
        elif verdict.guarantee == Guarantee.NONE:
            text = f"{verdict}: within the limits ({margin}), but without a guarantee"
        else:
            by_step = verdict.scope == "step" and verdict.guarantee != Guarantee.DETERMINISTIC
            reach = " at each step by itself" if by_step else ""
            rests = label == "envelope" and self.estimated
            condition = ", if the estimated bound holds" if rests else ""
            text = f"{verdict}{reach}, {margin} ({verdict.guarantee}{condition})"
        if self.behaviour in _BEHAVIOURS:
            text += f"; {_BEHAVIOURS[self.behaviour]}"
        if verdict.risk_note:
            text += f"; {verdict.risk_note}"
        return text


def _differ(tube: Tube, other: Tube) -> bool:
    same_size = np.array_equal(tube.sets.radius, other.sets.radius, equal_nan=True)
    return tube.note != other.note or not same_size
