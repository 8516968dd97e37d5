"""`zonoreach predict`: the tubes for a history and a plan, and a verdict on limits."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from zonoreach.cli.answer import Answer
from zonoreach.cli.delivery import DELIVERY, DELIVERY_USAGE, Delivery
from zonoreach.cli.options import READING, READING_USAGE, Options
from zonoreach.cli.question import (
    REQUIRE,
    REQUIREMENTS_USAGE,
    history_of,
    limits_of,
    numbers_of,
    plan_of,
    requirements_of,
)
from zonoreach.data.logs import matching
from zonoreach.data.logs.names import listed
from zonoreach.errors import InputError
from zonoreach.reach.tube import SCOPES
from zonoreach.sets import Zonotope

USAGE = f"""\
zonoreach predict predictor=DIR history=FILE plan=FILE [limits.NAME=[LOW,HIGH]] [out=FILE]

Print the calibrated tube and the envelope for the latest rows of a history and
a plan. The plan has one row a step, and any length; NAME_min and NAME_max give
an input's range, or an output's limits at each step.

  limits.NAME=[LOW,HIGH]
                    limits on an output, or on a combination such as T1-T2 or
                    0.5*T1+0.5*T2; null leaves a side open
{REQUIREMENTS_USAGE}
  offset.NAME=SIZE  this input may be off by up to SIZE, the same at every step
  scope=WHAT        what "inside" speaks of: plan (default), the whole run, judged
                    on the wider joint tube; or step, each step by itself
  require=WHICH     the tube that decides the exit status: calibrated (default),
                    envelope or both
  tight=BOOL        narrow a linear envelope by linear programs. By default it is
                    done if that is quick, or if the envelope decides the exit status
{DELIVERY_USAGE}
  plane=[NAME,NAME] plot these two outputs against each other
{READING_USAGE}
Exit status: 0 inside the limits (or none given), 1 not shown inside, 2 bad input,
3 internal error.
"""
_KEYS = ("predictor", "history", "plan", "limits.", "offset.", "scope", "require", "tight", "plane")


def run(arguments: list[str]) -> int:
    options = Options(arguments, (*_KEYS, "requirements", *DELIVERY, *READING))
    folder = options.required("predictor", "DIR")
    options.required("history", "FILE")
    require = options.choice("require", REQUIRE)
    scope = options.choice("scope", SCOPES)
    delivery = Delivery("predict", options, ("history", "plan", "requirements"))
    requirements = requirements_of(options)
    tight = options.flag("tight")
    if options.get("plane") and not delivery.plots:
        raise InputError("plane= chooses what a plot shows, which needs plot=FILE.")

    from zonoreach.predictor import load

    predictor = load(folder, trust=options.trust)
    layout = predictor.layout
    past = history_of(options, predictor)
    ahead = plan_of(options, predictor, requirements)
    limits = limits_of(options, layout.outputs, ahead.limits)
    plan = Zonotope.interval(ahead.lower, ahead.upper)
    draw = _plane(options, layout.outputs)
    if requirements is not None:
        review = requirements.check(predictor, past.outputs, past.inputs, plan=plan)
        answers = Answer.of_each(review, predictor)
        print(delivery.send(answers, past, bool(review), draw=draw), end="")
        return 0 if review else 1

    offset = numbers_of(options, "offset", layout.inputs)
    if tight is None:
        worthwhile = predictor.envelope.worth_tightening(decides=require != "calibrated")
        tight = worthwhile and not plan.radius.any() and not offset
    tube = predictor.predict(past.outputs, past.inputs, plan, offset=offset or None, tight=tight)
    answer = Answer(
        tube,
        layout.outputs,
        limits,
        scope,
        estimated=not predictor.envelope.status.given,
        inputs=layout.inputs,
        plan=plan + Zonotope.box(0, predictor.offset_radii(offset)) if offset else plan,
    )
    passed = all(verdict for name, verdict in answer.verdicts.items() if require in (name, "both"))
    print(delivery.send([answer], past, passed, draw=draw), end="")
    return 0 if passed else 1


def _plane(options: Options, names: Sequence[str]) -> Callable[[Answer, Path], None] | None:
    """Return a function that plots the two outputs that plane= names, if it is given."""
    if not options.get("plane"):
        return None
    matches = [matching(name, names) for name in options.items("plane")]
    if [len(places) for places in matches] != [1, 1] or matches[0] == matches[1]:
        raise InputError(f"plane=[NAME,NAME] must name two of the outputs: {listed(names)}.")
    from zonoreach.cli.answer_plot import in_plane

    return partial(in_plane, plane=[places[0] for places in matches])
