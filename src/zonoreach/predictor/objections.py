"""A predictor's tests of a query, beside those of its sensors.

A failed `Check` gives an objection, which the manual calls a refusal: the tube stays, with the
guarantee `none`. These methods of `Predictor` run the tests:

- `objections`: all of them, on a query up to the trained horizon.
- `basic_checks`: those without the domain's, which an envelope with a given bound still needs.
- `objection_along`: the domain's and the inputs', on some windows of a predicted run.
- `range_objection`: the ranges and the inputs' settings, on every step of a run of any length.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from zonoreach.data.logs.records import Layout
from zonoreach.data.logs.words import places_of
from zonoreach.data.query import Query
from zonoreach.predictor.domain import Check, Prediction, Region, first_cause, range_checks
from zonoreach.predictor.gaps import InputGaps

_UNLIKE = "the query is unlike the calibrated ones"


def domain_objection(domain: Region, layout: Layout, query: Query, prediction: Prediction) -> str:
    """Return why the query lies outside the domain that calibration speaks for, or ""."""
    if layout.disturbances:
        prediction = replace(prediction, disturbances=layout.disturbances)
    cause = first_cause(domain.checks(query, prediction))
    return f"{_UNLIKE}: {cause}" if cause else ""


def out_of_range_objection(domain: Region, query: Query, prediction: Prediction) -> str:
    """Return which input or predicted output leaves the domain's range, or ""."""
    cause = first_cause(range_checks(domain.allowed, query, prediction))
    return f"{_UNLIKE}: {cause}" if cause else ""


def failed_reading_checks(query: Query, codes: Sequence[float]) -> Iterator[Check]:
    """Test that the history holds none of the `codes` that a logger writes for a failed reading."""
    for code in codes:
        cause = f"the query holds {code:g}, which data.missing names as a failed reading"
        for sets in (query.outputs, query.inputs):
            yield Check(sets.center != code, partial(str, cause))


def input_checks(
    layout: Layout, gaps: InputGaps | None, query: Query, prediction: Prediction
) -> Iterator[Check]:
    """Test that the log itself drew no objection, and that it has shown the inputs' settings."""
    if layout.objection:
        yield Check(np.array([False]), partial(str, layout.objection))
    if gaps is not None:
        yield from gaps.checks(query, prediction)
    for column, words in layout.words.items():
        if len(words) <= 2:  # two words share one input, so they cannot both be set
            continue
        places = places_of(column, layout)
        cause = partial(str, f'the query gives "{column}" several words at once')
        for sets in (query.inputs, query.plan):
            yield Check(sets.upper[..., places].sum(axis=-1) <= 1, cause)
