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
    """Put the common forecast into the plan, and mark forecast inputs as disturbances.

    An input counts as forecast if any scenario forecasts it.
    """
    requirements.require_rows(len(wanted.center))
    forecast = [name for case in requirements.cases() for name in case.forecast]
    layout = predictor.layout
    disturbances = [
        name
        for name, column in zip(layout.inputs, column_of_each(layout), strict=True)
        if name in layout.disturbances or matching(column, forecast)
    ]
    predictor = replace(predictor, layout=replace(layout, disturbances=tuple(disturbances)))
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
        radii = predictor.offset_radii(case.offset) if case.offset else np.zeros(len(layout.inputs))
        for limit in case.limits:
            name, _ = signal_of(limit.signal, predictor)
            if name not in layout.inputs or name in layout.disturbances:
                continue
            if limit.span(requirements.steps):
                continue
            offset = radii[layout.inputs.index(name)]
            lower, upper = limit.ends(limit.min, limit.max, 1)
            low, high = bounds.get(name, (-np.inf, np.inf))
            bounds[name] = max(low, lower[0] + offset), min(high, upper[0] - offset)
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
    """Return the plan, the limits that `search` had for it, and each scenario's verdicts.

    The search knows only the common forecast. So each limit is tightened by how much further any
    scenario's tube reaches than the common tube does. The requirements then judge the result.
    """
    history = past.outputs, past.inputs
    common = predictor.predict(*history, wanted, offset=requirements.offset or None)
    review = requirements.check(predictor, *history, plan=wanted)
    for failures in range(_ROUNDS):
        limits = _tightened(review, common, predictor.layout.outputs, failures * _RESERVE)
        if not limits:
            raise InputError("A plan needs a min or a max on at least one output. Require one.")
        nearest = search(limits)
        common = nearest.tube
        plan = Zonotope.box(nearest.plan, wanted.radius)
        caveat = SEARCHED if nearest.changed else ""
        review = requirements.check(predictor, *history, plan=plan, doubt=caveat)
        if review or not nearest.feasible:
            return nearest, limits, review
    unmet = next(finding.requirement for finding in review.findings if not finding.verdict)
    cause = f"the requirement {unmet} is not shown to hold"
    return replace(nearest, cause=cause), limits, review


@np.errstate(invalid="ignore")
def _tightened(review: Review, common: Tube, names: tuple[str, ...], reserve: float) -> NamedLimits:
    """Return limits on the common tube that keep every scenario's tube within its limits."""
    limits: dict[str, tuple[Array, Array]] = {}
    for scenario in review.scenarios:
        for name in scenario.on_outputs:
            down_and_up = np.outer([-1, 1], weights_of(name, names))
            support = closed_sets(scenario.tube.joint)[:, None].support(down_and_up)
            common_support = closed_sets(common.joint)[:, None].support(down_and_up)
            radius = support.mean(axis=1, keepdims=True)
            excess = support - common_support + reserve * radius
            below, above = np.nan_to_num(excess, posinf=0, neginf=0).T
            lower, upper = scenario.levels[name]
            low, high = limits.get(name, (lower + below, upper - above))
            limits[name] = np.maximum(low, lower + below), np.minimum(high, upper - above)
    return limits
