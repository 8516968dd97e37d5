"""From limits to inputs: the nearest safe plan, once or at every sample."""

from zonoreach.online.filter import FilterStep, SafetyFilter
from zonoreach.online.planner import SafePlan, nearest_plan

__all__ = ["FilterStep", "SafePlan", "SafetyFilter", "nearest_plan"]
