"""Whether the plant behind a history is like those of a fleet."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.query import Query
from zonoreach.models.fleet.shrunk import ShrunkModel, portions
from zonoreach.predictor.domain import RANGE_MARGIN, Check, Prediction
from zonoreach.predictor.log_domain import UNIDENTIFIED
from zonoreach.predictor.window_domain import WindowDomain
from zonoreach.sets import Zonotope

_RARE = 0.002  # of the fleet's histories, at each end. Less lets one odd plant admit strangers


@dataclass(frozen=True, eq=False)
class FleetDomain(WindowDomain):
    """Beside the query's values, it tests the responses and the noise that its history shows."""

    shrunk: ShrunkModel
    responses: Array  # (2, horizon, n_y, n_u): the least and the largest step response
    most_noise: Array  # (horizon, n_y): how far noise may move the outputs, standardised
    factors: Array  # (horizon,): the widening under feedback
    excited: bool = True  # False: the inputs only followed the plants' controllers

    @classmethod
    def of(
        cls, query: Query, unlearnt: Array, shrunk: ShrunkModel, by_step: bool = False
    ) -> FleetDomain:
        """Fit the domain to a batch of queries from the fleet's plants."""
        window_domain = WindowDomain.fit(query, unlearnt, by_step)
        by_portion = [_responses_and_noise(shrunk, portion) for portion in portions(query)]
        responses, noise = map(np.concatenate, zip(*by_portion, strict=True))
        least, most = np.quantile(responses, (_RARE, 1 - _RARE), axis=0)
        margin = RANGE_MARGIN * (most - least).max(axis=0)
        return cls(
            **{field.name: getattr(window_domain, field.name) for field in fields(window_domain)},
            shrunk=shrunk,
            responses=np.stack([least - margin, most + margin]),
            most_noise=(1 + RANGE_MARGIN) * np.quantile(noise, 1 - _RARE, axis=0),
            factors=window_domain.widening,
        )

    @property
    def widening(self) -> Array:
        return self.factors

    @property
    def identified(self) -> bool:
        return self.excited

    def under_feedback(self, examples: Examples, delta: float, *, excited: bool) -> FleetDomain:
        """Widen the sets as if none had read its plan.

        A controller moves its input when an error is large, so the logged plans have wide sets just
        when they need them. A plan that is fixed beforehand has no such luck.
        """
        query = examples.query
        last = query.inputs.center[..., -1:, :]
        held = replace(query, plan=Zonotope.point(np.broadcast_to(last, query.plan.center.shape)))
        logged = self.shrunk.sets(query)
        errors = np.abs(examples.outcomes[:, 0] - logged.center)

        def threshold(sets: Zonotope) -> Array:
            return np.quantile((errors / sets.radius).max(axis=-1), 1 - delta, axis=0)

        factors = threshold(self.shrunk.sets(held)) / threshold(logged)
        return replace(self, factors=np.maximum(factors, 1), excited=excited)

    def over(self, examples: Examples) -> FleetDomain:
        renewed = FleetDomain.of(examples.query, self.unlearnt, self.shrunk)
        return replace(renewed, factors=self.factors, excited=self.excited)

    def checks(self, query: Query, prediction: Prediction) -> Iterator[Check]:
        responses, noise = _responses_and_noise(self.shrunk, query)
        quiet = noise <= self.most_noise
        alike = (responses >= self.responses[0]) & (responses <= self.responses[1])
        names, n_y = prediction.names, self.shape.n_y

        def why_noisy() -> str:
            name = names[np.argwhere(~quiet)[0, -1]]
            return f'"{name}" is noisier or less predictable here than on the fleet\'s plants'

        def why_unlike() -> str:
            output, index = np.argwhere(~alike)[0, -2:]
            return (
                f'"{names[output]}" responds to "{names[n_y + index]}" unlike the fleet\'s plants'
            )

        yield Check(np.array([self.excited]), lambda: UNIDENTIFIED)
        yield Check(alike, why_unlike)
        yield Check(quiet, why_noisy)
        yield from super().checks(query, prediction)


def _responses_and_noise(shrunk: ShrunkModel, query: Query) -> tuple[Array, Array]:
    """Return the step responses that each history shows, and how far noise moves its outputs.

    A response is the difference between holding an input half a standard deviation above its mean
    and as far below, (..., horizon, n_y, n_u). The noise is (..., horizon, n_y).
    """
    prediction = shrunk.predict(query)
    weights = shrunk.prior.weights(prediction.posterior.mean)
    recent = prediction.rows[..., -shrunk.features.lags :, :]
    responses = [np.zeros((*prediction.path.shape, 0))]  # for a plant without inputs
    for move in np.eye(query.dimensions.n_u) / 2:
        plan = np.broadcast_to(move, prediction.plan.shape)
        higher, lower = (shrunk.rolled_out(weights, recent, sign * plan) for sign in (1, -1))
        responses.append((higher - lower)[..., None])
    return np.concatenate(responses, axis=-1), np.sqrt(prediction.from_noise)
