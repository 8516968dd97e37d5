"""Beside a running plant: the nearest safe plan, the safety filter and the monitor."""

from zonoreach.online.filter import FilterStep, SafetyFilter
from zonoreach.online.planner import SafePlan, nearest_plan

__all__ = ["FilterStep", "SafePlan", "SafetyFilter", "nearest_plan"]
