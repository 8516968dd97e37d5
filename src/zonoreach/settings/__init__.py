"""A run's settings, checked before any work. conf/ holds the defaults and says what each means."""

from zonoreach.settings.data import LogData, SimulatedData
from zonoreach.settings.run import Settings

__all__ = ["LogData", "Settings", "SimulatedData"]
