"""The only module of this package that reaches into a predictor's parts.

Those are its model, replay, evidence, envelope, sensors and gaps. The other modules call a
`Predictor`'s own methods, and read its sizes, layout and settings.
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
from zonoreach.predictor.domain import Prediction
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
        """The mean of the logged rows."""
        return self._units.mean

    @property
    def spread(self) -> Array:
        return self._units.spread

    def rolled(self, history: Array, plans: Array) -> Array:
        """Roll the model out over `plans` from a history (..., order, channels).

        Returns the outputs, (..., steps, n_y).
        """
        history, plans = (history - self.mean) / self.spread, self._units.plan(plans)
        return self._units.outputs(roll_out(self._dynamics, history, plans))


def near_model(predictor: Predictor) -> OneStep | None:
    """Return the model behind tubes up to the trained horizon; None if it is no one-step model."""
    model = predictor.model
    return OneStep(model.dynamics, model.units) if isinstance(model, OneStepModel) else None


def far_model(predictor: Predictor) -> OneStep | None:
    """Return the model behind long plans and controllers; None if neither is answered."""
    replay = predictor.replay
    return None if replay is None else OneStep(replay.dynamics, replay.units)


def why_no_far_model(predictor: Predictor) -> str:
    if predictor.fleet:
        return "a fleet's predictor ends at its horizon"
    return "the predictor keeps no residuals of a log"


def affine(predictor: Predictor) -> bool:
    """Return whether every plan moves the sets up to the trained horizon by the same slopes."""
    return predictor.model.affine


def reads_ahead(predictor: Predictor) -> bool:
    """Return whether a step's set depends on later steps of the plan, as a user's network's may."""
    return not predictor.model.causal


def unwrapped_outputs(predictor: Predictor, query: Query) -> Array:
    """Return the query's outputs, with each angle unwrapped back from its last reading."""
    return predictor.unwrapped(query).outputs.center


def answer(predictor: Predictor, query: Query) -> Enclosure:
    """Return the model's uncalibrated answer to a query of up to the trained horizon."""
    return predictor.answer(predictor.padded(predictor.unwrapped(query)))


def unchecked_tube(
    predictor: Predictor, query: Query, *, envelope: bool, known: Enclosure | None = None
) -> Tube:
    """Return the sets of `predict`, without testing the query. `known` saves calling `answer`."""
    steps = query.dimensions.horizon
    evidence = predictor.evidence
    known = known or answer(predictor, query)
    truncated = known if steps == predictor.horizon else known.first(steps)
    tube = evidence.tube(
        truncated, predictor.calibration(steps), separate_runs=evidence.separate_runs
    )
    if not envelope:
        return tube
    envelope_tube = predictor.envelope.tube(predictor.padded(predictor.unwrapped(query)), known)
    return replace(tube, envelope=replace(envelope_tube, sets=envelope_tube.sets[..., :steps]))


def checked_tube(predictor: Predictor, query: Query, known: Enclosure | None) -> Tube:
    """Return the predictor's tube for `query`. `known` saves calling `answer`."""
    if known is None:
        return predictor(query)
    tube = predictor.within_horizon(predictor.unwrapped(query), answer=known)
    return tube.read_as(predictor.readings(query))


def whole_horizon_tube(predictor: Predictor, query: Query) -> Tube:
    """Return the untested tube with the plan's last inputs held up to the trained horizon."""
    return predictor.transformer_tube(predictor.padded(query))


def raw_sets(predictor: Predictor, query: Query) -> Zonotope:
    """Return the model's uncalibrated sets, for exact queries of the trained horizon."""
    return predictor.model.sets(query)


def joint_sets(predictor: Predictor, sets: Zonotope) -> Zonotope:
    """Resize a one-step model's sets over the whole horizon so that they hold whole runs."""
    calibration = predictor.evidence.calibration
    return calibration.score.resize(sets, calibration.joint.thresholds)


def refuses(predictor: Predictor, query: Query, path: Array) -> bool:
    """Return whether a query of the trained horizon, with centres `path`, fails a domain test."""
    prediction = Prediction(predictor.names, Zonotope.point(path), len(path))
    return any(predictor.objections(query, prediction))


def envelope_absence(predictor: Predictor) -> str:
    """Return why the predictor has no envelope, or ""."""
    return predictor.envelope.absence


def envelope_has_guarantee(predictor: Predictor) -> bool:
    return not predictor.envelope.status.objection


def refuted(predictor: Predictor, output: str) -> Predictor:
    """Take away the envelope's guarantee, since `output` ("a monitored output") has left it."""
    cause = f"{output} left the envelope, so its residual bound is false"
    return replace(predictor, envelope=predictor.envelope.refuted(cause))


