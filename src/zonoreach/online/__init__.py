"""Beside a running plant: the nearest safe plan, the safety filter and the monitor."""

from zonoreach.online.filtering.filter import FilterStep, SafetyFilter
from zonoreach.online.nearest import nearest_plan
from zonoreach.online.search.planner import SafePlan

__all__ = ["FilterStep", "SafePlan", "SafetyFilter", "nearest_plan"]
