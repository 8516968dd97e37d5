"""Migrations from each format to the next. They edit the stored tree, so they use stored names.

A field that the tree lacks will take its default.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.data.experiment import DRAWS
from zonoreach.data.query import Dimensions
from zonoreach.models.linear import LinearModel
from zonoreach.predictor.domain import RANGE_MARGIN
from zonoreach.predictor.sensors import Sensors
from zonoreach.predictor.stored.archive import Node

# Formats 2 and 3 stored as "hidden" the variance that disturbances add without a controller.
_DEFAULT_FACTOR = 1.5  # a query's uncertainty may add so many times that. Stored as "leeway"
_MOST_EXTRA_VARIANCE = 3.0  # with more, the log did not identify the plant
_CLIPPED_MARGIN = 0.01  # of an input's range. More would trust clipped terms further


def _from_format1(predictor: Node) -> None:
    """Format 1 drew inputs one way, and tried bounds on part of a log. The notes must say so."""
    if not predictor["measured"] and predictor["dimensions"]["n_u"]:
        predictor["evidence"]["remark"] = f"they had {DRAWS['fresh']}"
    envelope = predictor["envelope"]
    if isinstance(envelope, Node) and predictor["layout"].get("landmark_rows"):  # from a log
        caveat = "it was not tried on every row of the log, which training again would do"
        envelope["status"]["caveat"] = caveat


def _from_format2(predictor: Node) -> None:
    """Format 2 kept the network beside its model, and knew nothing of sensors or of replay."""
    surrogate = predictor.pop("surrogate")
    evidence = predictor["evidence"]
    predictor["feedthrough"] = surrogate["coder"]["feedthrough"]
    predictor["model"] = _model(surrogate["coder"], surrogate["weights"])
    evidence["apart"] = surrogate["inflated_feedback"]
    for name in ("transformer", "linear"):
        evidence[name]["dependent"] = not evidence["exchangeable"]
    if predictor["layout"].get("landmark_rows"):  # from a log, whose loop was not recorded
        evidence["loop"] = "auto"

    domain = evidence["domain"]
    shape = Dimensions(**predictor["dimensions"])
    if domain.kind == "LogDomain":
        domain.rename("noise_doubt", "hidden")
        domain.rename("most_doubt", "tolerated")
    else:
        domain.kind = "WindowDomain"
        unlearnt = LinearModel(**predictor["linear"]).unlearnt(shape)
        domain.update(shape=shape, measured=predictor["measured"], unlearnt=unlearnt)
    if isinstance(predictor["envelope"], str):
        predictor["envelope"] = Node("NoEnvelope", absence=predictor["envelope"])
    turns = predictor.get("turns")
    predictor["sensors"] = Sensors.unknown(np.zeros(shape.n_y) if turns is None else turns)


def _model(coder: Node, network: Any) -> Node:
    if coder.kind == "DirectCoder":
        return Node("DirectModel", **coder, network=network)
    if coder.kind == "RolloutCoder":
        coder["nominal"].kind = "NominalModel"
        return Node("RolloutModel", **coder, network=network)
    base = Node("Narx", **coder["stepper"])
    spread = coder["spread"]
    spread.rename("unrest", "volatility")
    if spread["volatility"] is not None:
        spread["volatility"].kind = "Volatility"
    dynamics = Node(
        "Corrected", base=base, tokens=coder["tokens"], share=coder["share"], network=network
    )
    return Node(
        "OneStepModel",
        units=coder["units"],
        linear=coder["linear"],
        dynamics=dynamics,
        spread=spread,
    )


def _from_format3(predictor: Node) -> None:
    """Format 3 had no plausible models. It goes on with its leverage and its jackknife."""
    domain = predictor["evidence"]["domain"]
    widening = 1.0
    if domain.kind == "LogDomain":
        widening = _with_leverage(domain, Dimensions(**predictor["dimensions"]))
    if (replay := predictor.get("replay")) is not None:
        parts = {name: replay.pop(name) for name in ("dynamics", "variants", "leftover")}
        replay["models"] = Node("Jackknife", **parts, widening=widening)


def _with_leverage(domain: Node, shape: Dimensions) -> float:
    """Rewrite a log's domain. Return its factor on a replay's band."""
    extra_variance = domain.pop("hidden")
    least_factors = domain.pop("understated", None)
    allowed = domain.pop("tolerated") + domain.pop("leeway", _DEFAULT_FACTOR) * extra_variance
    identified = extra_variance.max() <= _MOST_EXTRA_VARIANCE
    domain["allowed_uncertainty"] = allowed if identified else np.full_like(allowed, -1)

    worst = extra_variance.reshape(-1, shape.n_y).max(axis=1).clip(0, _MOST_EXTRA_VARIANCE)
    by_step = np.interp(range(shape.horizon), evenly(shape.horizon, len(worst)), worst)
    factors = np.sqrt(1 + 2 * by_step)
    domain["widening"] = factors if least_factors is None else np.maximum(factors, least_factors)
    parts = {name: domain.pop(name) for name in ("middle", "whitener", "forms")}
    domain["uncertainty"] = Node("Leverage", shape=shape, **parts)
    domain["still"] = parts["middle"][shape.n_y : shape.n_y + shape.n_u] == 0
    # Nonlinear terms are clipped at the logged range, and these predictors cannot tell how much
    # that matters. They are known by the margin of their outputs, which is otherwise larger.
    if domain["margins"][0] == RANGE_MARGIN:
        domain["margins"] = np.repeat([RANGE_MARGIN, _CLIPPED_MARGIN], [shape.n_y, shape.n_u])
    return float(factors[-1])


def _samples_from_format1(prepared: Node) -> None:
    """Migrate the samples of an unfinished run, as predictor formats 1 and 2 kept them."""
    model = _model(prepared.pop("coder"), None)
    prepared.kind = "Prepared"
    prepared["untrained"] = model.get("dynamics", model)


MIGRATIONS = {1: _from_format1, 2: _from_format2, 3: _from_format3}
SAMPLE_MIGRATIONS = {1: _samples_from_format1}