def without_envelope(predictor: Predictor, cause: str) -> Predictor:
    return replace(predictor, envelope=NoEnvelope(cause))


def closed_sets(tube: Tube) -> Zonotope:
    """Return the sets as they were before a sensor's end opened them."""
    return tube.sets if tube.closed is None else tube.closed


def failure_codes(predictor: Predictor) -> list[float]:
    """Return the numbers that data.missing lists."""
    return ReadOptions(missing=predictor.layout.missing).sentinels


def suspect_repeats(predictor: Predictor) -> int:
    """Return the most equal readings that any sensor needs to be suspected as frozen."""
    return int(predictor.sensors.repeats.max())


def rows_for_frozen_sensor(predictor: Predictor) -> int:
    """Return how many of a history's last rows `frozen_sensor` reads."""
    return predictor.order + max(predictor.horizon, suspect_repeats(predictor), MOST_ROWS)


def frozen_output(predictor: Predictor, cause: str) -> int:
    """Return the output that a `cause` from `frozen_sensor` is about. Its name comes first."""
    return [cause.startswith(f'"{name}"') for name in predictor.layout.outputs].index(True)


def frozen_despite_noise(predictor: Predictor, outputs: Array) -> Mask:
    """Return which sensors of a history (rows, n_y) are frozen, whatever its inputs were."""
    return predictor.sensors.frozen_despite_noise(outputs)


def seldom_repeated(predictor: Predictor, readings: Array) -> Mask:
    """Return which readings noise would move: not a coarse sensor's, nor one often logged."""
    sensors = predictor.sensors
    often_held = (readings == sensors.ends).any(axis=0) | (readings == sensors.resting)
    return np.asarray(sensors.noisy & ~often_held)


def logged_settings(predictor: Predictor, index: int) -> tuple[Array, Array]:
    """Return an input's logged levels, if it has few, and its unlogged gaps, (count, 2)."""
    if predictor.gaps is None:
        return np.zeros(0), np.zeros((0, 2))
    return predictor.gaps.levels_of(index), predictor.gaps.of_input(index)


def logged_holds(predictor: Predictor) -> tuple[int, ...]:
    """Return the rows for which the log nearly always kept each input's setting, if known."""
    return () if predictor.gaps is None else predictor.gaps.holds


def usual_outputs(predictor: Predictor) -> Array:
    """Return outputs in the middle of the data."""
    return predictor.linear.mean[: predictor.dimensions.n_y]


def output_range(predictor: Predictor) -> Array:
    """Return the logged range of each output, (2, n_y); infinite if its level is free."""
    return predictor.evidence.domain.ends[:, : predictor.dimensions.n_y]


def logged_range(predictor: Predictor) -> tuple[Array, Array]:
    """Return the least and the greatest logged value of each input."""
    low, high = predictor.evidence.domain.ends[:, predictor.dimensions.n_y :]
    # Both domains round a little, and 100 should stay 100.
    digits = 9 - np.log10(np.maximum(high - low, 1e-6 * np.abs(high)) + 1e-290).astype(int)
    low, high = (np.array(list(map(round, end.tolist(), digits.tolist()))) for end in (low, high))
    for index, name in enumerate(predictor.layout.inputs):
        if name in predictor.constant:
            low[index] = high[index] = predictor.constant[name]
    return low, high


def allowed_outputs(predictor: Predictor) -> Array:
    """Return the range of each output in which a history has a guarantee, (2, n_y)."""
    return predictor.evidence.domain.allowed[:, : predictor.dimensions.n_y]


def domain_room(predictor: Predictor, query: Query, path: Array, chosen: Array) -> Array:
    """Return smooth margins, (..., count), that turn negative where a plan leaves the domain.

    `path` holds the predicted outputs, and `chosen` the query's inputs that the plan decides.
    """
    domain = predictor.evidence.domain
    query = predictor.unwrapped(query)
    n_y = path.shape[-1]
    parts = _within(chosen, domain.allowed[:, n_y:]) + _within(path, domain.allowed[:, :n_y])
    if query.dimensions.horizon < predictor.horizon:
        query = predictor.padded(query)
        path = predictor.model.sets(query).center
    parts.append(domain.room(query, path))
    return np.concatenate([part.reshape(*query.shape, -1) for part in parts], axis=-1)


def _within(values: Array, ends: Array) -> list[Array]:
    """Return the room to both ends of each bounded range, as a share of its length."""
    bounded = np.isfinite(ends).all(axis=0) & (ends[0] < ends[1])
    low, high = ends[:, bounded]
    rooms = (values[..., bounded] - low, high - values[..., bounded])
    return [room / (high - low) for room in rooms]
