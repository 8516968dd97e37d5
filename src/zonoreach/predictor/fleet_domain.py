"""Whether the plant behind a history is like those of a fleet."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from zonoreach.arrays import Array, Mask
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.models.fleet.shrunk import ShrunkModel, portions
from zonoreach.predictor.domain import Check, Forecast
from zonoreach.predictor.window_domain import WindowDomain

_MARGIN = 1.5  # times the fleet's extreme. Less refuses its own plants, and more answers strangers


@dataclass(frozen=True, eq=False)
class FleetDomain(WindowDomain):
    """Beside the tests of the query's values, two of the plant that its history shows."""

    shrunk: ShrunkModel
    most_distance: Array  # (n_y,): of a plant's weights from the fleet's, in the prior's deviations
    most_noise: Array  # (n_y,): the standard deviation of its standardised one-step errors

    @classmethod
    def of(cls, query: Query, unlearnt: Array, shrunk: ShrunkModel) -> FleetDomain:
        values = WindowDomain.fit(query, unlearnt)
        measures = [np.stack(_measures(shrunk, part)) for part in portions(query)]
        most = _MARGIN * np.concatenate(measures, axis=1).max(axis=1)
        inherited = {field.name: getattr(values, field.name) for field in fields(values)}
        return cls(**inherited, shrunk=shrunk, most_distance=most[0], most_noise=most[1])

    def over(self, examples: Examples) -> FleetDomain:
        return FleetDomain.of(examples.query, self.unlearnt, self.shrunk)

    def checks(self, query: Query, forecast: Forecast) -> Iterator[Check]:
        distance, noise = _measures(self.shrunk, query)
        quiet, near = noise <= self.most_noise, distance <= self.most_distance

        def cause(passed: Mask, how: str) -> str:
            name = forecast.names[np.argwhere(~passed)[0, -1]]
            return f'in this history "{name}" {how} any plant of the fleet'

        yield Check(quiet, lambda: cause(quiet, "is noisier, or harder to explain, than on"))
        yield Check(near, lambda: cause(near, "responds unlike"))
        yield from super().checks(query, forecast)


def _measures(shrunk: ShrunkModel, query: Query) -> tuple[Array, Array]:
    posterior = shrunk.posterior(query)
    return np.sqrt(np.square(posterior.mean).sum(axis=-1)), np.sqrt(posterior.noise)
