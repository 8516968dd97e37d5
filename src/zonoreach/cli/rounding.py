"""Numbers for people to read, rounded so that they claim no more than the exact ones."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

import numpy as np

from zonoreach.arrays import Array


def resolution(sizes: Array) -> int:
    """Return the power of ten that shows the smallest positive size to two figures."""
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return math.floor(math.log10(sizes.min())) - 1 if sizes.size else -3


def rounded(value: float, power: int, rounding: str = ROUND_HALF_EVEN) -> str:
    """Round to a multiple of 10**power, with at most 15 significant figures."""
    if not math.isfinite(value):
        return "unbounded"
    exact = Decimal(repr(float(value)))
    step = Decimal(1).scaleb(max(power, exact.adjusted() - 14))
    shown = exact.quantize(step, rounding)
    if not shown:
        return "0"
    return f"{shown:f}" if -6 <= shown.adjusted() < 12 else f"{shown:e}"


def range_text(lower: float, upper: float, power: int) -> str:
    """Format a range, rounded outward. Either end may be infinite."""
    low, high = rounded(lower, power, ROUND_FLOOR), rounded(upper, power, ROUND_CEILING)
    if math.isfinite(lower) and math.isfinite(upper):
        return f"{low} to {high}"
    if math.isfinite(lower):
        return f"{low} or more"
    if math.isfinite(upper):
        return f"{high} or less"
    return "unbounded"


def risk_text(risk: float, *, is_bound: bool) -> str:
    """Format a risk, rounded up to two figures, or a bound on it as a one-figure percentage."""
    power = math.floor(math.log10(risk))
    risk *= 1 - 1e-12  # or the last bit of 0.05 would round it up to 0.051
    if is_bound:
        percent = rounded(100 * risk, power + 2, ROUND_CEILING)
        if float(percent) < 100:
            return f"risk under {float(percent):g}%"
    return f"risk {rounded(risk, power - 1, ROUND_CEILING)}"
