"""The calibrated predictor: assembled, asked, labelled, stored and exported."""

from zonoreach.predictor.predictor import Predictor, load

__all__ = ["Predictor", "load"]
