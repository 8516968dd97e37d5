"""A predictor's replay with other copies: for a search, and as a far longer log would have them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Indices
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import Replay
from zonoreach.predictor.predictor import Predictor
from zonoreach.predictor.replayer import plausible_models

_SHIFT = 0.382  # of a stretch: the golden section, which no even spacing repeats
_LONGER = 47  # times the log. A prime, so that the copies still start at different rows


def redrawn(predictor: Predictor) -> Predictor:
    """Other plausible models with the same covariance, on stretches that start at other rows."""
    replay, models = _parts(predictor)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(models.count, models.count)))[0]
    draws = np.tensordot(mixing, models.draws, 1)
    stretches = np.split(np.arange(len(replay.residuals)), np.cumsum(replay.lengths)[:-1])
    rows = np.concatenate([np.roll(own, int(_SHIFT * len(own))) for own in stretches])
    models = replace(models, draws=draws - draws.mean(axis=0))
    return replace(predictor, replay=_rearranged(replay, models, rows, replay.lengths))


def well_logged(predictor: Predictor) -> Predictor:
    """As if a far longer log had shown the same plant and the same noise. It earns no verdict."""
    replay, models = _parts(predictor)
    rows = np.tile(np.arange(len(replay.residuals)), _LONGER)
    models = models.narrowed().narrowed().narrowed()  # about the square root of _LONGER
    lengths = np.tile(replay.lengths, _LONGER)
    return replace(predictor, replay=_rearranged(replay, models, rows, lengths))


def _parts(predictor: Predictor) -> tuple[Replay, Plausible]:
    replay = predictor.require_replay("a controller")
    return replay, plausible_models(replay, "a tuning")


def _rearranged(replay: Replay, models: Plausible, rows: Indices, lengths: Indices) -> Replay:
    noise_scale = replay.noise_scale and replace(
        replay.noise_scale, logged=replay.noise_scale.logged[rows]
    )
    residuals = replay.residuals[rows]
    return replace(
        replay, models=models, residuals=residuals, lengths=lengths, noise_scale=noise_scale
    )
