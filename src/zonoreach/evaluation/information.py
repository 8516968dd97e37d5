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
    """Standardised runs (count, order + rows, channels) under inputs (count, rows, n_u).

    Their history is the log's mean.
    """
    history = np.zeros((len(inputs), replay.order, len(replay.units.mean)))
    plans = replay.units.plan(inputs)
    rows = np.concatenate([roll_out(replay.dynamics, history, plans), plans], axis=-1)
    return np.concatenate([history, rows], axis=1)


def narrowing(predictor: Predictor, models: Plausible, runs: Array) -> Array:
    """For each of the standardised runs, the share of the width that logging it would save.

    The tubes are those of holding each input at several levels. In whitened features,
    the weights have the noise's variance, and a run's features X divide that by I + XᵀX.
    """
    replay, shape = predictor.require_replay("an experiment"), predictor.dimensions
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
    held = [move.inputs(replay).mean(axis=0) for move in moves(predictor)]
    held.append(units.mean[shape.n_y :])
    plans = from_rest(replay, np.array(held)[:, None].repeat(STEPS, axis=1))
    pushes = np.concatenate([effects @ features(plan) for plan in plans])
    sensitivity = np.tensordot(pushes, pushes, ((0, 1), (0, 1))) / len(pushes)

    unit = np.eye(len(sensitivity))
    after = [np.linalg.solve(unit + x.T @ x, sensitivity).trace() for x in map(features, runs)]
    # Training draws the models closer together if the log's own runs allow it.
    drawn = np.median(np.square(models.draws / noise.diagonal()).mean(axis=0))
    before = np.trace(sensitivity)
    shares = np.array(after) / max(before, 1e-300)
    return np.asarray(1 - np.sqrt((1 + drawn * before * shares) / (1 + drawn * before)))
