"""What a log's model is made of, where the blocks could mislead."""

import numpy as np

from zonoreach import Runs
from zonoreach.models.onestep.dynamics import rolled_errors
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.series import Series, Units
from zonoreach.models.structure import Structure


def test_a_wandering_offset_is_allowed_for(rng):
    inputs, outputs = np.repeat(rng.uniform(-1, 1, (1000, 1)), 4, axis=0), np.zeros((4000, 1))
    for row in range(3999):
        outputs[row + 1] = 0.8 * outputs[row] + 0.2 * inputs[row]
    outputs += rng.normal(0, 0.005, (4000, 1)).cumsum(axis=0) + rng.normal(0, 0.005, (4000, 1))
    known, later = Runs(inputs[:800], outputs[:800]), Runs(inputs[800:], outputs[800:])
    units = Units.fit([known])
    structure = Structure(20, False, (1,), (False,), (20,), np.ones(1), np.ones(1))
    folds = Folds.of(Series.of([known], units), structure, 20, np.zeros(1))
    candidates = folds.search.candidates((1,), (False,))
    steady = folds.search.averaged(folds.search.trials(candidates)).unstacked()[-1]

    series = Series.of([later], units)
    windows = series.windows(series.starts(20, 20), 20, 20)
    kept, plain = (
        np.abs(rolled_errors(m, windows, 20, 1)).mean() for m in (folds.base[-1], steady)
    )
    assert not folds.curved
    assert kept < 0.9 * plain


def test_dry_friction_is_found_by_terms_with_proven_bounds(rng, monkeypatch):
    monkeypatch.setattr("zonoreach.models.onestep.folds._processes", lambda *_: None)
    inputs, outputs = np.repeat(rng.uniform(-1, 1, (1000, 1)), 4, axis=0), np.zeros((4000, 1))
    for row in range(1, 3999):
        speed = outputs[row] - outputs[row - 1]
        push = 0.1 * (inputs[row] - outputs[row]) - 0.02 * np.tanh(100 * speed)
        outputs[row + 1] = outputs[row] + 0.9 * speed + push + rng.normal(0, 0.001)
    log = [Runs(inputs, outputs)]
    structure = Structure(3, False, (1,), (False,), (3,), np.ones(1), np.ones(1))
    folds = Folds.of(Series.of(log, Units.fit(log)), structure, 10, np.zeros(1))
    assert folds.base[-1].encloses
    assert folds.ratio < 0.2
