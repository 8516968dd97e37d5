"""Tune PIDs to requirements: a scan of loop shapes, then Nelder-Mead on the gains' logarithms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import labelled
from zonoreach.errors import InputError
from zonoreach.predictor.controllers import PID
from zonoreach.predictor.domain import RANGE_MARGIN
from zonoreach.predictor.loop import Loop
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.tuning.copies import redrawn, well_logged
from zonoreach.predictor.tuning.margins import FREQUENCIES, plant_response
from zonoreach.predictor.tuning.requirements import Requirements
from zonoreach.predictor.tuning.review import Review, of_loop
from zonoreach.reach.claim import Guarantee

Progress = Callable[[str, int, int], None]  # from a search's name, its trials so far and at most
_CROSSOVERS = 6  # that are scanned. More start the descent closer, and take longer
_SHAPES = (0.3, 1.5, 6.0)  # ti times the crossover frequency: from mostly integral to mostly not
_MOST_LAG = np.radians(140)  # of the plant at a crossover. With more, no PI is calm
_TRIALS = 22  # of the descent, for each gain. More gain little margin, and take longer
_STRIDE = 0.4  # of the first simplex, in logarithms
_NERVOUS = 10  # times a sensitivity past its limit counts, so that a failed search ends calm
_NEXT = 0.02  # what each margin counts for beside the next smaller one


@dataclass(frozen=True, eq=False)
class Tuning:
    """The best tuning found. It is true if it passed its check."""

    controller: Any  # as it was given: one controller, or a list
    review: Review  # on copies that the search did not use: those of `Requirements.check`
    advice: str  # if it fails, whether more data would help

    def __bool__(self) -> bool:
        return bool(self.review)


def tune(
    predictor: Predictor,
    outputs: Any,
    inputs: Any,
    controller: Any,
    requirements: Requirements,
    *,
    progress: Progress | None = None,
) -> Tuning:
    """The gains with which a PID, or each PID of a list, meets `requirements` most widely.

    It maximises the least margin: of a level against half of the signal's narrowest band or else
    of its logged range, and of a change or a sensitivity against its limit. It sets kp and the
    integral, and the derivative too if the PID has one. Gains that are given are a first guess.

    Examples
    --------
    >>> pid = PID(setpoint=48, bounds=(0, 100), output="T1", input="Q1")
    >>> tune(predictor, history, history, pid, Requirements.read("requirements.yaml")).controller
    """
    if not isinstance(requirements, Requirements):
        raise InputError("requirements must be a zonoreach.Requirements, as from its read(path).")
    outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
    listed = isinstance(controller, list | tuple)
    given = list(controller) if listed else [controller]
    search = _Search(outputs, inputs, given, requirements, progress or (lambda *_: None))
    best = search.best(redrawn(predictor), "Tuning", vouched=True)
    review = search.review(predictor, best)
    advice = "" if review else _advice(search, predictor)
    return Tuning(best if listed else best[0], review, advice)


@dataclass(frozen=True, eq=False)
class _Search:
    """A point holds the logarithms of |kp|, ti and perhaps td of each PID, in rows."""

    outputs: Any
    inputs: Any
    given: list[Any]
    requirements: Requirements
    progress: Progress

    def review(self, predictor: Predictor, controllers: list[Any]) -> Review:
        return self.requirements.check(predictor, self.outputs, self.inputs, controller=controllers)

    def best(self, predictor: Predictor, name: str, *, vouched: bool) -> list[Any]:
        """The stable tuning with the best score. Only the leaders are tested for stability."""
        from scipy.optimize import minimize

        signs, starts = self._scan(predictor)
        size, trials = starts.shape[1], _TRIALS * starts.shape[1]
        tried: dict[tuple[float, ...], tuple[bool, float]] = {}  # whether it fails, and its cost

        def cost(point: Array) -> float:
            if tuple(point) not in tried:
                review = self._unprobed(predictor, self._controllers(signs, point))
                tried[tuple(point)] = (not review, -_score(review, vouched))
                self.progress(name, len(tried), len(starts) + trials)
            return tried[tuple(point)][1]

        start = min(starts, key=cost)
        simplex = start + _STRIDE * np.eye(size + 1, size, -1)
        options = {"maxfev": trials, "initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
        minimize(cost, start, method="Nelder-Mead", options=options)

        ranked = [
            self._controllers(signs, np.array(own)) for own in sorted(tried, key=tried.__getitem__)
        ]
        for controllers in ranked:
            scenarios = self.review(predictor, controllers).scenarios
            if all(own.tube.behaviour != "unstable" for own in scenarios):
                return controllers
        return ranked[0]

    def _unprobed(self, predictor: Predictor, controllers: list[Any]) -> Review:
        wanted, outcomes = self.requirements, []
        for case in wanted.cases():
            loop = case.loop(predictor, self.outputs, self.inputs, controllers, wanted.steps)
            quick = replace(loop, probed=False)
            outcomes.append(of_loop(case.name, quick, case.limits, wanted.max_sensitivity))
        return Review(outcomes)

    def _scan(self, predictor: Predictor) -> tuple[list[float], Array]:
        """The sign of each kp, and points whose loops cross over at a ladder of frequencies."""
        steps, case = self.requirements.steps, self.requirements.cases()[0]
        loop = case.loop(predictor, self.outputs, self.inputs, self.given, steps)
        signs, points, guess = [], [], []
        for pid, places in loop.wiring.controllers:
            if not isinstance(pid, PID):
                continue
            plant = plant_response(loop.replayer.replay, loop.replayer.history[-1], places)
            plant = plant[:, :, int(pid.output or 0), 0].mean(axis=0)
            sign, shapes = _shapes(plant, steps, pid.kp)
            kp, ki, kd = pid.gains() if pid.kp else (0.0, 0.0, 0.0)
            own = np.abs([kp, kp / ki if ki else 10 * steps, kd / kp]) if kp else shapes[0]
            gains = 3 if pid.kd or pid.td else 2
            signs.append(sign)
            points.append(shapes[:, :gains])
            guess.append(own[:gains])
        if not points:
            raise InputError("There is no PID to tune. Give one, with or without its gains.")
        starts = np.vstack([np.hstack(points), np.hstack(guess)])
        return signs, np.unique(np.log(starts), axis=0)

    def _controllers(self, signs: list[float], point: Array) -> list[Any]:
        """With each gain in the form that it was given in, and to three figures."""
        values, each_sign, controllers = iter(np.exp(point).tolist()), iter(signs), []
        for own in self.given:
            if isinstance(own, PID):
                kp, ti = next(each_sign) * next(values), next(values) * own.period
                gains = {"kp": kp} | ({"ki": kp / ti} if own.ki else {"ti": ti})
                if own.kd or own.td:
                    td = next(values) * own.period
                    gains |= {"kd": kp * td} if own.kd else {"td": td}
                rounded: dict[str, Any] = {key: float(f"{v:.3g}") for key, v in gains.items()}
                own = replace(own, **rounded)
            controllers.append(own)
        return controllers


def _shapes(plant: Array, steps: int, guess: float | None) -> tuple[float, Array]:
    """The sign of kp, and rows of |kp|, ti and td, from the plant's frequency response."""
    slowest = int(np.searchsorted(FREQUENCIES, min(2 / steps, 0.1)))
    # At a low frequency a plant lags by 0 to 90°, from a steady one to an integrator.
    low = plant[np.searchsorted(FREQUENCIES, FREQUENCIES[slowest] / 4)]
    sign = float(np.copysign(1, guess or low.real - low.imag))
    lag = -np.unwrap(np.angle(sign * plant[slowest:]))
    fastest = slowest + int(np.argmax(np.append(lag[:-1] > _MOST_LAG, True)))
    rows = []
    for index, shape in product(np.linspace(slowest, fastest, _CROSSOVERS).astype(int), _SHAPES):
        kp = 1 / (abs(plant[index] * (1 + 1 / (1j * shape))) + 1e-12)
        rows.append([kp, shape / FREQUENCIES[index], 0.25 / FREQUENCIES[fastest]])
    return sign, np.array(rows)


