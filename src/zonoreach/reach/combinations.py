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
    """As `matching`, which would take the 2 of "T1 / 2" for a unit that the name leaves out."""
    arithmetic = _ARITHMETIC.search(unit_of(text) or "")
    return [place for place in matching(text, names) if not arithmetic or unit_of(names[place])]


def weights_of(text: str, names: Sequence[str]) -> Array:
    """The weight of each output. Names may hold signs, so every way to cut the text is tried."""
    axes = np.eye(len(names))

    @cache
    def readings(start: int) -> list[Array]:
        """At most two, which is enough to know of a doubt."""
        if start == len(text):
            return [np.zeros(len(names))]
        found = []
        for end in range(start + 1, len(text) + 1):
            if text[end : end + 1] in "+-" and (term := _TERM.fullmatch(text[start:end])):
                weight = float(term[1] + (term[2] or "1"))
                for place in outputs_named(term[3].strip(), names) if math.isfinite(weight) else ():
                    found += [weight * axes[place] + rest for rest in readings(end)]
        return found[:2]

    found = [axes[place] for place in outputs_named(text, names)] or readings(0)
    if len(found) > 1:
        raise InputError(f"limits.{text} can be read in two ways. Use full names, as in 1*A-1*B.")
    if not found:
        raise InputError(
            f"limits.{text} must name one of the outputs: {listed(names)}. "
            "A combination of them looks like A-B or 0.5*A+0.5*B."
        )
    if not found[0].any():
        raise InputError(f"limits.{text} is always zero, so it limits nothing.")
    return np.asarray(found[0])


def half_spaces(limits: NamedLimits, names: Sequence[str]) -> tuple[Limits, list[str]]:
    """The finite ends of `limits`, and for each the output or combination that it limits."""
    sides = [
        (sign * weights_of(key, names), sign * ends[sign > 0], key)
        for sign in (1, -1)
        for key, ends in limits.items()
        if np.isfinite(ends[sign > 0]).any()
    ]
    normals, offsets, keys = zip(*sides, strict=True)
    return Limits(normals, np.stack(np.broadcast_arrays(*offsets), axis=-1)), list(keys)
