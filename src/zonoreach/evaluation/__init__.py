"""Widths and coverage of every method, on data that nothing else has seen."""
