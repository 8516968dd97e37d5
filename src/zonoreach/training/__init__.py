"""The DataModule, the LightningModule and the callbacks."""

from zonoreach.training.callbacks import Calibrate, Coverage
from zonoreach.training.datamodule import ReachData
from zonoreach.training.history import History
from zonoreach.training.module import SurrogateModule, warm_cosine

__all__ = ["Calibrate", "Coverage", "History", "ReachData", "SurrogateModule", "warm_cosine"]
