"""The baselines that a run fits: the user's `methods.NAME._target_`, and nonlinear terms alone."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from zonoreach.data.examples import Examples
from zonoreach.data.logged import thinned_windows
from zonoreach.data.notes import Notes
from zonoreach.data.split import Split
from zonoreach.errors import InputError
from zonoreach.evaluation.report.methods import METHODS
from zonoreach.models.nonlinear import FittedDynamics, TermsModel
from zonoreach.predictor import Predictor
from zonoreach.reach import Guarantee, Method, Query, Tube
from zonoreach.reach.claim import Claim
from zonoreach.training.learners.calibrating import finish_direct
from zonoreach.training.settings import Settings
from zonoreach.training.settings.base import Part
from zonoreach.training.task import Task

_FITTED_SHARE = 0.7  # of a single log's known rows. The later ones calibrate a baseline
_BY_EXCHANGEABILITY = (Guarantee.CONFORMAL, Guarantee.PAC)


def build_baselines(parts: Mapping[str, Part]) -> dict[str, Any]:
    """Build each baseline, and refuse one that could not join the table."""
    baselines = {}
    for name, part in parts.items():
        if name in METHODS:
            raise InputError(f"methods.{name} has the name of a built-in method. Choose another.")
        baselines[name] = part.make_callable(f"methods.{name}")
        if not callable(baselines[name]):
            raise InputError(f"methods.{name}._target_ must give a callable from Query to Tube.")
        if hasattr(baselines[name], "fit"):
            try:
                inspect.signature(baselines[name].fit).bind("fitting", "calibration", "delta")
            except TypeError as error:
                raise InputError(
                    f"methods.{name}: fit is called with (fitting, calibration, delta): {error}."
                ) from None
    return baselines


def fit_baselines(split: Split, settings: Settings, predictor: Predictor) -> dict[str, Method]:
    """Return the baselines as methods. Those with `fit` get examples, and none of the test's."""
    earned = replace(predictor, evidence=replace(predictor.evidence, pretrained=False)).claim
    methods = {}
    for name, baseline in build_baselines(settings.methods).items():
        if hasattr(baseline, "fit"):
            baseline.fit(*_fitting_and_calibration(split), settings.delta)
        methods[name] = _checked(name, baseline, earned)
    return methods


def _fitting_and_calibration(split: Split) -> tuple[Examples, Examples]:
    """Return two sets of examples that share no row."""
    if split.log is None or not split.by_blocks:
        return split.fitting.examples, split.calibration
    before_test = split.log.before_test  # its blocks take turns, so none is held out for good
    cut = round(_FITTED_SHARE * before_test.rows)
    order = split.dimensions.order
    length = order + split.dimensions.horizon
    fitting = thinned_windows(before_test.between(0, cut), "fitting", length)
    calibration = thinned_windows(before_test.between(cut, before_test.rows), "calibration", length)
    return Examples.measured(fitting, order), Examples.measured(calibration, order)


def _checked(name: str, baseline: Method, earned: Claim) -> Method:
    """Wrap a baseline so that it answers in the right shape, and claims what the data can earn."""

    def limited(claim: Claim) -> Claim:
        if claim.guarantee in _BY_EXCHANGEABILITY and earned.guarantee not in _BY_EXCHANGEABILITY:
            claim = claim.unproven("these data are no exchangeable runs")
        return claim.also("this is the method's own claim")

    def method(query: Query) -> Tube:
        tube = baseline(query)
        shape = (*query.shape, query.dimensions.horizon, query.dimensions.n_y)
        if not isinstance(tube, Tube) or tube.sets.center.shape != shape:
            got = tube.sets.center.shape if isinstance(tube, Tube) else type(tube).__name__
            raise InputError(f"methods.{name} must answer with a Tube of {shape}; got {got}.")
        return tube.restated(limited)

    return method


def fit_terms_baseline(
    task: Task, settings: Settings, predictor: Predictor
) -> tuple[dict[str, Method], Notes]:
    """Fit and calibrate nonlinear terms without a network, for one simulated nonlinear plant."""
    split = task.split
    if not split.nonlinear or task.fleet is not None:
        return {}, Notes()
    dynamics = FittedDynamics.fit(split, task.structure)
    if dynamics.narx.linear:
        reason = "No such term clearly lowers the held-out error."
        return {}, Notes(skipped={"nonlinear_terms": reason})
    feedthrough = task.structure.feedthrough
    model = TermsModel.fit(dynamics, split.linear_fitting, feedthrough, settings.delta)
    evidence = finish_direct(task, settings, model, predictor.linear, Notes()).evidence
    baseline = replace(predictor, model=model, evidence=evidence)
    return {"nonlinear_terms": baseline.transformer_tube}, Notes()
