"""Runs, simulated plants and measured logs."""

from zonoreach.data.benchmark_plants import ReactorPlant, VanDerPolPlant
from zonoreach.data.experiment import Experiment, Variation
from zonoreach.data.families import Family, ProcessFamily
from zonoreach.data.plants import (
    DuffingPlant,
    LinearPlant,
    Plant,
    SaturatingPlant,
    random_sensor,
)
from zonoreach.data.runs import Runs

__all__ = [
    "DuffingPlant",
    "Experiment",
    "Family",
    "LinearPlant",
    "Plant",
    "ProcessFamily",
    "ReactorPlant",
    "Runs",
    "SaturatingPlant",
    "VanDerPolPlant",
    "Variation",
    "random_sensor",
]
