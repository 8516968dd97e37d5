"""One output's intervals over time, in a view that a vast or unbounded tube cannot flatten."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from zonoreach.arrays import Array, Mask
from zonoreach.evaluation.report.methods import Method

_REACH = 8  # how many times wider than the yardstick an interval may be and still widen the view
_DRAWABLE = 1e150  # beyond this, matplotlib's transforms overflow
# These can be far narrower or wider than any useful tube, so they set the scale only if alone.
_ERRATIC = ("monte_carlo", "transformer_raw", "kept_model_raw", "matrix_zonotope", "tightened")


class Hulls(Protocol):
    """The ends of a tube's intervals, each (steps, outputs), as a zonotope or a tube has them."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...


@dataclass(frozen=True)
class Band:
    """The interval hulls of a tube along one output."""

    lower: Array  # (steps,)
    upper: Array  # (steps,)

    @classmethod
    def of(cls, tube: Hulls, output: int) -> "Band":
        """Take one output of `tube`. Ends that overflowed count as infinite."""
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = tube.lower[..., output], tube.upper[..., output]
        return cls(
            np.atleast_1d(np.where(np.abs(lower) < _DRAWABLE**2, lower, -np.inf)),
            np.atleast_1d(np.where(np.abs(upper) < _DRAWABLE**2, upper, np.inf)),
        )

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def lone_ends(self) -> Array:
        """The finite ends of the intervals that are open on the other side."""
        below, above = np.isinf(self.lower), np.isinf(self.upper)
        return np.concatenate([self.lower[above & ~below], self.upper[below & ~above]])

    def while_bounded(self) -> "Band":
        """Drop the trailing steps that are open on both sides."""
        known = np.isfinite(self.lower) | np.isfinite(self.upper)
        count = int(np.flatnonzero(known).max(initial=-1)) + 1
        return Band(self.lower[:count], self.upper[:count])


@dataclass(frozen=True)
class View:
    """The range of values that a panel shows."""

    low: float
    high: float

    @classmethod
    def around(cls, points: Array, bands: Mapping[str, Band]) -> "View":
        """Return a range that holds the points, and all intervals not far wider than the rest."""
        points = points[np.abs(points) < _DRAWABLE]
        low, high = points.min(initial=np.inf), points.max(initial=-np.inf)
        spans = {
            name: np.maximum(band.upper, high) - np.minimum(band.lower, low)
            for name, band in bands.items()
        }
        steady = [name for name in bands if name not in _ERRATIC]
        yardstick = max(high - low, _least_median(spans[name] for name in steady))
        yardstick = yardstick or _least_median(spans.values())
        narrowest = _least_median(bands[name].width for name in steady) or yardstick
        for name, band in bands.items():
            near = spans[name] <= _REACH * yardstick
            if name in _ERRATIC:
                near &= band.width <= _REACH * narrowest
            low, high = band.lower[near].min(initial=low), band.upper[near].max(initial=high)
        if low > high:
            return cls(-1.0, 1.0)
        margin = abs(high) / 20 or 1  # around a single value
        if high > low:
            margin = max(0.08 * (high - low), 1e-12 * abs(high))
        return cls(float(low - margin), float(high + margin))

    @property
    def span(self) -> float:
        return self.high - self.low

    def holds(self, band: Band) -> Mask:
        """Return a mask of the steps at which the whole interval is in view."""
        return (band.lower >= self.low) & (band.upper <= self.high)

    def clipped(self, values: Array) -> Array:
        """Clip values far outside the view, so that they can be drawn and still leave it."""
        return np.clip(values, self.low - 100 * self.span, self.high + 100 * self.span)


def _least_median(sizes: Iterable[Array]) -> float:
    """Return the smallest median of the positive, drawable sizes, or 0 if there are none."""
    usable = (size[(size > 0) & (size < _DRAWABLE)] for size in sizes)
    return min((float(np.median(size)) for size in usable if size.size), default=0.0)


def draw_band(axes: Axes, steps: Array, band: Band, view: View, look: Method, alpha: float) -> None:
    """Outline the band, and shade it with opacity `alpha`."""
    edges = view.clipped(np.stack([band.lower, band.upper], axis=1))
    # Next to an unbounded step the outline is upright, which would hide where the interval ends,
    # and a band through one step would have no area: such steps get some breadth.
    endless = np.pad(np.isinf(band.width), 1)
    broad = endless[:-2] | endless[2:] | (len(steps) == 1)
    steps = (steps[:, None] + np.outer(broad, [-0.3, 0.3])).ravel()
    edges = edges.repeat(2, axis=0)
    axes.fill_between(steps, edges[:, 0], edges[:, 1], color=look.colour, alpha=alpha, linewidth=0)
    axes.plot(steps, edges, color=look.colour, linestyle=look.line, linewidth=1.2, zorder=3)


def out_of_view(name: str, steps: Array, band: Band, view: View) -> list[str]:
    """Return a remark on where the band leaves the view, as a list that may be empty."""
    outside = ~view.holds(band)
    if not outside.any():
        return []
    first = int(outside.argmax())
    state = "unbounded"
    if np.isfinite(band.width[outside]).any():
        state = "off scale"
    elif np.isfinite(band.lower[outside]).all():
        state = "open above"
    elif np.isfinite(band.upper[outside]).all():
        state = "open below"
    if outside.all():
        return [f"{name}: {state}"]
    if outside[first:].all():
        return [f"{name}: {state} from step {steps[first]:.0f}"]
    return [f"{name}: {state} at {outside.sum()} of {len(steps)} steps"]
