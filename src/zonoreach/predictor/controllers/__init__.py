"""Controllers that a closed loop can be asked about, and their wiring to a predictor's signals."""

from zonoreach.predictor.controllers.linear import LinearController
from zonoreach.predictor.controllers.single import PID, OnOff

__all__ = ["PID", "LinearController", "OnOff"]
