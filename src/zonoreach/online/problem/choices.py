"""Inputs in words. Each word but the first is an input of 0 or 1, and at most one of them is 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.labelled import word_inputs
from zonoreach.data.logs import Layout, matching
from zonoreach.data.logs.numbers import is_switch
from zonoreach.data.logs.words import inputs_of, patterns, places_of


@dataclass(frozen=True, eq=False)
class Choice:
    """The words that a plan may give one column."""

    places: list[int]  # of its inputs
    allowed: Array  # (words, places)

    def nearest(self, inputs: Array) -> Array:
        """Return the allowed word nearest to each row of `inputs`, (..., places)."""
        distances = np.square(inputs[..., None, self.places] - self.allowed).sum(axis=-1)
        return np.asarray(self.allowed[distances.argmin(axis=-1)])


def resolve_words(levels: Any, layout: Layout) -> tuple[Any, list[Choice]]:
    """Turn the words in `levels` into numbers, and list a `Choice` for columns of over two."""
    if not (layout.words and isinstance(levels, Mapping | None)):
        return levels, []
    numbers = dict(levels or {})
    choices = []
    for column, words in layout.words.items():
        names = inputs_of(column, layout)
        keys = [*numbers]
        if names[0] in layout.disturbances:
            continue
        matches = matching(column, [str(key) for key in keys])
        given = numbers.pop(keys[matches[0]]) if matches else None
        allowed = patterns(words)
        if given is not None and (np.size(given) or is_switch(words)):  # a switch may be dimmed
            allowed = word_inputs(given, column, layout, "levels").reshape(-1, len(names))
        numbers = dict(zip(names, allowed.T, strict=True)) | numbers
        if len(names) > 1:
            choices.append(Choice(places_of(column, layout), allowed))
    return numbers, choices
