"""Scores, quantiles, split calibration and adaptive calibration."""

from zonoreach.conformal.adaptive import AdaptiveScale
from zonoreach.conformal.calibration import Calibration
from zonoreach.conformal.joint import JointLevels
from zonoreach.conformal.quantiles import Rule

__all__ = ["AdaptiveScale", "Calibration", "JointLevels", "Rule"]
