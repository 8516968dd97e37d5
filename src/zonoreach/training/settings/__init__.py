"""A run's settings, checked before any work. conf/ holds the defaults and says what each means."""

from zonoreach.training.settings.data import LogData, SimulatedData
from zonoreach.training.settings.run import Settings

__all__ = ["LogData", "Settings", "SimulatedData"]
