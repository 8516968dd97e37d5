"""All that this package knows of a predictor's insides.

The other modules ask a predictor only what a user may, and come here for the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.logs import ReadOptions
from zonoreach.data.query import Query
from zonoreach.models.onestep.dynamics import roll_out
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.models.onestep.series import Units
from zonoreach.models.protocols import Dynamics
from zonoreach.models.protocols import Enclosure as Enclosure
from zonoreach.predictor import Predictor
from zonoreach.predictor.domain import Forecast
from zonoreach.predictor.frozen import MOST_ROWS
from zonoreach.predictor.frozen import frozen_sensor as frozen_sensor
from zonoreach.reach.bounding import NoEnvelope
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class OneStep:
    """A one-step model in the data's units. A row holds the outputs, and then the inputs."""

    _dynamics: Dynamics
    _units: Units

    @property
    def linear(self) -> bool:
        return self._dynamics.linear

    @property
    def n_y(self) -> int:
        return self._units.n_y

    @property
    def mean(self) -> Array:
        """Of the logged rows."""
        return self._units.mean

    @property
    def spread(self) -> Array:
        return self._units.spread

    def rolled(self, history: Array, plans: Array) -> Array:
        """The outputs (..., steps, n_y) after rows (..., order, channels), under the plans."""
        history, plans = (history - self.mean) / self.spread, self._units.plan(plans)
        return self._units.outputs(roll_out(self._dynamics, history, plans))


def near_model(predictor: Predictor) -> OneStep | None:
    """That behind the tubes up to the trained horizon. None if each step was regressed."""
    model = predictor.model
    return OneStep(model.dynamics, model.units) if isinstance(model, OneStepModel) else None


def far_model(predictor: Predictor) -> OneStep | None:
    """That behind long plans and controllers. None if the predictor answers neither."""
    replay = predictor.replay
    return None if replay is None else OneStep(replay.dynamics, replay.units)


def short_sight(predictor: Predictor) -> str:
    """Why it has no `far_model`."""
    if predictor.fleet:
        return "a fleet's predictor ends at its horizon"
    return "the predictor keeps no residuals of a log"


def affine(predictor: Predictor) -> bool:
    """Whether a plan moves the sets up to the trained horizon by the same slopes everywhere."""
    return predictor.model.affine


def reads_ahead(predictor: Predictor) -> bool:
    """Whether a step's set depends on the plan's later steps, as a user's network may."""
    return not predictor.model.causal


def continued(predictor: Predictor, query: Query) -> Array:
    """The query's outputs, with each angle continued back from its last reading."""
    return predictor.unwrapped(query).outputs.center


def answer(predictor: Predictor, query: Query) -> Enclosure:
    """The model's own, to a query of up to the trained horizon."""
    return predictor.answer(predictor.padded(predictor.unwrapped(query)))


def unchecked_tube(
    predictor: Predictor, query: Query, *, envelope: bool, known: Enclosure | None = None
) -> Tube:
    """The sets of `predict`, without its tests of the query. The model's answer may be `known`."""
    steps, evidence = query.dimensions.horizon, predictor.evidence
    known = known or answer(predictor, query)
    asked = known if steps == predictor.horizon else known.first(steps)
    tube = evidence.tube(asked, predictor.calibration(steps), separate_runs=evidence.separate_runs)
    if not envelope:
        return tube
    around = predictor.envelope.tube(predictor.padded(predictor.unwrapped(query)), known)
    return replace(tube, envelope=replace(around, sets=around.sets[..., :steps]))


def checked_tube(predictor: Predictor, query: Query, known: Enclosure | None) -> Tube:
    """What the predictor answers to `query`. Its model's answer may be `known`."""
    if known is None:
        return predictor(query)
    tube = predictor.within_horizon(predictor.unwrapped(query), answer=known)
    return tube.read_as(predictor.readings(query))


def whole_horizon_tube(predictor: Predictor, query: Query) -> Tube:
    """Without any test, for the query with its last inputs held up to the trained horizon."""
    return predictor.transformer_tube(predictor.padded(query))


def raw_sets(predictor: Predictor, query: Query) -> Zonotope:
    """The model's uncalibrated sets, for exact queries of the trained horizon."""
    return predictor.model.sets(query)


def joint_sets(predictor: Predictor, sets: Zonotope) -> Zonotope:
    """The sets of a one-step model over the whole horizon, resized to hold whole runs."""
    calibration = predictor.evidence.calibration
    return calibration.score.resize(sets, calibration.joint.thresholds)


def objects_to(predictor: Predictor, query: Query, path: Array) -> bool:
    """Whether a query of the trained horizon, with these centres, fails a test of `predict`."""
    forecast = Forecast(predictor.names, Zonotope.point(path), len(path))
    return any(predictor.objections(query, forecast))


