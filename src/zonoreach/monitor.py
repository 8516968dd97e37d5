"""Following a running system row by row, with adaptive calibration."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Indices, Mask, finite
from zonoreach.conformal.adaptive import RATE, AdaptiveScale
from zonoreach.data import Runs
from zonoreach.errors import InputError
from zonoreach.predictor import Predictor
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.query import Query, Sets
from zonoreach.reach.tube import Guarantee, Tube


def long_run(delta: float) -> tuple[Guarantee, str]:
    """The guarantee and note of adaptive sets."""
    note = f"the miss rate at each step tends to {100 * delta:.10g}% over time, drift or not"
    return Guarantee.LONG_RUN, note


@dataclass(frozen=True, eq=False)
class Observation:
    """One row against the sets that were predicted for it: entry i is from i + 1 rows before."""

    tube: Tube  # (steps,), fewer than the horizon after a start or a gap
    missed: Mask  # (steps,)


class Monitor:
    """Keeps the miss rate at δ as the system drifts. Its memory does not grow."""

    def __init__(self, predictor: Predictor, rate: float = RATE) -> None:
        if not predictor.measured:
            raise InputError("A monitor needs a predictor that was trained with query=measured.")
        self.predictor = predictor
        steps = predictor.horizon
        self._scale = AdaptiveScale(steps, predictor.delta, rate)
        self._rows: deque[Array] = deque(maxlen=predictor.order + steps)
        self._issued: deque[Array] = deque(maxlen=steps)  # the factors in force, newest first
        self.seen, self.misses = np.zeros(steps, dtype=int), np.zeros(steps, dtype=int)

    @property
    def factors(self) -> Array:
        """How much wider than the calibrated sets the next ones are, for each step."""
        return self._scale.factors

    def restart(self) -> None:
        """Forget the history, after a gap. What was learnt about the scale stays."""
        self._rows.clear()
        self._issued.clear()

    @np.errstate(over="ignore", invalid="ignore")  # a row that overflows counts as a miss
    def update(self, outputs: ArrayLike, inputs: ArrayLike = ()) -> Observation | None:
        """Take in one sample, (n_y,) and (n_u,). None until there is a full history before it."""
        shape = self.predictor.dimensions
        try:
            seen, applied = finite(outputs, "outputs").ravel(), finite(inputs, "inputs").ravel()
            if (len(seen), len(applied)) != (shape.n_y, shape.n_u):
                raise InputError(
                    f"A row needs {shape.n_y} outputs and {shape.n_u} inputs; "
                    f"got {len(seen)} and {len(applied)}."
                )
        except InputError:
            self.restart()  # a sample is lost, and no window may reach across it
            raise
        self._rows.append(np.concatenate([seen, applied]))
        if len(self._rows) <= shape.order:
            return None
        self._issued.appendleft(self._scale.factors)
        # No set depends on later inputs or outputs, so the newest row can stand in for them.
        ahead, newest = np.arange(len(self._issued)), len(self._rows) - 1
        index = (newest - shape.order - ahead)[:, None] + np.arange(shape.order + shape.horizon)
        rows = np.array(self._rows)[np.minimum(index, newest)]
        query = Query.measured(Runs(rows[..., shape.n_y :], rows[..., : shape.n_y]), shape.order)
        sets = self.predictor.transformer_tube(query).sets[ahead, ahead]
        factors = np.array(self._issued)[ahead, ahead]
        known, missed = np.arange(shape.horizon) < len(ahead), np.zeros(shape.horizon, dtype=bool)
        missed[ahead] = ~(sets.gauge(seen) <= factors)
        self._scale.update(missed, known)
        self.seen += known
        self.misses += missed
        self._watch_envelope(query, ahead, seen)
        tube = Tube(sets.scaled(factors), *long_run(self.predictor.delta))
        return Observation(tube, missed[ahead])

    def predict(self, plan: Sets | None = None) -> Tube:
        """The tube for `plan` from the latest rows, at the present scale."""
        predictor, n_y = self.predictor, self.predictor.dimensions.n_y
        if len(self._rows) < predictor.order:
            raise InputError(
                f"The monitor has {len(self._rows)} rows, and needs {predictor.order}."
            )
        rows = np.array(self._rows)
        query = Query.of(rows[:, :n_y], rows[:, n_y:], plan, predictor.dimensions)
        if not query.is_measured:
            raise InputError("A monitor adapts to point plans. For ranges use Predictor.predict().")
        tube = predictor(query)
        guarantee, note = long_run(predictor.delta)
        note += ", over the plans that are then applied"
        adapted = Tube(tube.sets.scaled(self.factors), guarantee, note)
        if tube.guarantee == Guarantee.NONE:
            adapted = adapted.unearned(tube.note)
        return replace(adapted, envelope=tube.envelope)

    def _watch_envelope(self, query: Query, ahead: Indices, seen: Array) -> None:
        """One output outside the envelope shows that its residual bound is false."""
        envelope = self.predictor.envelope
        if not isinstance(envelope, Envelope) or envelope.status.objection:
            return
        sets = envelope(query).sets[ahead, ahead]
        if ((seen < sets.lower) | (seen > sets.upper)).any():
            cause = "a monitored output left the envelope, so its residual bound is false"
            self.predictor = replace(self.predictor, envelope=envelope.doubted(cause))
