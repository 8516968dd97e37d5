from dataclasses import replace

import numpy as np
import pytest

from zonoreach.data import Runs
from zonoreach.predictor.domain import Prediction, first_cause
from zonoreach.predictor.window_domain import WindowDomain
from zonoreach.reach import Query
from zonoreach.sets import Zonotope

NAMES = ("a", "b", "valve")


def fitted(query):
    return WindowDomain.fit(query, unlearnt=np.full(query.dimensions.n_u, np.nan))


def objection(domain, query, names=NAMES):
    steps = query.dimensions.horizon
    forecast = Prediction(names, Zonotope.point(np.zeros((steps, 2))), steps)
    return first_cause(domain.checks(query, forecast))


@pytest.fixture(scope="module")
def runs(plant, experiment):
    return experiment.run(plant, 2300, 8, np.random.default_rng(0))


@pytest.fixture(scope="module")
def domain(runs):
    return fitted(Query.measured(runs[:2000], 5))


def test_fresh_queries_are_hardly_ever_refused(runs, domain):
    assert sum(bool(objection(domain, Query.measured(run, 5))) for run in runs[2000:]) <= 1


def test_a_value_out_of_range_is_named(runs, domain):
    query = replace(Query.measured(runs[0], 5), plan=Zonotope.point([[10], [12], [10]]))
    assert objection(domain, query).startswith('"valve" reaches 12, outside')


def test_ordinary_values_in_an_unseen_combination_are_refused(runs, domain):
    zigzag = runs.outputs.mean(axis=0) + 0.08 * (-1) ** np.arange(8)[:, None]
    assert "combine" in objection(domain, Query.measured(Runs(runs.inputs[0], zigzag), 5))


def test_a_ranged_plan_passes_only_as_a_range_of_measured_queries(runs, domain):
    def query(radius):
        return replace(Query.measured(runs[0], 5), plan=Zonotope.box(np.full((3, 1), 10), radius))

    assert "radius" in objection(replace(domain, measured=False), query(0.1))
    assert not objection(domain, query(0.1))
    assert "valve" in objection(domain, query(1))


def test_one_calibrated_ensemble_admits_only_itself(runs, experiment):
    query = Query.ensemble(runs[:500], experiment.input_set, 5, 3)
    domain = fitted(query)
    assert not objection(domain, query)
    assert objection(domain, Query.ensemble(runs[500:], experiment.input_set, 5, 3))
    assert objection(domain, query.centers())
    mirrored = Zonotope(query.outputs.center, query.outputs.generators * [[1], [-1]])
    assert "one ensemble query" in objection(domain, replace(query, outputs=mirrored))
    with_ranges = replace(domain, upper=domain.upper + 1)
    assert "shaped" in objection(with_ranges, replace(query, outputs=mirrored))


@pytest.mark.parametrize("count", [25, 60, 140, 400])
def test_impossible_histories_are_refused_however_few_the_calibration_windows(rig, count):
    windows, names = rig[1500:].windows(10)[::5], ("T1", "T2", "Q1", "Q2")
    domain = fitted(Query.measured(rig[:1500].windows(10)[:: 1490 // count], 5))
    zigzag = rig.outputs.mean(axis=0) + 6 * (-1) ** np.arange(10)[:, None]
    fresh = [objection(domain, Query.measured(window, 5), names) for window in windows]
    assert np.mean([bool(text) for text in fresh]) < 0.02 + 6 / count
    for inputs in windows.inputs[:20]:
        assert objection(domain, Query.measured(Runs(inputs, zigzag), 5), names)
