"""Raising, naming and ending the alarms of a running system."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.data.logs.names import quoted
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.online import model
from zonoreach.online.alarms.detection import WINDOW, Detector
from zonoreach.online.alarms.isolation import Fault, Signatures
from zonoreach.predictor import Predictor

FALSE_ALARMS = 1e-4  # the share of healthy rows that may raise one
_RESET = 0.6  # of the threshold: an alarm ends below this. With more, one fault raises several
_ISOLATE_EVERY = 16  # rows between isolations of a lasting fault. Fewer take longer
_STUCK = 4  # equal readings that name an alarm. With fewer, a coarse sensor's other faults do too
_ROUNDING = 1e-7  # of an output's range: errors that are no fault, even after an exact log
_PHRASES = {
    "stuck": "looks stuck",
    "biased": "looks biased",
    "noisier": "looks noisier",
    "dead": "seems to have no effect",
    "changed": "seems to have another effect",
    "unlogged": "is past its logged range, where the model fails,",
}


@dataclass(frozen=True)
class Alarm:
    """A fault that the monitor suspects.

    Attributes
    ----------
    signal : str
        The name of the output or input.
    kind : str
        For an output: stuck, biased or noisier. For an input: dead, changed or unlogged.
    since : str
        About when it began.
    """

    signal: str
    kind: str
    since: str = field(compare=False)

    def __str__(self) -> str:
        return f"{quoted(self.signal)} {_PHRASES[self.kind]} since {self.since}"


class Watch:
    """Tests each output's one-step errors. At most about `false_alarms` of healthy rows alarm."""

    def __init__(self, predictor: Predictor, false_alarms: float = FALSE_ALARMS) -> None:
        if not isinstance(false_alarms, float | int) or not 0 < false_alarms < 1:
            raise InputError(
                "false_alarms is the share of healthy rows that may raise an alarm, and must lie "
                f"between 0 and 1; got {false_alarms!r}."
            )
        self._predictor = predictor
        shape = predictor.dimensions
        self._deviations: Array | None = None
        healthy = predictor.residuals
        rng = np.random.default_rng(0)
        if healthy is None:  # then they are taken as white and normal
            healthy = rng.normal(size=(20 * WINDOW, shape.n_y))
        else:
            rounding = _ROUNDING * _spans(predictor)[: shape.n_y]
            healthy = healthy + rounding * rng.normal(size=healthy.shape)
            self._deviations = np.sqrt(np.square(healthy).mean(axis=0))
            healthy /= self._deviations
        self._signatures = _signatures(predictor)
        self._detectors = [
            Detector.fit(errors, signature.sensor_step, false_alarms / shape.n_y)
            for errors, signature in zip(healthy.T, self._signatures, strict=True)
        ]
        self._errors = np.zeros((WINDOW, shape.n_y))  # in deviations, oldest first
        self._rows: deque[tuple[Array, Array, str]] = deque(maxlen=WINDOW)
        self._alarms: dict[int, Alarm] = {}  # by output
        self._ages = np.zeros(shape.n_y, dtype=int)  # the rows for which each has been on

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms that are on. An input has one, from the output that showed its fault first."""
        by_signal: dict[str, Alarm] = {}
        for alarm in self._alarms.values():
            by_signal.setdefault(alarm.signal, alarm)
        return list(by_signal.values())

    def errors(self, windows: Runs) -> tuple[Array, Array]:
        """Return the errors and their deviations at the last row of windows (..., order + 1, ·).

        Without a log's residuals nothing shows how errors last or cluster. The tube's radius then
        stands for the deviation, which leaves about twice the room.
        """
        predictor, outputs, inputs = self._predictor, windows.outputs, windows.inputs
        if self._deviations is None:
            query = Query.measured(windows, predictor.order)
            sets = model.whole_horizon_tube(predictor, query).sets[..., 0]
            return outputs[..., -1, :] - sets.center, sets.radius + 1e-300
        centers = predictor.simulate(outputs[..., :-1, :], inputs[..., :-1, :], inputs[..., -1:, :])
        errors = outputs[..., -1, :] - centers[..., 0, :]
        return errors, np.broadcast_to(self._deviations, errors.shape)

    def update(
        self, outputs: Array, inputs: Array, errors: Array, deviations: Array, when: str
    ) -> None:
        """Take in one row, with what `errors` gives for it."""
        self._rows.append((outputs, inputs, when))
        standard = np.nan_to_num(errors / deviations, nan=1e6).clip(-1e6, 1e6)
        self._errors = np.vstack([self._errors[1:], standard])
        for output, detector in enumerate(self._detectors):
            level = _RESET if self._ages[output] else 1.0
            if detector.excess(self._errors[:, output]) <= level:
                self._ages[output] = 0
                self._alarms.pop(output, None)
                continue
            self._ages[output] += 1
            age = int(self._ages[output])
            # More rows may show another cause, so isolate at ages 1, 2, 4, .. and then regularly.
            if age.bit_count() == 1 or age % _ISOLATE_EVERY == 0:
                self._raise_alarm(output, self._isolate(output, deviations[output]))

    def freeze(self, outputs: Array, inputs: Array, output: int, when: str) -> None:
        """Take in a row whose sensor is known to be frozen. The errors so far count no more."""
        self._rows.append((outputs, inputs, when))
        self._errors[:], self._ages[:] = 0, 0
        self._alarms = {output: self._alarms[output]} if output in self._alarms else {}
        self._raise_alarm(output, Fault("stuck", None, self._equal_readings(output)))

    def _isolate(self, output: int, deviation: float) -> Fault:
        equal = self._equal_readings(output)
        if equal >= max(_STUCK, self._ages[output]):
            return Fault("stuck", None, equal)
        inputs = np.array([inputs for _, inputs, _ in self._rows])
        errors = self._errors[-len(inputs) :, output]
        return self._signatures[output].isolate(errors, inputs, deviation)

    def _equal_readings(self, output: int) -> int:
        readings = np.array([outputs[output] for outputs, _, _ in self._rows])
        return int(np.cumprod(readings[::-1] == readings[-1]).sum())

    def _raise_alarm(self, output: int, fault: Fault) -> None:
        """Set the output's alarm. One whose cause stays the same keeps its start."""
        layout = self._predictor.layout
        signal = layout.outputs[output] if fault.input is None else layout.inputs[fault.input]
        alarm = Alarm(signal, fault.kind, self._rows[-fault.rows][-1])
        if self._alarms.get(output) != alarm:
            self._alarms[output] = alarm


