"""One plan for all scenarios of some requirements, by tightening the limits of a single search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.logs.names import matching
from zonoreach.data.logs.records import Past
from zonoreach.data.logs.words import column_of_each
from zonoreach.errors import InputError
from zonoreach.online import SafePlan
from zonoreach.online.model import closed_sets
from zonoreach.online.problem.judge import SEARCHED
from zonoreach.predictor import Predictor
from zonoreach.predictor.tuning.requirements import Requirements
from zonoreach.predictor.tuning.review import Review, signal_of
from zonoreach.predictor.tuning.scenario import Scenario
from zonoreach.reach import Tube
from zonoreach.reach.combinations import NamedLimits, weights_of
from zonoreach.sets import Zonotope

_ROUNDS = 4  # of tightening. A linear model needs one, and more help a nonlinear one little
_RESERVE = 0.01  # of a tube's radius, for each round that has failed. More costs nearness


def under_forecast(
    requirements: Requirements, predictor: Predictor, wanted: Zonotope
) -> tuple[Predictor, Zonotope]:
    """With the common forecast in the plan. Nobody chooses an input that any scenario forecasts."""
    requirements.require_rows(len(wanted.center))
    forecast = [name for case in requirements.cases() for name in case.forecast]
    layout = predictor.layout
    unchosen = [
        name
        for name, column in zip(layout.inputs, column_of_each(layout), strict=True)
        if name in layout.disturbances or matching(column, forecast)
    ]
    predictor = replace(predictor, layout=replace(layout, disturbances=tuple(unchosen)))
    return predictor, Scenario(forecast=requirements.forecast).plan(predictor, wanted)


def narrow_inputs(
    requirements: Requirements,
    predictor: Predictor,
    bounds: dict[str, tuple[float, float]],
    max_change: dict[str, float | None],
) -> None:
    """Narrow `bounds` and `max_change` to the limits that hold on chosen inputs at every step."""
    layout = predictor.layout
    for case in requirements.cases():
        offset = (
            predictor.offset_radii(case.offset) if case.offset else np.zeros(len(layout.inputs))
        )
        for limit in case.limits:
            name, _ = signal_of(limit.signal, predictor)
            if name not in layout.inputs or name in layout.disturbances:
                continue
            if limit.span(requirements.steps):
                continue
            unsure = offset[layout.inputs.index(name)]
            lower, upper = limit.ends(limit.min, limit.max, 1)
            low, high = bounds.get(name, (-np.inf, np.inf))
            bounds[name] = max(low, lower[0] + unsure), min(high, upper[0] - unsure)
            if limit.max_change is not None:
                given = max_change.get(name)
                max_change[name] = min(np.inf if given is None else given, limit.max_change)


def nearest_for_all(
    requirements: Requirements,
    predictor: Predictor,
    past: Past,
    wanted: Zonotope,
    search: Callable[[NamedLimits], SafePlan],
) -> tuple[SafePlan, NamedLimits, Review]:
    """The plan, the limits that `search` had for it, and the verdict in each scenario.

    The search knows only the common forecast. So each limit is drawn in by how much further any
    scenario's tube reaches than that one's. The requirements then judge the result.
    """
    history, names = (past.outputs, past.inputs), predictor.layout.outputs
    common = predictor.predict(*history, wanted, offset=requirements.offset or None)
    review = requirements.check(predictor, *history, plan=wanted)
    for failed in range(_ROUNDS):
        if not (limits := _tightened(review, common, names, failed * _RESERVE)):
            raise InputError("A plan needs a min or a max on at least one output. Require one.")
        found = search(limits)
        plan, common = Zonotope.box(found.plan, wanted.radius), found.tube
        review = requirements.check(predictor, *history, plan=plan, doubt=SEARCHED * found.changed)
        if review or not found.feasible:
            return found, limits, review
    unmet = next(own.requirement for own in review.findings if not own.verdict)
    cause = f"the requirement {unmet} is not shown to hold"
    return replace(found, cause=cause), limits, review


@np.errstate(invalid="ignore")
def _tightened(review: Review, common: Tube, names: tuple[str, ...], reserve: float) -> NamedLimits:
    limits: dict[str, tuple[Array, Array]] = {}
    for scenario in review.scenarios:
        for name in scenario.on_outputs:
            both = np.outer([-1, 1], weights_of(name, names))
            own, usual = (
                closed_sets(t.joint)[:, None].support(both) for t in (scenario.tube, common)
            )
            radius = own.mean(axis=1, keepdims=True)
            further = own - usual + reserve * radius
            below, above = np.nan_to_num(further, posinf=0, neginf=0).T
            lower, upper = scenario.levels[name]
            low, high = limits.get(name, (lower + below, upper - above))
            limits[name] = np.maximum(low, lower + below), np.minimum(high, upper - above)
    return limits
