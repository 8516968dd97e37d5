"""Warnings that point at the caller's own line."""

import sys
import warnings


def warn(text: str) -> None:
    """Warn at the first line outside zonoreach, so that Python shows it once for each such line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "zonoreach":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
