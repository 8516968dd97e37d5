"""A score of the user's: where its code is, and the checks by which it earns a guarantee."""

from __future__ import annotations

import inspect
import json
import pkgutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array, evenly
from zonoreach.conformal.scores import Score
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope

_CHECKED = 500  # sets
_LEVELS = (0.1, 0.5, 0.9, 0.99)  # the quantiles of the scores that are tried as thresholds
_ROUNDING = 1e-6  # of a set's size


@dataclass(frozen=True)
class OwnScore:
    """The import path of a user's score. Calling this imports it; storing and loading do not."""

    target: str
    arguments: str = "{}"  # as JSON

    def __call__(self, floor: Array | None) -> Score:
        """Build the score, with `floor` too if it has such an argument."""
        if str(Path.cwd()) not in sys.path:  # where a user's own classes are expected
            sys.path.append(str(Path.cwd()))
        try:
            make = pkgutil.resolve_name(self.target)
            arguments = json.loads(self.arguments)
            if "floor" in inspect.signature(make).parameters:
                arguments.setdefault("floor", floor)
            score = make(**arguments)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"The score {self.target} cannot be made: {error}.") from error
        if not callable(score) or not hasattr(score, "resize"):
            raise InputError(
                f"The score {self.target} needs __call__(sets, outcomes) and "
                "resize(sets, threshold)."
            )
        return _Checked(score, self.target)


@dataclass(frozen=True, eq=False)
class _Checked:
    """A user's score. Whenever it scores outcomes, a sample of them tests its contract."""

    score: Score
    name: str

    def __call__(self, sets: Zonotope, outcomes: Array) -> Array:
        shape = np.broadcast_shapes(sets.shape, outcomes.shape[:-1])
        scores = np.asarray(self.score(sets, outcomes), np.float64)
        if scores.shape != shape:
            raise self._refusal(f"it gives scores of the shape {scores.shape}, not {shape}")
        finite = np.flatnonzero(np.isfinite(scores))
        sample = np.unravel_index(finite[evenly(len(finite), _CHECKED)], shape)
        if finite.size:
            outcomes = np.broadcast_to(outcomes, (*shape, sets.dim))
            self._check(sets.broadcast_to(shape)[sample], outcomes[sample], scores[sample])
        return scores

    def resize(self, sets: Zonotope, threshold: Array) -> Zonotope:
        resized = self.score.resize(sets, np.asarray(threshold))
        if not isinstance(resized, Zonotope) or resized.center.shape != sets.center.shape:
            raise self._refusal("resize must give a Zonotope for each of its sets")
        return resized

    def _check(self, sets: Zonotope, outcomes: Array, scores: Array) -> None:
        for threshold in np.quantile(scores, _LEVELS):
            resized = self.resize(sets, threshold)
            slack = _ROUNDING * resized.radius + 1e-12 * np.abs(resized.center)
            held = (resized + Zonotope.box(np.zeros(sets.dim), slack)).contains(outcomes)
            missed = ~held & (scores <= threshold)
            if missed.any():
                raise self._refusal(
                    f"an outcome with the score {scores[missed].min():.4g} lies outside its set "
                    f"resized for {threshold:.4g}"
                )
            # A log's errors are scored about zero, and ranges move one set along the plans.
            shift = 10 * resized.radius + np.abs(sets.center) + 1
            moved = self.resize(Zonotope(sets.center + shift, sets.generators), threshold)
            slack = slack + 1e-12 * shift
            if (np.abs(_ends(moved) - shift - _ends(resized)) > slack).any():
                raise self._refusal("a resized set must move with its set, and keep its size")
            smaller = self.resize(sets.scaled(0.5), threshold)
            overhang = np.stack([resized.lower - smaller.lower, smaller.upper - resized.upper])
            if (overhang > slack).any():
                raise self._refusal("a smaller set must not give a larger resized one")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"The score {self.name} earns no guarantee: {cause}.")


def _ends(sets: Zonotope) -> Array:
    return np.stack([sets.lower, sets.upper])