def envelope_absence(predictor: Predictor) -> str:
    """Why the predictor has no envelope, or ""."""
    return predictor.envelope.absence


def envelope_stands(predictor: Predictor) -> bool:
    """Whether its envelope has a guarantee that an output could refute."""
    return not predictor.envelope.status.objection


def refuted(predictor: Predictor, output: str) -> Predictor:
    """After `output`, such as "a monitored output", has left the envelope."""
    cause = f"{output} left the envelope, so its residual bound is false"
    return replace(predictor, envelope=predictor.envelope.refuted(cause))


def without_envelope(predictor: Predictor, cause: str) -> Predictor:
    return replace(predictor, envelope=NoEnvelope(cause))


def closed_sets(tube: Tube) -> Zonotope:
    """The sets as they were before a sensor's end opened them."""
    return tube.sets if tube.closed is None else tube.closed


def failure_codes(predictor: Predictor) -> list[float]:
    """The numbers that data.missing lists."""
    return ReadOptions(missing=predictor.layout.missing).sentinels


def suspect_repeats(predictor: Predictor) -> int:
    """The most equal readings that it takes before a sensor is suspected of being frozen."""
    return int(predictor.sensors.repeats.max())


def rows_for_frozen_sensor(predictor: Predictor) -> int:
    """How many of a history's last rows `frozen_sensor` reads."""
    return predictor.order + max(predictor.horizon, suspect_repeats(predictor), MOST_ROWS)


def frozen_despite_noise(predictor: Predictor, outputs: Array) -> Mask:
    """Which sensors of a history (rows, n_y) are frozen, whatever its inputs were."""
    return predictor.sensors.frozen_despite_noise(outputs)


def seldom_repeated(predictor: Predictor, readings: Array) -> Mask:
    """Which readings noise would move: not a coarse sensor's, nor one that the log often held."""
    sensors = predictor.sensors
    often_held = (readings == sensors.ends).any(axis=0) | (readings == sensors.resting)
    return np.asarray(sensors.noisy & ~often_held)


def logged_settings(predictor: Predictor, index: int) -> tuple[Array, Array]:
    """The few levels at which the log shows an input, if any, and its unlogged gaps (count, 2)."""
    if predictor.gaps is None:
        return np.zeros(0), np.zeros((0, 2))
    return predictor.gaps.levels_of(index), predictor.gaps.of_input(index)


def logged_holds(predictor: Predictor) -> tuple[int, ...]:
    """The rows under which the log seldom kept each input's setting. Empty if that is unknown."""
    return () if predictor.gaps is None else predictor.gaps.holds


def usual_outputs(predictor: Predictor) -> Array:
    """Outputs in the middle of the data."""
    return predictor.linear.mean[: predictor.dimensions.n_y]


def output_range(predictor: Predictor) -> Array:
    """The logged range of each output, (2, n_y). Infinite for one whose level is free."""
    return predictor.evidence.domain.ends[:, : predictor.dimensions.n_y]


def logged_range(predictor: Predictor) -> tuple[Array, Array]:
    """The least and the greatest logged value of each input."""
    low, high = predictor.evidence.domain.ends[:, predictor.dimensions.n_y :]
    # Both domains round a little, and 100 should stay 100.
    digits = 9 - np.log10(np.maximum(high - low, 1e-6 * np.abs(high)) + 1e-290).astype(int)
    low, high = (np.array(list(map(round, end.tolist(), digits.tolist()))) for end in (low, high))
    for index, name in enumerate(predictor.layout.inputs):
        if name in predictor.constant:
            low[index] = high[index] = predictor.constant[name]
    return low, high


def allowed_outputs(predictor: Predictor) -> Array:
    """The range of each output in which a history has a guarantee, (2, n_y)."""
    return predictor.evidence.domain.allowed[:, : predictor.dimensions.n_y]


def domain_room(predictor: Predictor, query: Query, path: Array, chosen: Array) -> Array:
    """Smooth measures, (..., count), that turn negative where a plan leaves the domain.

    `path` holds the predicted outputs, and `chosen` the query's inputs that the plan decides.
    """
    domain, query, n_y = predictor.evidence.domain, predictor.unwrapped(query), path.shape[-1]
    parts = _within(chosen, domain.allowed[:, n_y:]) + _within(path, domain.allowed[:, :n_y])
    if query.dimensions.horizon < predictor.horizon:
        query = predictor.padded(query)
        path = predictor.model.sets(query).center
    parts.append(domain.room(query, path))
    return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)


def _within(values: Array, ends: Array) -> list[Array]:
    """The room to both ends of each bounded range, as a share of its length."""
    bounded = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
    low, high = ends[:, bounded]
    rooms = (values[..., bounded] - low, high - values[..., bounded])
    return [room / (high - low) for room in rooms]
