"""Tune PIDs to requirements: a scan of loop shapes, then Nelder-Mead on the gains' logarithms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from zonoreach.predictor.tuning.review import Review, judge_loop
from zonoreach.reach.claim import Guarantee

Progress = Callable[[str, int, int], None]  # from a search's name, its trials so far and at most
_CROSSOVERS = 6  # that are scanned. More start the descent closer, and take longer
_INTEGRAL_TIMES = (0.3, 1.5, 6.0)  # times the crossover frequency: from mostly I to mostly P
_MOST_LAG = np.radians(140)  # of the plant at a crossover. With more, no PI is calm
_TRIALS = 22  # of the descent, for each gain. More gain little margin, and take longer
_SIMPLEX_SIZE = 0.4  # at the start, in logarithms
_SENSITIVITY_WEIGHT = 10  # on a sensitivity past its limit, so that a failed search ends calm
_TIE_WEIGHT = 0.02  # what each margin counts for beside the next smaller one


@dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`. It is true if the tuning meets the requirements.

    Attributes
    ----------
    controller : controller or list
        What was given, with the best gains that were found.
    review : Review
        Its check by `Requirements.check`, which replays other copies than the search did.
    advice : str
        If it fails, whether more data would help.
    """

    controller: Any
    review: Review
    advice: str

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
    """Find the gains with which a PID, or each PID of a list, meets requirements most widely.

    The search maximises the least relative margin. That of a level is set against half of the
    signal's narrowest band, or else of its logged range, and that of a change or a sensitivity
    against its limit. It scans loop shapes and then descends by Nelder-Mead, so it is local.

    Parameters
    ----------
    predictor : Predictor
        Trained on one plant's log.
    outputs, inputs : (rows, n_y) and (rows, n_u)
        The history from which each scenario starts, oldest first.
    controller : PID, or a list of controllers with at least one PID
        Each PID gets kp and its integral, and its derivative too if it has `kd` or `td`. Gains that
        are given are a first guess. All else stays.
    requirements : Requirements
    progress : function, optional
        Called after each trial with the search's name, its trials so far, and its most trials.

    Returns
    -------
    Tuning
        The best tuning, also if it fails. It is true if it meets the requirements.

    Raises
    ------
    InputError
        If there is no PID, or the history, the controller or the requirements do not fit the
        predictor.

    Examples
    --------
    >>> import pandas as pd
    >>> import zonoreach
    >>> predictor = zonoreach.load("outputs/heater")
    >>> history = pd.read_csv("examples/heater/history.csv")
    >>> pid = zonoreach.PID(setpoint=45, bounds=(0, 100), output="T1", input="Q1")
    >>> limits = [{"signal": "T1", "max": 48}, {"signal": "T1", "min": 43, "from": 30}]
    >>> required = zonoreach.Requirements(steps=50, forecast={"Q2": 40}, limits=limits)
    >>> tuning = zonoreach.tune(predictor, history, history, pid, required)
    >>> bool(tuning), tuning.controller.kp > 0
    (True, True)
    """
    if not isinstance(requirements, Requirements):
        raise InputError("requirements must be a zonoreach.Requirements, as from its read(path).")
    outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
    is_list = isinstance(controller, list | tuple)
    given = list(controller) if is_list else [controller]
    search = _Search(outputs, inputs, given, requirements, progress or (lambda *_: None))
    # The winner is judged on other copies than it was chosen on, which would flatter it.
    best, _ = search.best(redrawn(predictor), "Tuning", needs_guarantee=True)
    review = search.review(predictor, best)
    advice = "" if review else _advice(search, predictor)
    return Tuning(best if is_list else best[0], review, advice)


