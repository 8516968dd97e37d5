"""The tests that a query must pass to earn a guarantee."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.reach.tube import Sources
from zonoreach.sets import Zonotope

RANGE_MARGIN = 0.1  # of the calibrated range, on each side: more answers more, on less evidence
_GLITCH = 1.0  # past the middle 98% of the values, in units of their range


class Check(NamedTuple):
    """One test of a batch of queries. An exported graph holds `passed`, so that may not branch."""

    passed: Mask  # (..., anything): a query passes if all of its entries are true
    cause: Callable[[], str]  # why some query does not


def first_cause(checks: Iterable[Check]) -> str:
    """Return why the first failed check fails, or "". Later checks are not made."""
    return next((check.cause() for check in checks if not check.passed.all()), "")


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a model expects of a query, as far as the tests need it."""

    names: tuple[str, ...]  # the outputs, then the inputs
    path: Zonotope  # (..., horizon, n_y): where the centres lie, as in `Enclosure.path`
    steps: int  # how many of those are asked about
    # For a query with ranges: the radii of a single plan's sets, and `Enclosure.slopes`.
    radius: Array | None = None
    slopes: Array | None = None
    disturbances: tuple[str, ...] = ()  # the inputs that no experiment can move


class Domain(Protocol):
    """Passing its tests does not make a query like the data. Failing shows that it is not."""

    def checks(self, query: Query, prediction: Prediction) -> Iterator[Check]:
        """Yield the tests of a batch of queries."""
        ...


class Region(Domain, Protocol):
    """The domain that calibration speaks for. Each pair of ends is (2, channels)."""

    @property
    def identified(self) -> bool:
        """Whether the data determine the response to any plan at all."""
        ...

    @property
    def widening(self) -> Array:
        """A factor on each step's errors, for what the data cannot show, (horizon,)."""
        ...

    @property
    def sources(self) -> Sources | None:
        """Where a usual tube's width comes from, if that is known."""
        ...

    @property
    def ends(self) -> Array:
        """The range of each output and input in the data."""
        ...

    @property
    def allowed(self) -> Array:
        """The range that inputs and predicted outputs must keep to."""
        ...

    @property
    def extent(self) -> Array:
        """The width of each output's range, (n_y,)."""
        ...

    def room(self, query: Query, path: Array) -> Array:
        """Return smooth measures, (..., count), that turn negative where a plan is too unusual."""
        ...

    def over(self, examples: Examples) -> Self:
        """Return the domain of a predictor that is calibrated on these examples."""
        ...


def range_checks(allowed: Array, query: Query, prediction: Prediction) -> Iterator[Check]:
    """Test that the inputs and the predicted outputs keep to `allowed`, (2, channels)."""
    n_y, names = query.outputs.dim, prediction.names
    for inputs in (query.inputs, query.plan):
        yield within_ends(allowed[:, n_y:], inputs, "", names[n_y:])
    path = prediction.path
    if prediction.steps < path.shape[-1]:
        path = path[..., : prediction.steps]
    yield within_ends(allowed[:, :n_y], path, "the prediction of ", names)


def within_ends(allowed: Array, sets: Zonotope, prefix: str, names: Sequence[str]) -> Check:
    """Test that the sets keep to `allowed`, (2, signals). A message has `prefix` before a name."""
    lower, upper = (sets.lower, sets.upper) if sets.count else (sets.center, sets.center)
    inside = (lower >= allowed[0]) & (upper <= allowed[1])

    def cause() -> str:
        where = tuple(np.argwhere(~inside)[0])
        least, most = allowed[:, where[-1]]
        value = lower[where] if lower[where] < least else upper[where]
        return (
            f'{prefix}"{names[where[-1]]}" reaches {value:.6g}, outside {least:.6g} to {most:.6g} '
            "(the calibrated range, and a margin on each side)"
        )

    return Check(inside, cause)


def glitches(rows: Array) -> Mask:
    """Mark the values far from all the others. One failed reading must not stretch a range."""
    low, high = np.quantile(rows, (0.01, 0.99), axis=0, method="nearest")
    distance = np.maximum(low - rows, rows - high)
    return np.asarray((distance > _GLITCH * (high - low)) & (high > low))


def ranged_names(query: Query, names: tuple[str, ...]) -> str:
    """Return the quoted names of the signals that have a range in the query."""
    shape = query.dimensions
    channels = np.array(shape.regressor_channels(shape.order))
    has_range = query.regressor_radius(shape.order).reshape(-1, len(channels)).any(axis=0)
    return " and ".join(f'"{names[channel]}"' for channel in np.unique(channels[has_range]))
