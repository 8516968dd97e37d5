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
        """The allowed word nearest to each row of `inputs`, (..., places)."""
        distances = np.square(inputs[..., None, self.places] - self.allowed).sum(axis=-1)
        return np.asarray(self.allowed[distances.argmin(axis=-1)])


def among_words(levels: Any, layout: Layout) -> tuple[Any, list[Choice]]:
    """`levels` with numbers for its words, and the choice of each column that has over two."""
    if not (layout.words and isinstance(levels, Mapping | None)):
        return levels, []
    numbers, choices = dict(levels or {}), []
    for column, words in layout.words.items():
        names, keys = inputs_of(column, layout), [*numbers]
        if names[0] in layout.disturbances:
            continue
        given = next((numbers.pop(keys[i]) for i in matching(column, [*map(str, keys)])), None)
        allowed = patterns(words)
        if given is not None and (np.size(given) or is_switch(words)):  # a switch may be dimmed
            allowed = word_inputs(given, column, layout, "levels").reshape(-1, len(names))
        numbers = dict(zip(names, allowed.T, strict=True)) | numbers
        choices += [Choice(places_of(column, layout), allowed)] if names[1:] else []
    return numbers, choices