@dataclass(frozen=True, eq=False)
class _Search:
    """A search over points, which hold log |kp|, log ti and perhaps log td of each PID in turn.

    The times are in samples.
    """

    outputs: Any
    inputs: Any
    given: list[Any]
    requirements: Requirements
    progress: Progress

    def review(self, predictor: Predictor, controllers: list[Any]) -> Review:
        return self.requirements.check(predictor, self.outputs, self.inputs, controller=controllers)

    def best(
        self, predictor: Predictor, name: str, *, needs_guarantee: bool
    ) -> tuple[list[Any], Review]:
        """Return the best stable tuning, or else the best of all, with its review."""
        from scipy.optimize import minimize

        signs, starts = self._scan(predictor)
        size = starts.shape[1]
        trials = _TRIALS * size
        tried: dict[tuple[float, ...], tuple[bool, float]] = {}  # whether it fails, and its cost

        def cost(point: Array) -> float:
            key = tuple(point)
            if key not in tried:
                review = self._quick_review(predictor, self._controllers(signs, point))
                tried[key] = (not review, -_score(review, needs_guarantee))
                self.progress(name, len(tried), len(starts) + trials)
            return tried[key][1]

        start = min(starts, key=cost)
        simplex = start + _SIMPLEX_SIZE * np.eye(size + 1, size, -1)
        options = {"maxfev": trials, "initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
        minimize(cost, start, method="Nelder-Mead", options=options)

        # The test of stability is slow, so only the leaders get it.
        fallback = None
        for point in sorted(tried, key=tried.__getitem__):
            controllers = self._controllers(signs, np.array(point))
            review = self.review(predictor, controllers)
            if all(outcome.tube.behaviour != "unstable" for outcome in review.scenarios):
                return controllers, review
            fallback = fallback or (controllers, review)
        assert fallback is not None
        return fallback

    def _quick_review(self, predictor: Predictor, controllers: list[Any]) -> Review:
        """Review the controllers without the test of stability."""
        required = self.requirements
        outcomes = []
        for case in required.cases():
            loop = case.loop(predictor, self.outputs, self.inputs, controllers, required.steps)
            loop = replace(loop, tests_stability=False)
            outcomes.append(judge_loop(case.name, loop, case.limits, required.max_sensitivity))
        return Review(outcomes)

    def _scan(self, predictor: Predictor) -> tuple[list[float], Array]:
        """Return the sign of each kp, and the starting points: loop shapes, and the given gains."""
        steps = self.requirements.steps
        case = self.requirements.cases()[0]
        loop = case.loop(predictor, self.outputs, self.inputs, self.given, steps)
        signs, scanned, guesses = [], [], []
        for pid, places in loop.wiring.controllers:
            if not isinstance(pid, PID):
                continue
            responses = plant_response(loop.replayer.replay, loop.replayer.history[-1], places)
            plant = responses[:, :, int(pid.output or 0), 0].mean(axis=0)
            sign, shapes = _loop_shapes(plant, steps, pid.kp)
            guess = shapes[0]
            if pid.kp:
                kp, ki, kd = pid.gains()
                guess = np.abs([kp, kp / ki if ki else 10 * steps, kd / kp])
            terms = 3 if pid.kd or pid.td else 2
            signs.append(sign)
            scanned.append(shapes[:, :terms])
            guesses.append(guess[:terms])
        if not scanned:
            raise InputError("There is no PID to tune. Give one, with or without its gains.")
        starts = np.vstack([np.hstack(scanned), np.hstack(guesses)])
        return signs, np.unique(np.log(starts), axis=0)

    def _controllers(self, signs: list[float], point: Array) -> list[Any]:
        """Return the given controllers with the gains of a point."""
        each_sign = iter(signs)
        values = iter(np.exp(point).tolist())
        return [
            _with_gains(entry, next(each_sign), values) if isinstance(entry, PID) else entry
            for entry in self.given
        ]


def _with_gains(pid: PID, sign: float, values: Iterator[float]) -> PID:
    """Take the next |kp|, ti and perhaps td, to three figures and in the form that `pid` uses."""
    kp = sign * next(values)
    ti = next(values) * pid.period
    gains = {"kp": kp, "ki": kp / ti} if pid.ki else {"kp": kp, "ti": ti}
    if pid.kd or pid.td:
        td = next(values) * pid.period
        gains |= {"kd": kp * td} if pid.kd else {"td": td}
    rounded: dict[str, Any] = {key: float(f"{gain:.3g}") for key, gain in gains.items()}
    return replace(pid, **rounded)


def _loop_shapes(plant: Array, steps: int, given_kp: float | None) -> tuple[float, Array]:
    """Return the sign of kp, and rows of |kp|, ti and td, from the plant's frequency response.

    Each row makes a PI's loop gain 1 at one of a ladder of crossover frequencies. The ladder runs
    from the slowest that `steps` can show to where the plant lags too much.
    """
    slowest = int(np.searchsorted(FREQUENCIES, min(2 / steps, 0.1)))
    # At a low frequency a plant lags by 0 to 90°, from a steady one to an integrator.
    low = plant[np.searchsorted(FREQUENCIES, FREQUENCIES[slowest] / 4)]
    sign = float(np.copysign(1, given_kp or low.real - low.imag))
    lag = -np.unwrap(np.angle(sign * plant[slowest:]))
    fastest = slowest + int(np.argmax(np.append(lag[:-1] > _MOST_LAG, True)))
    crossovers = np.linspace(slowest, fastest, _CROSSOVERS).astype(int)
    rows = []
    for index, integral_time in product(crossovers, _INTEGRAL_TIMES):
        kp = 1 / (abs(plant[index] * (1 + 1 / (1j * integral_time))) + 1e-12)
        rows.append([kp, integral_time / FREQUENCIES[index], 0.25 / FREQUENCIES[fastest]])
    return sign, np.array(rows)


def _score(review: Review, needs_guarantee: bool) -> float:
    """Return the arctangent of the least relative margin, with ties broken by the next ones.

    If the loop `needs_guarantee`, the log's range is a limit too, and a refused loop scores below
    all others.
    """
    margins = []
    for finding in review.findings:
        margin = finding.verdict.margin / finding.scale
        is_sensitivity = not finding.timed
        margins.append(_SENSITIVITY_WEIGHT * margin if is_sensitivity and margin <= 0 else margin)
    if needs_guarantee:
        margins += [_room_in_log(outcome.loop) for outcome in review.scenarios if outcome.loop]
    weighted = np.arctan(np.sort(margins)) @ _TIE_WEIGHT ** np.arange(len(margins))
    score = float(np.nan_to_num(weighted, nan=-np.pi))
    return score - 2 * np.pi if needs_guarantee and _refusal(review) else score


@np.errstate(invalid="ignore", divide="ignore")
def _room_in_log(loop: Loop) -> float:
    """Return what the driven inputs leave of the margin by which a query may pass the log."""
    assert loop.tube.inputs is not None
    low, high = loop.replayer.predictor.evidence.domain.allowed[:, loop.n_y :]
    applied = loop.tube.inputs.center + loop.wiring.load
    room = np.minimum(applied - low, high - applied) - loop.tube.inputs.sets.radius
    shares = room / (RANGE_MARGIN * (high - low))
    return float(np.fmin(shares[:, loop.wiring.driven], 1).min())


def _refusal(review: Review) -> str:
    """Return why the first finding without a guarantee has none, or ""."""
    for finding in review.findings:
        if finding.verdict.guarantee == Guarantee.NONE:
            return finding.note
    return ""


def _advice(search: _Search, predictor: Predictor) -> str:
    """Say whether more data would help, from a second search that assumes a far longer log."""
    name = "Trying whether more data would help"
    _, review = search.best(well_logged(predictor), name, needs_guarantee=False)
    if review:
        return (
            "More data would probably help: a tuning passes if a far longer log shows the same "
            "plant and the same noise. Log more runs like these."
        )
    if all(finding.verdict.first_step is None for finding in review.findings):
        return f"Another tuning might pass, but the log cannot vouch for it: {_refusal(review)}."
    return (
        "More data would probably not help: no tuning was found even for a far longer log of the "
        "same plant and the same noise. Relax a requirement, reduce the noise, or give the "
        "controller more freedom: td, setpoint_weight or wider bounds."
    )
