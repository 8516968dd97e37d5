"""How far more rows would narrow a log's long tubes: Bayesian I-optimal design, to first order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Runs
from zonoreach.evaluation.step_tests import moves
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import Replay
from zonoreach.models.onestep.series import Series
from zonoreach.predictor import Predictor
from zonoreach.predictor.linearised import slopes_at
from zonoreach.predictor.uncertainty import Uncertainty

STEPS = 200  # of the plans whose tubes are to be narrowed


def from_rest(replay: Replay, inputs: Array) -> Array:
    """Roll the model out from the log's mean, under inputs (count, rows, n_u).

    Return standardised runs with their history, (count, order + rows, channels).
    """
    history = np.zeros((len(inputs), replay.order, len(replay.units.mean)))
    plans = replay.units.plan(inputs)
    rows = np.concatenate([roll_out(replay.dynamics, history, plans), plans], axis=-1)
    return np.concatenate([history, rows], axis=1)


def narrowing(predictor: Predictor, models: Plausible, runs: Array) -> Array:
    """Estimate the share of a long tube's width that logging each standardised run would save.

    The tubes are those of holding each input at several levels. In whitened features, the weights
    have the covariance v·I in units of the noise, and logging a run with features X changes that
    to v·(I + XᵀX)⁻¹. With S the sensitivity of the tubes to the weights, a tube's variance falls
    from 1 + v·tr(S) to 1 + v·tr((I + XᵀX)⁻¹ S).
    """
    replay = predictor.require_replay("an experiment")
    shape = predictor.dimensions
    units, order = replay.units, replay.order

    def features(run: Array) -> Array:
        outputs, inputs = np.hsplit(run, [shape.n_y])
        series = Series.of([Runs(units.inputs(inputs), units.outputs(outputs))], units)
        table = models.departures.table(replay.dynamics, series, series.starts(order, 1), order)[0]
        table[:, models.departures.columns["ends"]] = 0  # the regression does not learn those
        return np.asarray(table @ models.whitener)

    # How the weights move the outputs of those plans, in deviations of the noise.
    slopes = slopes_at(replay.dynamics, runs[0, :order], shape.n_y)
    noise = np.diag(replay.residuals.std(axis=0) + 1e-12)
    linear = Narx(np.zeros(shape.n_y), slopes)
    effects = noise @ Uncertainty.of(models, linear, replace(shape, horizon=STEPS), noise).effects
    held = [move.inputs(units).mean(axis=0) for move in moves(predictor)]
    held.append(units.mean[shape.n_y :])
    plans = from_rest(replay, np.array(held)[:, None].repeat(STEPS, axis=1))
    pushes = np.concatenate([effects @ features(plan) for plan in plans])
    sensitivity = np.tensordot(pushes, pushes, ((0, 1), (0, 1))) / len(pushes)

    identity = np.eye(len(sensitivity))
    after = [np.linalg.solve(identity + x.T @ x, sensitivity).trace() for x in map(features, runs)]
    # Training draws the models closer together if the log's own runs allow it.
    weight_variance = np.median(np.square(models.draws / noise.diagonal()).mean(axis=0))
    before = np.trace(sensitivity)
    shares = np.array(after) / max(before, 1e-300)
    model_variance = weight_variance * before
    return np.asarray(1 - np.sqrt((1 + model_variance * shares) / (1 + model_variance)))
