"""What the methods and guarantees mean, how they are drawn, and their figures in brief."""

import math
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

Metrics = Mapping[str, Any]
Line = Literal["-", "--", "-.", ":"]


@dataclass(frozen=True)
class Method:
    """How a method is described and drawn."""

    description: str
    colour: str
    line: Line = "-"


METHODS = {
    "monte_carlo": Method("Range of runs of the true plant", "#8a8f98", ":"),
    "exact": Method("Reachable set of the true model", "#1c2430"),
    "matrix_zonotope": Method("Algorithm 1: a propagated set of models", "#d55e00"),
    "tightened": Method("Algorithm 1, contracted by a certificate", "#8c510a", "-."),
    "ho_kalman": Method("Identified state-space model", "#cc79a7", "--"),
    "envelope": Method("Set-membership bound at each step", "#009e73"),
    "linear": Method("Least squares, calibrated", "#e69f00"),
    "nonlinear_terms": Method("Products and hinges, without a network, calibrated", "#b8a200"),
    "each_alone": Method("Each plant's own regression on its history, calibrated", "#8c510a", ":"),
    "shrunk": Method("The same, shrunk towards the fleet", "#4d9221"),
    "transformer_raw": Method("The kept model, before calibration", "#56b4e9", "--"),
    "transformer": Method("The kept model, calibrated", "#0072b2"),
    "linear_adaptive": Method("Least squares, calibrated online", "#946200", "-."),
    "transformer_adaptive": Method("The kept model, calibrated online", "#6a3fb5", "-."),
}
# In a log's report the model that answers has these names, whatever it is made of.
KEPT = {
    "transformer_raw": "kept_model_raw",
    "transformer": "kept_model",
    "transformer_adaptive": "kept_model_adaptive",
}
METHODS |= {shown: METHODS[name] for name, shown in KEPT.items()}
MODELS = {  # by `answered_by`
    "linear": "a linear model",
    "terms": "a linear model with nonlinear terms",
    "shrunk": "a regression for each plant, shrunk towards the fleet",
    "": "the saved model",  # earlier releases did not record it
}
SET_BASED = ("monte_carlo", "exact", "matrix_zonotope", "tightened", "ho_kalman", "envelope")

GUARANTEES = {  # weakest first
    "none": "Nothing is promised. The method's note says why.",
    "approximate": "Aims at coverage of 1 − δ, without proof. The calibration data need not be "
    "exchangeable with what comes next: they may be windows of one log, runs that age, or runs "
    "under feedback. The method's note says what is assumed.",
    "long_run": "Adaptive calibration: the miss rate over time tends to δ, drift or not. "
    "Nothing is promised for any one step.",
    "conformal": "Coverage of at least 1 − δ over exchangeable runs, on average over "
    "calibration sets.",
    "pac": "Coverage of at least 1 − δ for this particular calibration set, with a stated "
    "confidence.",
    "deterministic": "Holds for every run, as long as the stated bounds on the noise or the "
    "residuals do.",
}


def method(name: str) -> Method:
    """Return the entry for `name`, or a neutral one for a method that a user has added."""
    return METHODS.get(name, Method("", "#5b6675"))


def in_order(names: Iterable[str]) -> list[str]:
    """Return the distinct `names` in the order of every table, unknown ones last."""
    present = dict.fromkeys(names)
    known = [name for name in METHODS if name in present]
    return known + [name for name in present if name not in METHODS]


def model_name(metrics: Metrics) -> str:
    """Say what the model that answers is made of."""
    answered_by = metrics["methods"]["transformer"].get("answered_by", "")
    return MODELS.get(answered_by, f"a model with the network {answered_by}")


def aside(answered_by: str) -> str:
    """Return what a table adds to a `transformer` row that holds anything but the Transformer."""
    return "" if answered_by in ("", "Transformer") else f" ({answered_by})"


def who_answers(metrics: Metrics) -> str:
    """Say in a sentence what the `transformer` rows hold, or "" if it is the Transformer."""
    answered_by = metrics["methods"].get("transformer", {}).get("answered_by", "")
    if not aside(answered_by):
        return ""
    held = {
        "linear": "no network: the linear model answers",
        "shrunk": "no network: the shrunk regression answers",
        "terms": "no network: nonlinear terms answer",
    }
    return f"The transformer rows hold {held.get(answered_by, f'the network {answered_by}')}."


def weakest(guarantees: Iterable[str]) -> str:
    """Return the guarantee that promises least. An unknown one ranks below all."""
    ranks = {name: rank for rank, name in enumerate(GUARANTEES)}
    return min(guarantees, key=lambda name: ranks.get(name, -1))


def mean_width(widths: Iterable[float | None]) -> float:
    """Return the mean, or infinity if any width is None. Its exact sum cannot overflow."""
    return float(statistics.mean(math.inf if width is None else width for width in widths))


@dataclass(frozen=True)
class Brief:
    """One method's entry in metrics.json, with its figures over the whole horizon."""

    name: str
    entry: Metrics

    @property
    def answered_by(self) -> str:
        """The kind of model in a `transformer` row. Empty in other rows and earlier releases."""
        return str(self.entry.get("answered_by", ""))

    @property
    def width(self) -> float:
        return mean_width(self.entry["width"])

    @property
    def volume(self) -> float | None:
        """The mean volume, or None for a run whose metrics hold none."""
        return mean_width(self.entry["volume"]) if "volume" in self.entry else None

    @property
    def rmse(self) -> float | None:
        """The centres' RMSE, as a mean over the steps. None for a run of an earlier release."""
        return mean_width(self.entry["rmse"]) if "rmse" in self.entry else None

    @property
    def output_widths(self) -> list[float]:
        return [mean_width(steps) for steps in zip(*self.entry["width_per_output"], strict=True)]

    @property
    def coverage(self) -> float:
        return float(statistics.mean(self.entry["coverage"]))

    @property
    def lowest(self) -> int:
        """Index of the step with the lowest coverage."""
        coverage = list(self.entry["coverage"])
        return coverage.index(min(coverage))


def briefs(metrics: Metrics) -> list[Brief]:
    """Return the run's methods, in the order of every table."""
    return [Brief(name, metrics["methods"][name]) for name in in_order(metrics["methods"])]
