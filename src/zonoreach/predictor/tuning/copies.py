"""A predictor's replay with other copies: for a search, and as a far longer log would have them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Indices
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import Replay
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.replayer import require_plausible

_SHIFT = 0.382  # of a stretch: the golden section, which no even spacing repeats
_LONGER = 47  # times the log. A prime, so that the copies still start at different rows


def redrawn(predictor: Predictor) -> Predictor:
    """Return the predictor with other copies.

    A random orthogonal matrix mixes the plausible models, which keeps their covariance, and the
    stretches of residuals start at other rows.
    """
    replay, models = _replay_and_models(predictor)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(models.count, models.count)))[0]
    draws = np.tensordot(mixing, models.draws, 1)
    stretches = np.split(np.arange(len(replay.residuals)), np.cumsum(replay.lengths)[:-1])
    rows = np.concatenate([np.roll(stretch, int(_SHIFT * len(stretch))) for stretch in stretches])
    models = replace(models, draws=draws - draws.mean(axis=0))
    return replace(predictor, replay=_rearranged(replay, models, rows, replay.lengths))


def well_logged(predictor: Predictor) -> Predictor:
    """Pretend that a far longer log has shown the same plant and noise. That earns no verdict."""
    replay, models = _replay_and_models(predictor)
    rows = np.tile(np.arange(len(replay.residuals)), _LONGER)
    models = models.narrowed().narrowed().narrowed()  # about the square root of _LONGER
    lengths = np.tile(replay.lengths, _LONGER)
    return replace(predictor, replay=_rearranged(replay, models, rows, lengths))


def _replay_and_models(predictor: Predictor) -> tuple[Replay, Plausible]:
    replay = predictor.require_replay("a controller")
    return replay, require_plausible(replay, "a tuning")


def _rearranged(replay: Replay, models: Plausible, rows: Indices, lengths: Indices) -> Replay:
    """Return the replay with these models, and with the residuals of these rows."""
    noise_scale = replay.noise_scale
    if noise_scale is not None:
        noise_scale = replace(noise_scale, logged=noise_scale.logged[rows])
    residuals = replay.residuals[rows]
    return replace(
        replay, models=models, residuals=residuals, lengths=lengths, noise_scale=noise_scale
    )
