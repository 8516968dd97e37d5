"""How far ahead a plant must be followed, and how far its predictor can. Measured once, at rest."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.problem.actuators import Actuators
from zonoreach.online.problem.nominal import Nominal
from zonoreach.online.problem.situation import Situation, sweep
from zonoreach.online.problem.terminal import Drift
from zonoreach.predictor import Predictor
from zonoreach.reach.limits import Limits

MOST_STEPS = 1000  # More follow a slower plant to its rest, and make every step dearer
_USUAL_MOST = 300  # the same, unless more are asked for. A slower plant counts as an integrator
_SETTLED = 0.05  # what may be left of a step response. Less looks further, for little gain
# A response gathers speed while it gains this share of it a step. With less, a fitted integrator
# may gather for ever. With more, a slow start goes unseen.
_GATHERING = 0.01
_LEAST_DRIFTING = 40  # steps for a plant that does not settle. Fewer measure its last speed worse
_MOST_ROOM = 0.35  # of the room between opposite limits, for a radius. More can leave no plan
_CASES = 4  # look-aheads in the log's longest plan. Fewer look further, with less sure errors
# Look-aheads for which a plant that has not settled must be able to go on as it ends. More stop a
# slower creep, and hold the plant further from its limits.
_DRIFT = 10


@dataclass(frozen=True, eq=False)
class LookAhead:
    """How far a plan is followed, and what the plant does over those steps."""

    steps: int
    response: float  # steps from a move of an input until the outputs answer it at full speed
    drift: Drift | None  # None if the plant settles within those steps
    radius: Array  # (steps, n_y): of the joint tube over all those steps
    shortfall: str  # why that is not far enough, or ""

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        limits: Limits,
        actuators: Actuators,
        offset: Array,
        asked: int | None = None,
        *,
        held: bool = True,
    ) -> LookAhead:
        """Look twice as far as the plant takes to settle, unless some steps are `asked` for.

        `held` says that the last inputs are held after the plan, since there is no backup.
        """
        horizon = predictor.horizon
        can_replay = model.far_model(predictor) is not None
        rest = _PlantAtRest(predictor, actuators, offset)
        settling, response = _response_times(rest.step_responses() @ limits.directions.T)
        to_settle = 2 * int(settling + actuators.ramp)
        # A plant too slow to settle counts as an integrator, which only needs to reach full speed.
        enough = to_settle if to_settle <= _USUAL_MOST else 2 * int(response + actuators.ramp)

        if asked is not None:
            steps = _checked_lookahead(asked, predictor)
            why = f"lookahead={asked} was asked for"
        elif not can_replay:
            steps = horizon
            why = model.why_no_far_model(predictor)
        else:
            steps = max(to_settle, horizon)
            if to_settle > _USUAL_MOST:
                steps = max(min(max(2 * enough, _LEAST_DRIFTING), _USUAL_MOST), horizon)
            why = f"it takes at most {_USUAL_MOST} unless lookahead= asks for more"
            log_allows = max(predictor.max_horizon // _CASES, horizon)
            if steps > log_allows:
                steps = log_allows
                why = "its log is too short for more"

        radius = rest.radius(steps)
        if asked is None and held:
            room = _MOST_ROOM * _room_between_limits(predictor, limits)
            too_wide = ~(radius + rest.sweep(steps) <= room).all(axis=1)
            width_allows = max(int(np.append(too_wide, True).argmax()), horizon)
            if steps > width_allows:
                steps = width_allows
                why = "further ahead its tube is too wide for the limits"
                radius = rest.radius(steps)

        shortfall = ""
        needed = enough if can_replay else to_settle
        if steps < needed:
            known = rest.nominal is not None and needed < MOST_STEPS
            need = f"about {needed}" if known else "more"
            shortfall = f"{steps} steps ahead, because {why}, and the plant needs {need}"
        drift = None
        if held and steps < 2 * settling:
            drift = Drift(min(settling / 2, _DRIFT * steps), over=max(steps // 4, 1))
        return cls(steps, min(response, steps), drift, radius, shortfall)


class _PlantAtRest:
    """The plant in the middle of its data."""

    def __init__(self, predictor: Predictor, actuators: Actuators, offset: Array) -> None:
        self._predictor, self._actuators, self._offset = predictor, actuators, offset
        self.nominal = Nominal.of(predictor)
        shape = predictor.dimensions
        self._inputs: Array = actuators.origin + actuators.unit / 2
        if self.nominal is None:
            outputs = model.usual_outputs(predictor)
        else:
            outputs, self._inputs = np.split(self.nominal.far.step.mean, [shape.n_y])
        self._history = [np.tile(part, (shape.order, 1)) for part in (outputs, self._inputs)]

    def step_responses(self) -> Array:
        """Step each chosen input by a quarter of its range: responses (inputs, steps, n_y)."""
        plan = self._held(self._predictor.horizon if self.nominal is None else MOST_STEPS)
        sizes = np.diag(self._actuators.unit / 4)[self._actuators.chosen]
        paths = self._follow(np.concatenate([plan[None], plan + sizes[:, None]]))
        return np.asarray(paths[1:] - paths[0])

    def radius(self, steps: int) -> Array:
        query = self._situation(steps).nominal_query(self._held(steps), steps)
        return model.closed_sets(self._predictor(query).joint).radius

    def sweep(self, steps: int) -> Array:
        return sweep(self._follow(self._situation(steps).extremes(self._held(steps))))

    def _held(self, steps: int) -> Array:
        return np.tile(self._inputs, (steps, 1))

    def _situation(self, steps: int) -> Situation:
        outputs, inputs = self._history
        return Situation(outputs, inputs, np.zeros((steps, len(self._offset))), self._offset)

    def _follow(self, plans: Array) -> Array:
        steps = plans.shape[1]
        situation = self._situation(steps)
        if self.nominal is None:
            return model.raw_sets(self._predictor, situation.nominal_query(plans, steps)).center
        return self.nominal.far.rolled(situation.rows(plans))


def _response_times(responses: Array) -> tuple[int, int]:
    """Return the steps to settle and to gather speed, from responses (inputs, steps, limits).

    The first is all of the steps if they never settle, and so is the second if they ring or grow.
    """
    steps = responses.shape[1]
    size = np.abs(responses).max(axis=(0, 1))
    if not np.isfinite(size).all() or not size.any():
        return steps, steps
    responses = responses[..., size > 0] / size[size > 0]
    remaining = np.abs(responses - responses[:, -1:]).max(axis=(0, 2))
    speed = np.abs(np.diff(responses, axis=1, prepend=0))
    gains = np.diff(speed, axis=1, prepend=0)
    gained = np.where(gains > _GATHERING * speed, gains, 0).sum(axis=0).cumsum(axis=0)
    gathering = (gained < (1 - 2 * _SETTLED) * gained[-1]).any(axis=1)
    settling = np.flatnonzero(remaining > _SETTLED).max(initial=-1) + 2
    return int(settling), int(gathering.sum() + 1)


def _room_between_limits(predictor: Predictor, limits: Limits) -> Array:
    """Return the least distance between each output's limits, or its allowed range's ends."""
    low, high = model.allowed_outputs(predictor)
    alone = np.count_nonzero(limits.normals, axis=1) == 1
    room = np.full(len(low), np.inf)
    for output in np.flatnonzero(limits.normals.any(axis=0)):
        along = limits.normals[:, output] * alone
        ends = limits.offsets / np.where(along == 0, 1, along)
        lower = ends[..., along < 0].max(axis=-1, initial=low[output])
        upper = ends[..., along > 0].min(axis=-1, initial=high[output])
        room[output] = np.min(upper - lower)
    return room


def _checked_lookahead(asked: int, predictor: Predictor) -> int:
    least = predictor.horizon
    most = max(min(predictor.max_horizon, MOST_STEPS), predictor.horizon)
    if not isinstance(asked, Integral) or not least <= asked <= most:
        why = "the log is too short for more" if most < MOST_STEPS else "no filter takes more"
        if model.far_model(predictor) is None:
            why = model.why_no_far_model(predictor)
        raise InputError(
            f"lookahead must be a whole number of steps from the trained horizon, {least}, to "
            f"{most}, since {why}; got {asked!r}."
        )
    return int(asked)
