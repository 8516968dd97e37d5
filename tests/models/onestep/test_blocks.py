"""Every row serves the saved predictor, and no score comes from a row that its model has seen."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import zonoreach
from zonoreach.data.query import Dimensions, Query
from zonoreach.models.direct import DirectModel
from zonoreach.models.onestep.dynamics import Narx, roll_out
from zonoreach.models.onestep.folds import Folds
from zonoreach.models.onestep.form import longest_history
from zonoreach.models.onestep.selection import Validation, _validation_errors
from zonoreach.models.onestep.series import Blocks, Series, Units
from zonoreach.models.onestep.unrolled import unrolled
from zonoreach.models.structure import Structure


@pytest.fixture
def log(simulate, rng):
    return simulate(lambda y, u: 0.9 * y + 0.1 * u, lambda *_: rng.uniform(-1, 1), 800, 0.01)


def test_a_fold_is_fitted_to_no_row_that_its_block_predicts(rng):
    segments = [zonoreach.Runs(rng.normal(size=(n, 1)), rng.normal(size=(n, 1))) for n in (90, 160)]
    series = Series.of(segments, Units.fit(segments))
    blocks = Blocks.cut(series, 3, 7)
    rows = series.starts(3, 1)
    moments = blocks.moments(lambda regressors: regressors, 10_000)
    for starts, found in zip((*blocks.starts, rows[:0]), moments, strict=True):
        own = np.setdiff1d(rows, starts[:, None] + np.arange(7))
        table = np.column_stack([series.regressors(own, 3), series.changes(own)])
        centred = table - table.mean(axis=0)
        assert found.count == len(own)
        np.testing.assert_array_equal(blocks.rows_of(moments.index(found)), own)
        np.testing.assert_allclose(found.scatter, centred.T @ centred, atol=1e-9)


def test_the_unrolled_model_gives_the_rollout(rng):
    windows = zonoreach.Runs(rng.normal(5, 2, (9, 10, 3)), rng.normal(-7, 30, (9, 10, 2)))
    units = Units.fit([windows[0]])
    dynamics = Narx(rng.normal(size=2), 0.1 * rng.normal(size=(4 * 5 + 3, 2)))
    model = unrolled(dynamics, units, Dimensions(4, 6, 2, 3), np.ones((6, 2)))
    rows = units.standard(windows.outputs, windows.inputs)
    path = units.outputs(roll_out(dynamics, rows[:, :4], rows[:, 4:, 2:]))
    np.testing.assert_allclose(model.sets(Query.measured(windows, 4)).center, path)


@pytest.mark.slow
def test_the_newest_rows_serve_the_saved_predictor_but_not_the_tested_one(learn, log, ask, rng):
    inputs, outputs = log
    extra = np.where(np.arange(800)[:, None] > 620, rng.uniform(-1, 1, (800, 1)), 0.0)
    both = np.hstack([inputs, extra])
    for row in range(620, 799):
        outputs[row + 1 :, 0] += 0.05 * extra[row, 0] * 0.9 ** np.arange(799 - row)
    predictor, _ = learn(both, outputs)
    tube = ask(predictor, both, outputs, 790)
    assert tube.guarantee == "approximate"
    assert np.abs(tube.center - outputs[790:795]).max() < 0.03
    assert predictor.evidence.calibration.tested.cases[0] < 0.6
    for overrides in (["data.split=time"], ["data.calibration_share=0.25"]):
        assert ask(learn(both, outputs, *overrides)[0], both, outputs, 790).guarantee == "none"


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["data.split=blocks", "data.validation_share=0.2"], "have no effect"),
        (["objective=labels", "data.loop=closed"], "open-loop log"),
    ],
)
def test_settings_that_blocks_rule_out_are_refused(learn, log, overrides, cause):
    with pytest.raises(zonoreach.InputError, match=cause):
        learn(*log, *overrides)


def test_an_open_loop_log_in_fixed_parts_is_regressed_directly(learn, log):
    predictor, _ = learn(*log, "data.loop=open", "data.split=time")
    assert isinstance(predictor.model, DirectModel)


@pytest.mark.slow
def test_the_network_is_kept_where_it_helps_and_left_out_where_it_harms(simulate, rng, monkeypatch):
    # A Gaussian process would leave the network nothing to correct.
    monkeypatch.setattr("zonoreach.models.onestep.folds._processes", lambda *_: None)

    def step(y, u):  # which no cubic comes close to
        return 0.5 * y + np.sin(5 * u + 2 * y)

    inputs, outputs = simulate(step, lambda y, _: rng.uniform(-1, 1) - 0.2 * y, 4000, 0.01)
    chosen = {"horizon": 2, "order": 1, "overrides": ["trainer.max_epochs=25"]}
    predictor = zonoreach.fit(outputs[:3500], inputs[:3500], **chosen)
    windows = zonoreach.Runs(inputs[3500:], outputs[3500:]).windows(3)
    query, model = Query.measured(windows, 1), predictor.model
    errors = [
        np.abs(each.sets(query).center - windows.outputs[:, 1:]).mean()
        for each in (model, replace(model, dynamics=replace(model.dynamics, share=0.0)))
    ]
    assert predictor.evidence.loop == "closed"
    assert errors[0] < 0.5 * errors[1]
    assert predictor(query).sets.contains(windows.outputs[:, 1:]).mean() > 0.9
    noise = zonoreach.fit(rng.normal(size=(1500, 1)), inputs[:1500], **chosen)
    assert noise.model.affine


def test_the_network_is_judged_against_a_base_that_has_not_seen_the_validation_rows(rng):
    """With every row in the folds, those rows lie in an earlier block than the last."""
    inputs = rng.normal(size=(1000, 1))
    gain = np.where(np.arange(1000) // 200 == 3, 2.0, 1.0)[:, None]
    log = zonoreach.Runs(inputs, np.roll(gain * inputs, 1) + 0.01 * rng.normal(size=(1000, 1)))
    series = Series.of([log], Units.fit([log]))
    structure = Structure(1, False, (1,), (False,), (1,), np.ones(1), np.ones(1))
    folds = Folds.of(series, structure, 1, np.zeros(1))
    rows, untrained = np.arange(650, 750), SimpleNamespace(beside=lambda base, share: base)
    errors = _validation_errors(untrained, 0.0, folds, Validation(series, rows, True))
    unseen_gain = errors[:, 0, 0] * series.units.output_spread / inputs[rows - 1, 0]
    assert np.median(unseen_gain) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("runs", "longest"), [(100, 2), (2000, 5)])
def test_many_short_runs_afford_a_history_that_leaves_one_window_each(rng, runs, longest):
    segments = [zonoreach.Runs(*rng.normal(size=(2, 10, 1))) for _ in range(runs)]
    assert longest_history(Series.of(segments, Units.fit(segments)), 5, 5) == longest
