"""Following a running system row by row, with adaptive calibration."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from zonoreach.arrays import Array, Indices, Mask, finite
from zonoreach.conformal.adaptive import PATIENCE, RATE, AdaptiveScale
from zonoreach.data import Runs
from zonoreach.data.query import Query, Sets
from zonoreach.data.sensors import unwrapped
from zonoreach.errors import InputError
from zonoreach.predictor import Predictor
from zonoreach.reach.claim import Claim, Guarantee
from zonoreach.reach.tube import JointSets, Tube

_APPLIED = "over the plans that are then applied"


@dataclass(frozen=True, eq=False)
class Observation:
    """One row against the sets that were predicted for it: entry i is from i + 1 rows before."""

    tube: Tube  # (steps,), fewer than the horizon after a start or a gap
    missed: Mask  # (steps,)


class Monitor:
    """Keeps the miss rate at δ or less as the system drifts. Its memory does not grow."""

    def __init__(self, predictor: Predictor, rate: float = RATE) -> None:
        if not predictor.measured:
            raise InputError("A monitor needs a predictor that was trained with query=measured.")
        self.predictor = predictor
        steps = predictor.horizon
        self._scale = AdaptiveScale(steps, predictor.delta, rate)
        self._rows: deque[Array] = deque(maxlen=predictor.order + steps)
        self._issued: deque[Array] = deque(maxlen=steps)  # the factors in force, newest first
        # One surprise is a miss of every run that holds it, so whole runs adapt more slowly.
        self._joint = AdaptiveScale(1, predictor.delta, rate / steps**0.5, PATIENCE + steps)
        self._joint_issued: deque[float] = deque(maxlen=steps)
        self._worst = np.zeros(steps)  # the largest score so far of each open run, newest first
        self.runs_seen = self.runs_missed = 0
        self.seen, self.misses = np.zeros(steps, dtype=int), np.zeros(steps, dtype=int)

    @property
    def factors(self) -> Array:
        """How much wider than the calibrated sets the next ones are, for each step."""
        return self._scale.factors

    @property
    def joint_factor(self) -> float:
        """The same for the tube that holds whole runs."""
        return float(self._joint.factors[0])

    def restart(self) -> None:
        """Forget the history, after a gap. What was learnt about the scale stays."""
        self._rows.clear()
        self._issued.clear()
        self._joint_issued.clear()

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
        if (turns := self.predictor.turns) is not None:  # earlier angles lead up to this reading
            rows = np.array(self._rows)
            rows[:, : shape.n_y] = unwrapped(rows[:, : shape.n_y], turns, anchor=-1)
            self._rows = deque(rows, self._rows.maxlen)
        if len(self._rows) <= shape.order:
            return None
        self._issued.appendleft(self._scale.factors)
        # No set depends on later inputs or outputs, so the newest row can stand in for them.
        ahead, newest = np.arange(len(self._issued)), len(self._rows) - 1
        index = (newest - shape.order - ahead)[:, None] + np.arange(shape.order + shape.horizon)
        rows = np.array(self._rows)[np.minimum(index, newest)]
        query = Query.measured(Runs(rows[..., shape.n_y :], rows[..., : shape.n_y]), shape.order)
        calibrated = self.predictor.transformer_tube(query)
        sets, scores = calibrated.sets[ahead, ahead], np.zeros(shape.horizon)
        scores[ahead] = sets.gauge(seen)
        factors = np.array(self._issued)[ahead, ahead]
        known, missed = np.arange(shape.horizon) < len(ahead), np.zeros(shape.horizon, dtype=bool)
        missed[ahead] = ~(scores[ahead] <= factors)
        self._scale.update(missed, known, scores)
        self._follow_runs(calibrated.joint.sets[ahead, ahead].gauge(seen))
        self.seen += known
        self.misses += missed
        self._watch_envelope(query, ahead, seen)
        tube = Tube.of(sets.scaled(factors), Claim.long_run(self.predictor.delta))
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
        assert tube.whole is not None
        share = Claim.long_run(predictor.delta, "the share of runs that leave the joint tube")
        whole = JointSets.given(
            tube.whole.sets.scaled(self.joint_factor), share.also(_APPLIED).note
        )
        sets = (tube.closed or tube.sets).scaled(self.factors)
        adapted = Tube.of(sets, Claim.long_run(predictor.delta).also(_APPLIED), whole)
        adapted = adapted.read_as(predictor.readings(query))
        if tube.guarantee == Guarantee.NONE:
            adapted = adapted.unearned(tube.note)
        return replace(adapted, envelope=tube.envelope)

    def _follow_runs(self, scores: Array) -> None:
        """Take in the newest row's score in each open run, and judge the run that it ends."""
        self._joint_issued.appendleft(self.joint_factor)
        self._worst = np.append(0.0, self._worst[:-1])
        self._worst[: len(scores)] = np.maximum(self._worst[: len(scores)], scores)
        if len(scores) == len(self._worst):
            missed = ~(self._worst[-1:] <= self._joint_issued[-1])
            self._joint.update(missed, np.array([True]), self._worst[-1:])
            self.runs_seen += 1
            self.runs_missed += int(missed[0])

    def _watch_envelope(self, query: Query, ahead: Indices, seen: Array) -> None:
        """One output outside the envelope shows that its residual bound is false."""
        envelope = self.predictor.envelope
        if envelope.status.objection:
            return
        sets = self.predictor.envelope_tube(query).sets[ahead, ahead]
        if not sets.contains(seen).all():
            cause = "a monitored output left the envelope, so its residual bound is false"
            self.predictor = replace(self.predictor, envelope=envelope.refuted(cause))
