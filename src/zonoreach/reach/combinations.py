"""Limits on linear combinations of outputs, as they are typed: T1-T2, or 0.5*T1+0.5*T2."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs import matching
from zonoreach.data.logs.names import listed, unit_of
from zonoreach.errors import InputError
from zonoreach.reach.limits import Limits

# By output or combination, the lower and the upper end: each a number, or one for every step.
NamedLimits = Mapping[str, tuple[float | Array, float | Array]]

_TERM = re.compile(r"\s*([+-]?)\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*)?(.+)", re.DOTALL)
_ARITHMETIC = re.compile(r"^[\d.]+$|[+*]|-\s*[^\d\s]")


def outputs_named(text: str, names: Sequence[str]) -> list[int]:
    """Match `text` to outputs as `matching` does, but never read the 2 of "T1 / 2" as a unit."""
    arithmetic = _ARITHMETIC.search(unit_of(text) or "")
    return [place for place in matching(text, names) if not arithmetic or unit_of(names[place])]


def weights_of(text: str, names: Sequence[str]) -> Array:
    """Parse a combination into the weight of each output.

    Names may hold signs, so every way to cut the text is tried.
    """
    axes = np.eye(len(names))

    @cache
    def parses(start: int) -> list[Array]:
        """Parse text[start:] in up to two ways, which is enough to show an ambiguity."""
        if start == len(text):
            return [np.zeros(len(names))]
        parsed = []
        for end in range(start + 1, len(text) + 1):
            ends_term = end == len(text) or text[end] in "+-"
            term = _TERM.fullmatch(text[start:end]) if ends_term else None
            if term is None:
                continue
            sign, factor, name = term.groups()
            weight = float(sign + (factor or "1"))
            if math.isfinite(weight):
                for output in outputs_named(name.strip(), names):
                    parsed += [weight * axes[output] + rest for rest in parses(end)]
        return parsed[:2]

    candidates = [axes[place] for place in outputs_named(text, names)] or parses(0)
    if len(candidates) > 1:
        raise InputError(f"limits.{text} can be read in two ways. Use full names, as in 1*A-1*B.")
    if not candidates:
        raise InputError(
            f"limits.{text} must name one of the outputs: {listed(names)}. "
            "A combination of them looks like A-B or 0.5*A+0.5*B."
        )
    if not candidates[0].any():
        raise InputError(f"limits.{text} is always zero, so it limits nothing.")
    return np.asarray(candidates[0])


def half_spaces(limits: NamedLimits, names: Sequence[str]) -> tuple[Limits, list[str]]:
    """Turn the finite ends of `limits` into half-spaces, and list the key of each."""
    uppers = [(key, 1, upper) for key, (_, upper) in limits.items()]
    lowers = [(key, -1, lower) for key, (lower, _) in limits.items()]
    sides = [
        (sign * weights_of(key, names), sign * end, key)
        for key, sign, end in uppers + lowers
        if np.isfinite(end).any()
    ]
    normals, offsets, keys = zip(*sides, strict=True)
    return Limits(normals, np.stack(np.broadcast_arrays(*offsets), axis=-1)), list(keys)