def _spans(predictor: Predictor) -> Array:
    """Return the logged range of each output and input, or 1 if it has none."""
    ends = np.hstack([model.output_range(predictor), model.logged_range(predictor)])
    spans = np.ptp(ends, axis=0)
    return np.where(np.isfinite(spans) & (spans > 0), spans, 1.0)


def _signatures(predictor: Predictor) -> list[Signatures]:
    """Derive each output's fault signatures from the model's slopes."""
    slopes = _slopes(predictor)
    n_y = predictor.dimensions.n_y
    logged = np.array(model.logged_range(predictor))
    signatures = []
    for output in range(n_y):
        followed = np.pad(slopes[:, output, output], (0, WINDOW)).cumsum()  # what the model adopts
        signatures.append(Signatures(1 - followed[:WINDOW], slopes[:, n_y:, output], logged))
    return signatures


def _slopes(predictor: Predictor) -> Array:
    """Return the next outputs' slopes to each channel from age 0 on, (order + 1, channels, n_y).

    They are central differences of `simulate` about the middle of the log, over 1% of each range,
    so they need no one-step model.
    """
    order, n_y = predictor.order, predictor.dimensions.n_y
    middle = np.append(
        model.usual_outputs(predictor), np.mean(model.logged_range(predictor), axis=0)
    )
    sizes = 0.01 * _spans(predictor)
    nudges = np.eye((order + 1) * len(sizes)).reshape(-1, order + 1, len(sizes)) * sizes
    windows = middle + np.stack([nudges, -nudges])
    outputs, inputs = np.split(windows.reshape(-1, *nudges.shape[1:]), [n_y], axis=-1)
    moved = predictor.simulate(outputs[:, :-1], inputs[:, :-1], inputs[:, -1:])
    up, down = moved.reshape(2, order + 1, len(sizes), n_y)
    return np.asarray((up - down)[::-1] / (2 * sizes[:, None]))
