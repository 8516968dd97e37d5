"""Writing a predictor's folder, and opening one of any released format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.calibration import Tested
from zonoreach.conformal.slant import Slant
from zonoreach.data import Runs
from zonoreach.data.logs.records import Layout
from zonoreach.data.query import Dimensions, Query
from zonoreach.errors import InputError
from zonoreach.models.direct import DirectCoder
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.dynamics import Stepper, Terms
from zonoreach.models.onestep.model import StepCoder, Tokens
from zonoreach.models.onestep.series import Units
from zonoreach.models.onestep.spread import Spread, Unrest
from zonoreach.models.protocols import Surrogate
from zonoreach.models.rollout import RolloutCoder
from zonoreach.models.samples import Scaler
from zonoreach.models.weights import Architecture, Weights
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.gaps import InputGaps
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.predictor.stored import archive
from zonoreach.predictor.stored.migrations import MIGRATIONS
from zonoreach.predictor.window_domain import Domain
from zonoreach.reach.algorithm1 import OneStepModel
from zonoreach.reach.bounds import BoundStatus
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.span import Span
from zonoreach.reach.step_model import StepModel
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

if TYPE_CHECKING:
    from zonoreach.predictor.predictor import Predictor

FORMAT = 2

# Class and field names are the file format. To rename one, raise FORMAT and add a migration.
PARTS = (
    *(Evidence, Dimensions, Layout, Calibration, Rule, Domain, InputGaps, Span, Query, Zonotope),
    *(Surrogate, DirectCoder, RolloutCoder, Scaler, Weights, Architecture, OneStepModel),
    *(LinearModel, Envelope, StepModel, BoundStatus, Runs, Tested, Slant, Frame),
    *(StepCoder, Tokens, Stepper, Terms, Spread, Unrest, Units, LogDomain),
)


def write(folder: str | Path, predictor: Predictor) -> None:
    archive.save(Path(folder), "predictor", FORMAT, predictor)


def read(folder: str | Path, root: type[Predictor]) -> Predictor:
    """The predictor in `folder` or in its predictor/, migrated to the present format."""
    folder = Path(os.path.expanduser(folder))  # noqa: PTH111 (Path raises on an unknown user)
    if folder.name == "predictor.json":
        folder = folder.parent
    for place in (folder, folder / "predictor"):
        if (place / "predictor.json").exists():
            found: Predictor = archive.load(place, "predictor", FORMAT, (root, *PARTS), MIGRATIONS)
            return found
    cause = "holds no predictor.json" if folder.exists() else "does not exist"
    raise InputError(f"{folder} {cause}. Give the predictor/ folder of a finished run.")
