"""What a plan or a controller must achieve, and in which scenarios."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from zonoreach.data import labelled
from zonoreach.data.logs.names import matching, quoted
from zonoreach.data.plain_yaml import read_yaml
from zonoreach.data.query import Query
from zonoreach.errors import InputError
from zonoreach.models.onestep.replay import MOST_STEPS
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.tuning.review import Outcome, Review, judge_loop, judge_plan
from zonoreach.predictor.tuning.scenario import Limit, Scenario, Section
from zonoreach.sets import Zonotope


class Requirements(Section):
    """Limits that must hold over `steps` samples, in each of some scenarios.

    The arguments are the keys of a requirements file, which `read` reads. Steps count from 1.

    Parameters
    ----------
    steps : int
        How far to look ahead.
    forecast : dict by name, optional
        The inputs that no controller drives. Each is a number, one number a step, {first step:
        value}, or a range {"min": ..., "max": ...} of those. It replaces a plan's column.
    offset : dict by name, optional
        How far each forecast may be off, by one unknown amount that stays the same.
    limits : list of dict
        Each has a "signal": an output, a combination such as "T1-T2", or an input. It needs "min",
        "max" or "max_change" a step, and may hold only "from" one step "until" another.
    max_sensitivity : float, optional
        The largest peak sensitivity of a linear controller's loop, in any plausible model.
    scenarios : list of dict, optional
        Each may have a "name", a "setpoint" by output, and a "load" by input, which the controller
        does not see. Its "forecast" and "offset" replace the common ones name by name, and its
        "limits" hold beside the common ones. By default there is one, "as planned".

    Raises
    ------
    InputError
        If a key is unknown, a value is out of range, or a scenario has no limits.

    Examples
    --------
    >>> from zonoreach import Requirements
    >>> required = Requirements(steps=100, limits=[{"signal": "T1", "max": 50}])
    >>> [case.name for case in required.cases()]
    ['as planned']
    """

    steps: int = Field(ge=1, le=MOST_STEPS)
    forecast: dict[str, Any] = Field(default_factory=dict)
    offset: dict[str, float] = Field(default_factory=dict)
    limits: list[Limit] = Field(default_factory=list)
    max_sensitivity: float | None = Field(None, ge=1)
    scenarios: list[Scenario] = Field([Scenario(name="as planned")], min_length=1)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise InputError(_fault(error)) from None
        cases = self.cases()
        names = [case.name for case in cases]
        for case in cases:
            if not case.limits:
                raise InputError(
                    f"Nothing is required of {quoted(case.name)}. Give it limits, as in "
                    "`limits: [{signal: NAME, max: 50}]`."
                )
            if names.count(case.name) > 1:
                raise InputError(f"Two scenarios are called {quoted(case.name)}. Rename one.")
            for limit in case.limits:
                last = limit.until or limit.first
                if last > self.steps:
                    raise InputError(
                        f"A limit on {quoted(limit.signal)} names step {last:,}, and steps is "
                        f"{self.steps:,}. Raise steps."
                    )

    @classmethod
    def read(cls, path: str | Path) -> Requirements:
        """Read requirements from a YAML file.

        Parameters
        ----------
        path : str or Path
            The file, whose keys are the arguments of `Requirements`.

        Returns
        -------
        Requirements

        Raises
        ------
        InputError
            If the file cannot be read, or its content is not valid.

        Examples
        --------
        >>> from zonoreach import Requirements
        >>> Requirements.read("examples/heater/requirements.yaml").steps
        200
        """
        content = read_yaml(Path(path).expanduser())
        if not isinstance(content, dict):
            raise InputError(f"{path} must be lines of `key: value`, such as `steps: 300`.")
        try:
            return cls(**{str(key): value for key, value in content.items()})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def cases(self) -> list[Scenario]:
        """Return the scenarios, each with a name and with the common settings filled in."""
        return [
            scenario.model_copy(
                update={
                    "name": scenario.name or f"scenario {number}",
                    "forecast": _merged(self.forecast, scenario.forecast),
                    "offset": _merged(self.offset, scenario.offset),
                    "limits": self.limits + scenario.limits,
                }
            )
            for number, scenario in enumerate(self.scenarios, 1)
        ]

    def check(
        self,
        predictor: Predictor,
        outputs: Any,
        inputs: Any,
        *,
        controller: Any = None,
        plan: Any = None,
        doubt: str = "",
    ) -> Review:
        """Judge a controller or a plan against each requirement, in each scenario.

        Parameters
        ----------
        predictor : Predictor
        outputs, inputs : (rows, n_y) and (rows, n_u)
            One history without ranges, oldest first.
        controller : optional
            As for `Predictor.closed_loop`. Give either this or `plan`.
        plan : (steps, n_u), optional
            As for `Predictor.predict`, with a row for each of `steps`.
        doubt : str
            Why the plan is unlike the calibration runs, as when a search chose it. Its tube's
            guarantee is then approximate at most.

        Returns
        -------
        Review
            True if every requirement is shown to hold in every scenario.

        Raises
        ------
        InputError
            If the arguments or the requirements' signals do not fit the predictor, or limits
            contradict each other.

        Examples
        --------
        >>> import pandas as pd
        >>> import zonoreach
        >>> predictor = zonoreach.load("outputs/heater")
        >>> history = pd.read_csv("examples/heater/history.csv")
        >>> pid = zonoreach.PID(5, 0.3, setpoint=45, bounds=(0, 100), output="T1", input="Q1")
        >>> limits = [{"signal": "T1", "max": 50}]
        >>> required = zonoreach.Requirements(steps=100, forecast={"Q2": 40}, limits=limits)
        >>> review = required.check(predictor, history, history, controller=pid)
        >>> bool(review), review.findings[0].requirement
        (True, 'T1 ≤ 50')
        """
        if (controller is None) == (plan is None):
            raise InputError("Give either controller= or plan=.")
        outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
        outcomes = []
        for case in self.cases():
            if plan is None:
                loop = case.loop(predictor, outputs, inputs, controller, self.steps)
                outcomes.append(judge_loop(case.name, loop, case.limits, self.max_sensitivity))
            else:
                outcomes.append(self._check_plan(case, predictor, outputs, inputs, plan, doubt))
        return Review(outcomes)

    def require_rows(self, rows: int) -> None:
        """Refuse a plan without one row for each step. No limit would hold any further rows."""
        if rows != self.steps:
            raise InputError(
                f"The plan has {rows:,} rows, and the requirements have steps: {self.steps:,}. "
                "Give a row for each step."
            )

    def _check_plan(
        self,
        case: Scenario,
        predictor: Predictor,
        outputs: Any,
        inputs: Any,
        plan: Any,
        caveat: str,
    ) -> Outcome:
        if self.max_sensitivity is not None:
            raise InputError("max_sensitivity is for a controller, and not a plan. Leave it out.")
        plan = labelled.plan(plan, predictor.layout)
        query = Query.of(outputs, inputs, plan, predictor.dimensions, any_horizon=True)
        if query.shape or query.outputs.radius.any() or query.inputs.radius.any():
            raise InputError("Requirements take one history without ranges, and one plan.")
        self.require_rows(query.dimensions.horizon)

        plan = case.plan(predictor, query.plan)
        loaded = plan + Zonotope.point(case.loads(predictor.layout.inputs, self.steps))
        tube = predictor.predict(outputs, inputs, loaded, offset=case.offset or None)
        if caveat:
            tube = tube.unproven(caveat)
        offset = predictor.offset_radii(case.offset) if case.offset else 0 * plan.center[0]
        query = replace(predictor.unwrapped(query), plan=plan)
        return judge_plan(case.name, predictor, query, offset, tube, case.limits)


def _merged(common: dict[str, Any], specific: dict[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in common.items() if not matching(name, list(specific))}
    return kept | specific


def _fault(error: ValidationError) -> str:
    """Word one of pydantic's errors, an unknown key first. List entries count from 1."""
    faults = error.errors()
    unknown_keys = [fault for fault in faults if fault["type"] == "extra_forbidden"]
    fault = (unknown_keys or faults)[0]
    place = ", ".join(f"entry {key + 1}" if isinstance(key, int) else key for key in fault["loc"])
    if unknown_keys:
        parents = [key for key in fault["loc"][:-1] if isinstance(key, str)]
        section: type[Section] = Requirements
        if parents:
            section = Limit if parents[-1] == "limits" else Scenario
        keys = (field.alias or key for key, field in section.model_fields.items())
        return f"{place} is no key. There are {', '.join(keys)}."
    if fault["type"] == "missing":
        return f"{place} is missing. Give it a value."
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}."
    return f"{place} cannot be {quoted(fault['input'])}. {fault['msg']}."
