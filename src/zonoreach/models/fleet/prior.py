"""How a fleet's plants differ, and what one plant's rows then say of its own weights.

This is a Bayesian linear regression for each output, whose prior is fitted to the fleet.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.models.whitening import principal_axes

_ROUNDS = 12  # of expectation-maximisation. More fit the given plants better, and new ones worse
_VAGUE = 0.2  # plants that the vague prior counts for. More suit a few plants, and widen with many
_PASSES = 2  # between a plant's weights and its noise. One leaves noisy plants too narrow
_NOISE_ROWS = 4  # what the fleet's noise counts for. More steady a width, and follow a plant less
_DIRECTIONS = 32  # in which plants may differ. More suit a plant with many signals, and take longer
_STILL = 1e-9  # a variance under which a feature is left out. Less would let rounding in
_QUIET = 1e-14  # the least variance of a noise. Less would leave an exact plant to rounding


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of z for a batch of plants, whose weights are prior.mean + prior.axes @ z."""

    mean: Array  # (..., n_y, directions): of z
    covariance: Array  # (..., n_y, directions, directions)
    noise: Array  # (..., n_y): the variance of one step's error
    residuals: Array  # (..., n_y, rows)
    # `noise` is the sum of these two parts: the squares of the first, and the second.
    scaled_residuals: Array  # (..., n_y, rows)
    from_fleet: Array  # (..., n_y)


@dataclass(frozen=True, eq=False)
class FleetPrior:
    """A normal prior on a plant's weights: mean + axes @ z, where z is standard normal."""

    mean: Array  # (n_y, features)
    axes: Array  # (n_y, features, directions)
    noise: Array  # (n_y,): the variance of a typical plant's one-step error

    @classmethod
    def vague(cls, features: Array, changes: Array) -> FleetPrior:
        """Return a prior about the pooled fit to tables (count, rows, ·), as wide as its error."""
        rows = features.reshape(-1, features.shape[-1])
        targets = changes.reshape(len(rows), -1)
        variances, axes = principal_axes(rows)
        whitener = axes[:, variances > _STILL] / np.sqrt(variances[variances > _STILL])
        mean = whitener @ ((rows @ whitener).T @ targets) / len(rows)
        noise = np.square(targets - rows @ mean).mean(axis=0) + _QUIET
        return cls(mean.T, whitener * np.sqrt(noise)[:, None, None], noise)

    @classmethod
    def fit(cls, features: Array, changes: Array, plants: int) -> FleetPrior:
        """Fit the prior by expectation-maximisation, to tables that come from so many `plants`.

        The vague prior is mixed in, since a few plants do not show every difference.
        """
        prior = vague = cls.vague(features, changes)
        size = vague.axes.shape[-1]
        to_vague = np.broadcast_to(np.eye(size), (len(vague.noise), size, size))
        for _ in range(_ROUNDS):
            posterior = prior.posterior(features, changes)
            middle = posterior.mean.mean(axis=0)
            offsets = (posterior.mean - middle).swapaxes(0, 1)
            scatter = offsets.mT @ offsets / len(features) + posterior.covariance.mean(axis=0)
            scatter = to_vague @ scatter @ to_vague.mT
            variances, axes = np.linalg.eigh((plants * scatter + np.eye(size) * _VAGUE) / plants)
            to_vague = axes * np.sqrt(variances)[:, None]
            typical = np.exp(np.log(posterior.noise).mean(axis=0))
            prior = cls(prior.weights(middle), vague.axes @ to_vague, typical)
        return replace(prior, axes=prior.axes[..., -_DIRECTIONS:])

    def weights(self, z: Array) -> Array:
        """Return the weights (..., n_y, features) of the plants at `z`."""
        return self.mean + _times(self.axes, z)

    def posterior(self, features: Array, changes: Array) -> Posterior:
        """Update the prior by a plant's table, (..., rows, ·). Fit weights and noise in turn."""
        design = features[..., None, :, :] @ self.axes  # (..., n_y, rows, directions)
        unexplained = (changes - features @ self.mean.T).mT
        gram = design.mT @ design
        cross = _times(design.mT, unexplained)
        rows, directions = design.shape[-2:]
        noise = self.noise
        for _ in range(_PASSES):
            inverse = np.linalg.inv(gram + noise[..., None, None] * np.eye(directions))
            mean = _times(inverse, cross)
            residuals = unexplained - _times(design, mean)
            freedom = (inverse * gram).sum(axis=(-2, -1))  # that the fit uses up
            covariance = noise[..., None, None] * inverse
            degrees = rows - freedom + _NOISE_ROWS
            scaled_residuals = residuals / np.sqrt(degrees)[..., None]
            from_fleet = _NOISE_ROWS * self.noise / degrees + _QUIET
            noise = np.square(scaled_residuals).sum(axis=-1) + from_fleet
        return Posterior(mean, covariance, noise, residuals, scaled_residuals, from_fleet)


def _times(matrices: Array, vectors: Array) -> Array:
    product: Array = (matrices @ vectors[..., None])[..., 0]
    return product
