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
from zonoreach.predictor.tuning.review import Outcome, Review, of_loop, of_plan
from zonoreach.predictor.tuning.scenario import Limit, Part, Scenario
from zonoreach.sets import Zonotope


class Requirements(Part):
    """Limits that must hold over `steps` samples, in each of some scenarios.

    The arguments are the keys of a requirements file. A scenario's `forecast` and `offset` replace
    the common ones name by name, and its `limits` hold beside the common ones.

    Examples
    --------
    >>> wanted = Requirements(steps=100, forecast={"Q2": 40}, limits=[{"signal": "T1", "max": 50}])
    >>> bool(wanted.check(predictor, history, history, controller=pid))
    True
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
        for case in cases:
            if not case.limits:
                raise InputError(
                    f"Nothing is required of {quoted(case.name)}. Give it limits, as in "
                    "`limits: [{signal: NAME, max: 50}]`."
                )
            if [other.name for other in cases].count(case.name) > 1:
                raise InputError(f"Two scenarios are called {quoted(case.name)}. Rename one.")
            for limit in case.limits:
                if (last := limit.until or limit.first) > self.steps:
                    raise InputError(
                        f"A limit on {quoted(limit.signal)} names step {last:,}, and steps is "
                        f"{self.steps:,}. Raise steps."
                    )

    @classmethod
    def read(cls, path: str | Path) -> Requirements:
        """From a YAML file."""
        content = read_yaml(Path(path).expanduser())
        if not isinstance(content, dict):
            raise InputError(f"{path} must be lines of `key: value`, such as `steps: 300`.")
        try:
            return cls(**{str(key): value for key, value in content.items()})
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def cases(self) -> list[Scenario]:
        """The scenarios, each with a name and with the common settings."""
        return [
            own.model_copy(
                update={
                    "name": own.name or f"scenario {number}",
                    "forecast": _merged(self.forecast, own.forecast),
                    "offset": _merged(self.offset, own.offset),
                    "limits": self.limits + own.limits,
                }
            )
            for number, own in enumerate(self.scenarios, 1)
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
        """The verdict on each requirement after this history, for a controller or for a plan.

        A `doubt` says why the plan is unlike the calibration runs, as when a search chose it.
        """
        if (controller is None) == (plan is None):
            raise InputError("Give either controller= or plan=.")
        outputs, inputs = labelled.history(outputs, inputs, predictor.layout, predictor.order)
        outcomes = []
        for case in self.cases():
            if plan is None:
                loop = case.loop(predictor, outputs, inputs, controller, self.steps)
                outcomes.append(of_loop(case.name, loop, case.limits, self.max_sensitivity))
            else:
                outcomes.append(self._of_plan(case, predictor, outputs, inputs, plan, doubt))
        return Review(outcomes)

    def require_rows(self, rows: int) -> None:
        """A longer plan would have rows that no limit holds."""
        if rows != self.steps:
            raise InputError(
                f"The plan has {rows:,} rows, and the requirements have steps: {self.steps:,}. "
                "Give a row for each step."
            )

    def _of_plan(
        self, case: Scenario, predictor: Predictor, outputs: Any, inputs: Any, plan: Any, doubt: str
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
        tube = tube.unproven(doubt) if doubt else tube
        offset = predictor.offset_radii(case.offset) if case.offset else 0 * plan.center[0]
        query = replace(predictor.unwrapped(query), plan=plan)
        return of_plan(case.name, predictor, query, offset, tube, case.limits)


def _merged(common: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in common.items() if not matching(name, list(own))} | own


def _fault(error: ValidationError) -> str:
    """The first one, with list entries counted from 1."""
    faults = error.errors()
    fault = next((own for own in faults if own["type"] == "extra_forbidden"), faults[0])
    place = ", ".join(f"entry {key + 1}" if isinstance(key, int) else key for key in fault["loc"])
    if fault["type"] == "extra_forbidden":
        above = [key for key in fault["loc"][:-1] if isinstance(key, str)]
        part = Requirements if not above else Limit if above[-1] == "limits" else Scenario
        keys = (field.alias or key for key, field in part.model_fields.items())
        return f"{place} is no key. There are {', '.join(keys)}."
    if fault["type"] == "missing":
        return f"{place} is missing. Give it a value."
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}."
    return f"{place} cannot be {quoted(fault['input'])}. {fault['msg']}."
