"""Writing a predictor's folder, and opening one of any released format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NoReturn, TypeVar

from zonoreach.compat.jackknife import Jackknife
from zonoreach.compat.leftover import Leftover
from zonoreach.compat.leverage import Leverage
from zonoreach.compat.migrations import MIGRATIONS
from zonoreach.compat.weights import Architecture, Weights
from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.calibration import Tested
from zonoreach.conformal.own import OwnScore
from zonoreach.conformal.slant import Slant
from zonoreach.data import Runs
from zonoreach.data.logs.records import Layout
from zonoreach.data.query import Dimensions, Query
from zonoreach.errors import InputError
from zonoreach.models.direct import DirectModel
from zonoreach.models.fleet.features import FleetFeatures
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.fleet.prior import FleetPrior
from zonoreach.models.fleet.shrunk import ShrunkModel
from zonoreach.models.labels import NominalModel
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.corrected import Corrected, Tokens
from zonoreach.models.onestep.departures import Departures
from zonoreach.models.onestep.dynamics import Narx
from zonoreach.models.onestep.gaussian_process import GaussianProcess
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.models.onestep.noise_scale import NoiseScale
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.play import Play
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.onestep.series import Units
from zonoreach.models.onestep.spread import Spread, Volatility
from zonoreach.models.onestep.terms import Terms
from zonoreach.models.rollout import RolloutModel
from zonoreach.models.samples import Scaler
from zonoreach.models.trained import OnnxNetwork
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.fleet_domain import FleetDomain
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.predictor.sensors import Sensors
from zonoreach.predictor.stored import archive
from zonoreach.predictor.uncertainty import Uncertainty
from zonoreach.predictor.window_domain import WindowDomain
from zonoreach.reach.bounding import NoEnvelope
from zonoreach.reach.bounds import BoundStatus
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.model_envelope import ModelEnvelope, Outline
from zonoreach.reach.span import Span
from zonoreach.reach.step_model import StepModel
from zonoreach.reach.tube import Sources
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

FORMAT = 4

# The classes that a predictor may hold. Their names and their fields' are stored: see names.py.
PARTS = (
    *(Zonotope, Frame, Runs, Query, Dimensions, Layout),
    *(LinearModel, DirectModel, RolloutModel, NominalModel, Scaler),
    *(FleetModel, ShrunkModel, FleetFeatures, FleetPrior, FleetDomain),
    OnnxNetwork,
    *(OneStepModel, Corrected, Tokens, Narx, Terms, GaussianProcess, Spread, Volatility, Units),
    *(Replay, NoiseScale, Plausible, Departures, Play, Uncertainty, Sources),
    *(Calibration, Rule, Tested, Slant),
    *(Envelope, StepModel, Span, ModelEnvelope, Outline, NoEnvelope, BoundStatus),
    *(Evidence, WindowDomain, LogDomain, InputGaps, Sensors),
    *(Weights, Architecture, Jackknife, Leftover, Leverage),  # from earlier formats
)
Root = TypeVar("Root")


def write(folder: str | Path, predictor: object) -> None:
    archive.save(Path(folder), "predictor", FORMAT, predictor)


def read(folder: str | Path, root: type[Root], *, trust: bool = False) -> Root:
    """Read the predictor in `folder` or in its predictor/, and migrate it to the present format.

    Only with `trust` may it name code of the user's, which its answers would import and run.
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"A predictor is loaded from the path of a folder; got {folder!r}.")
    place = description_in(Path(os.path.expanduser(folder))).parent  # noqa: PTH111 (on ~nobody)
    classes = (root, OwnScore, *PARTS)
    refusals = {} if trust else {"OwnScore": _untrusted}
    predictor: Root = archive.load(place, "predictor", FORMAT, classes, MIGRATIONS, refusals)
    return predictor


def description_in(folder: Path) -> Path:
    """Find the predictor.json in `folder` or in its predictor/."""
    if folder.name == "predictor.json":
        folder = folder.parent
    for place in (folder, folder / "predictor"):
        if (place / "predictor.json").exists():
            return place / "predictor.json"
    cause = "holds no predictor.json" if folder.exists() else "does not exist"
    raise InputError(f"{folder} {cause}. Give the predictor/ folder of a finished run.")


def _untrusted(target: str, arguments: str) -> NoReturn:
    raise archive.Refused(
        f"This predictor was calibrated with the score {target!r} and its arguments {arguments!r}, "
        "so answering would import and run that code. If you trust it, add trust=true to the "
        "command, or use zonoreach.load(folder, trust=True)."
    )