def _score(review: Review, vouched: bool) -> float:
    """The least margin, with ties broken by the next ones.

    If the loop is to be `vouched` for, the log's range is a limit too, and a refused loop is below
    all others.
    """
    shares = []
    for own in review.findings:
        share = own.verdict.margin / own.scale
        shares.append(share if own.timed or share > 0 else _NERVOUS * share)
    if vouched:
        shares += [_room_in_log(own.loop) for own in review.scenarios if own.loop]
    barred = vouched and bool(_refusal(review))
    score = np.arctan(np.sort(shares)) @ _NEXT ** np.arange(len(shares))
    return float(np.nan_to_num(score, nan=-np.pi)) - 2 * np.pi * barred


@np.errstate(invalid="ignore", divide="ignore")
def _room_in_log(loop: Loop) -> float:
    """What the driven inputs leave of the margin by which a query may pass the logged range."""
    assert loop.tube.inputs is not None
    low, high = loop.replayer.predictor.evidence.domain.allowed[:, len(loop.readings.names) :]
    applied = loop.tube.inputs.center + loop.wiring.load
    room = np.minimum(applied - low, high - applied) - loop.tube.inputs.sets.radius
    shares = room / (RANGE_MARGIN * (high - low))
    return float(np.fmin(shares[:, loop.wiring.driven], 1).min())


def _refusal(review: Review) -> str:
    refused = (own.note for own in review.findings if own.verdict.guarantee == Guarantee.NONE)
    return next(refused, "")


def _advice(search: _Search, predictor: Predictor) -> str:
    """From a second search, as if the log left no doubt about the plant."""
    ideal = well_logged(predictor)
    best = search.best(ideal, "Trying whether more data would help", vouched=False)
    review = search.review(ideal, best)
    if review:
        return (
            "More data would probably help: a tuning passes if a far longer log shows the same "
            "plant and the same noise. Log more runs like these."
        )
    if all(own.verdict.first_step is None for own in review.findings):
        return f"Another tuning might pass, but the log cannot vouch for it: {_refusal(review)}."
    return (
        "More data would probably not help: no tuning was found even for a far longer log of the "
        "same plant and the same noise. Relax a requirement, reduce the noise, or give the "
        "controller more freedom: td, setpoint_weight or wider bounds."
    )
