"""Finding the nearest plan that a `Judge` accepts. Start at planner.py."""
