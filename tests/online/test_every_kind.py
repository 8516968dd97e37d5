"""Every question against every kind of predictor: it is answered, or refused with its cause."""

from collections import namedtuple
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Limits, Monitor, SafetyFilter, Zonotope, nearest_plan

pytestmark = pytest.mark.filterwarnings("ignore:The filter looks")
STORED = Path(__file__).parents[1] / "stored"
LONG = 24  # steps, past every trained horizon here
# Each kind, with the first thing that it lacks.
KINDS = {
    "curved": None,
    "instant": None,
    "regressed": None,
    "regressed_runs": "time to settle",
    "short_runs": "long runs",
    "format3/log": "time to settle",
    "format3/nonlinear": "time to settle",
    "format3/slanted": None,
    "format3/direct": "time to settle",
    "format2/log": "residuals",
    "format2/nonlinear": "residuals",
    "format1/log": "residuals",
    "format1/nonlinear": "residuals",
    "format1/outcomes": "measured",
    "format3/labels": "measured",
}
Case = namedtuple("Case", "predictor history plan tube")


@pytest.fixture(scope="session")
def case(rig):
    @cache
    def case(kind):
        if "/" in kind:
            predictor, then = zonoreach.load(STORED / kind), np.load(STORED / kind / "answer.npz")
            if not predictor.measured:
                query = predictor.evidence.query
                parts = query.outputs.center, query.inputs.center, query.plan.center
            else:
                parts = [then[name] for name in ("outputs", "inputs", "plan")]
            outputs, inputs, plan = (part.reshape(-1, *part.shape[-2:])[0] for part in parts)
        else:
            _, predictor, outputs, inputs = rig(kind)
            outputs, inputs, plan = outputs[:300], inputs[:300], inputs[300:308]
        return Case(predictor, (outputs, inputs), plan, predictor.predict(outputs, inputs, plan))

    return case


def held(case, rows):
    return case.plan[np.minimum(np.arange(rows), len(case.plan) - 1)]


def wide(case):
    return Limits.box(None, case.tube.joint.upper.max(axis=0) + 1e3)


class Holding:
    """A controller that holds the last planned inputs, and counts its calls."""

    def __init__(self, case):
        self.inputs, self.calls = case.plan[-1], 0

    def __call__(self, outputs, state):
        self.calls += 1
        return np.tile(self.inputs, (len(outputs), 1)), state


def ranges(case, **options):
    plan = case.plan if options else Zonotope.box(case.plan, 0.01)
    tube = case.predictor.predict(*case.history, plan, **options)
    assert tube.sets.shape == (len(case.plan),) and np.isfinite(tube.upper).all()
    assert not case.predictor.measured or (tube.upper >= case.tube.upper - 1e-6).all()


def offset(case):
    ranges(case, offset=np.full(case.plan.shape[1], 0.01))


def long_plan(case):
    tube = case.predictor.predict(*case.history, held(case, LONG))
    assert len(tube.center) == LONG
    assert tube.center[: len(case.plan)] == pytest.approx(case.tube.center)


def free_run(case):
    outputs = case.predictor.simulate(*case.history, held(case, LONG))
    assert outputs.shape == (LONG, case.tube.center.shape[1])
    assert (np.abs(outputs[: len(case.plan)] - case.tube.center) < case.tube.sets.radius).all()


def loop(case):
    tube = case.predictor.closed_loop(*case.history, Holding(case), LONG)
    assert len(tube.center) == LONG and tube.inputs.center[-1] == pytest.approx(case.plan[-1])


def linearize(case):
    system = case.predictor.linearize(*case.history)
    assert system.D.shape == (case.history[0].shape[1], case.plan.shape[1])


def monitor(case):
    following = Monitor(case.predictor, rate=1e-9)
    for row in zip(*(part[-case.predictor.order :] for part in case.history), strict=True):
        following.update(*row)
    assert following.predict(case.plan).center == pytest.approx(case.tube.center)
    assert not following.update(case.tube.center[0], case.plan[0]).missed.any()


def plan(case, rows=None, require="calibrated"):
    """The limit cuts a little off the last step's set, and the plan moves to make up for it."""
    wanted = held(case, rows or len(case.plan))
    tube = case.predictor.predict(*case.history, wanted)
    tube = tube.joint if require == "calibrated" else tube.envelope
    upper = tube.upper + 1e3
    upper[-1, 0] = tube.upper[-1, 0] - 1e-4 * tube.sets.radius[-1, 0]
    limits = Limits.box(None, upper)
    found = nearest_plan(case.predictor, *case.history, wanted, limits, require=require)
    assert found.changed and not found.violation


def staying(case):
    found = nearest_plan(case.predictor, *case.history, case.plan, wide(case), stay=True)
    assert found.plan.shape == case.plan.shape and not found.violation
    assert "past a limit" not in found.afterwards


def handing_over(case):
    backup = Holding(case)
    found = nearest_plan(case.predictor, *case.history, case.plan, wide(case), backup=backup)
    assert backup.calls and not found.violation


def filtered(case, **options):
    """Two steps, of which the second starts from the plan of the first."""
    guard, (outputs, inputs) = SafetyFilter(case.predictor, wide(case), **options), case.history
    guard.restart(outputs[:-1], inputs[:-1])
    step = guard.step(outputs[-1], inputs[-1], applied=inputs[-1 if guard.feedthrough else -2])
    step = guard.step(step.tube.center[0], inputs[-1], applied=step.input)
    assert (
        len(step.full_tube.center) == guard.lookahead == options.get("lookahead", guard.lookahead)
    )


def filtered_with_a_backup(case):
    filtered(case, backup=(backup := Holding(case)))
    assert backup.calls


NEAR_SIGHTED = ["measured", "residuals", "long runs"]
# Each question, with the kinds that cannot answer it.
QUESTIONS = {
    "ranges": (ranges, []),
    "offset": (offset, ["measured"]),
    "long plan": (long_plan, NEAR_SIGHTED),
    "free run": (free_run, ["measured"]),
    "loop": (loop, NEAR_SIGHTED),
    "linearize": (linearize, ["measured", "residuals"]),
    "monitor": (monitor, ["measured"]),
    "safe plan": (plan, ["measured"]),
    "safe plan for the envelope": (partial(plan, require="envelope"), ["measured"]),
    "long safe plan": (partial(plan, rows=LONG), NEAR_SIGHTED),
    "stay": (staying, [*NEAR_SIGHTED, "time to settle"]),
    "backup": (handing_over, NEAR_SIGHTED),
    "filter": (filtered, ["measured"]),
    "filter for both tubes": (partial(filtered, require="both"), ["measured"]),
    "filter with a look-ahead": (partial(filtered, lookahead=LONG), NEAR_SIGHTED),
    "filter with a backup": (filtered_with_a_backup, NEAR_SIGHTED),
}
CAUSES = {
    "measured": "query=measured|simulated runs",
    "residuals": "residuals of a log",
    "long runs": "log is (too short|long enough for)",
    "time to settle": "log is too short|tube is too wide for the limits",
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_answered_or_refused_with_its_cause(case, kind, question):
    ask, unable = QUESTIONS[question]
    if KINDS[kind] in unable:
        with pytest.raises(InputError, match=CAUSES[KINDS[kind]]):
            ask(case(kind))
    else:
        ask(case(kind))
