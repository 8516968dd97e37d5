"""What callers hand to the monitor, the planner and the filter, checked and matched by name."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from zonoreach.arrays import Array, finite
from zonoreach.data import labelled
from zonoreach.data.logs import Layout
from zonoreach.data.logs.names import listed
from zonoreach.data.query import Query, Sets
from zonoreach.data.signals import Columns
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.problem.judge import TUBES
from zonoreach.predictor import Predictor
from zonoreach.reach.limits import Limits


def check_predictor(predictor: Predictor, user: str) -> None:
    """Require a predictor of measured queries. `user` starts the message, as in "A monitor"."""
    if not isinstance(predictor, Predictor):
        raise InputError(
            f"{user} needs a predictor, as from zonoreach.load(folder); "
            f"got {type(predictor).__name__}."
        )
    if not predictor.measured:
        raise InputError(f"{user} needs a predictor that was trained with query=measured.")


def for_planning(predictor: Predictor, disturbances: Columns | None, require: str) -> Predictor:
    """Set the predictor's disturbances, and check that it can plan for the required tubes."""
    check_predictor(predictor, "Planning")
    predictor = predictor.with_disturbances(disturbances)
    if not predictor.layout.chosen:
        but = " but disturbances" if predictor.layout.inputs else ""
        raise InputError(f"The predictor has no inputs{but}, so there is nothing to plan.")
    check_choice(require, "require", list(TUBES))
    if require != "calibrated" and (absence := model.envelope_absence(predictor)):
        raise InputError(f"require={require} needs an envelope, and there is none: {absence}")
    return predictor


def limits(given: Limits, predictor: Predictor) -> Limits:
    """Check limits, and return them by position."""
    if not isinstance(given, Limits):
        raise InputError("limits must be a zonoreach.Limits, such as Limits.box(lower, upper).")
    by_position = given.for_outputs(predictor.layout.outputs)
    by_position.require_outputs(predictor.dimensions.n_y)
    return by_position


def offset(given: Any, predictor: Predictor) -> Array:
    """Return one radius an input. Chosen inputs may have one too, as for an inexact valve."""
    return np.zeros(predictor.dimensions.n_u) if given is None else predictor.offset_radii(given)


def forecast_ranges(radius: Array, predictor: Predictor) -> Array:
    """Check the radii (rows, n_u) of a wanted plan, in which only disturbances may have any."""
    layout = predictor.layout
    for index in np.flatnonzero(radius.any(axis=0)):
        name = layout.inputs[index]
        if name not in layout.disturbances:
            raise InputError(
                f'The wanted plan gives a range for "{name}". Give it one value a row, or name it '
                "in disturbances if nobody chooses it."
            )
    return radius


def check_choice(value: str, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def check_rate(rate: float) -> None:
    if not isinstance(rate, Real):
        raise InputError(f"The adaptation rate must be a number in (0, 1]; got {rate!r}.")


def numbers(value: Any, what: str) -> Array:
    """Copy `value` into a float array, with NaN for None."""
    try:
        if not np.iscomplexobj(value):
            return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The {what} must be real numbers; got {value!r:.80}.")


def sample(value: Any, names: Sequence[str], what: str) -> Array:
    """Return one value for each of `names`. `what` is a plural, such as "outputs"."""
    values = numbers(labelled.by_name(value, names, f"the {what}"), what).ravel()
    if len(values) != len(names):
        raise InputError(f"A sample has {len(names)} {what} ({listed(names)}); got {len(values)}.")
    return values


def finite_sample(value: Any, names: Sequence[str], what: str) -> Array:
    return finite(sample(value, names, what), f"The sample of {what}")


def input_sample(value: Any, layout: Layout, what: str) -> Array:
    return finite_sample(labelled.from_words(value, layout, f"the {what}"), layout.inputs, what)


def query_within_horizon(
    predictor: Predictor, outputs: Sets, inputs: Sets, plan: Sets | None
) -> Query:
    """Make a query from a history by position, and a plan that may go by name."""
    plan = labelled.plan(plan, predictor.layout)
    query = Query.of(outputs, inputs, plan, predictor.dimensions, any_horizon=True)
    rows, horizon = query.dimensions.horizon, predictor.horizon
    if rows > horizon:
        raise InputError(
            f"The plan has {rows:,} rows, but a monitor reaches only as far as the "
            f"trained horizon, {horizon}. Give its first {horizon} rows, or train with "
            f"horizon={rows}."
        )
    return query
