from dataclasses import replace

import numpy as np
import pytest

from zonoreach.data import Runs
from zonoreach.predictor.window_domain import Domain
from zonoreach.reach import Query
from zonoreach.sets import Zonotope

NAMES = ["a", "b", "valve"]


@pytest.fixture(scope="module")
def runs(plant, experiment):
    return experiment.run(plant, 2300, 8, np.random.default_rng(0))


@pytest.fixture(scope="module")
def domain(runs):
    return Domain.fit(Query.measured(runs[:2000], 5))


def test_fresh_queries_are_hardly_ever_refused(runs, domain):
    assert sum(bool(domain.objection(Query.measured(run, 5), NAMES)) for run in runs[2000:]) <= 1


def test_a_value_out_of_range_is_named(runs, domain):
    query = replace(Query.measured(runs[0], 5), plan=Zonotope.point([[10], [12], [10]]))
    assert domain.objection(query, NAMES).startswith('"valve" reaches 12, outside')


def test_ordinary_values_in_an_unseen_combination_are_refused(runs, domain):
    zigzag = runs.outputs.mean(axis=0) + 0.08 * (-1) ** np.arange(8)[:, None]
    assert "combine" in domain.objection(Query.measured(Runs(runs.inputs[0], zigzag), 5), NAMES)


def test_a_ranged_plan_passes_only_as_a_range_of_measured_queries(runs, domain):
    def query(radius):
        return replace(Query.measured(runs[0], 5), plan=Zonotope.box(np.full((3, 1), 10), radius))

    assert "radius" in domain.objection(query(0.1), NAMES)
    assert not domain.objection(query(0.1), NAMES, ranges=True)
    assert "valve" in domain.objection(query(1), NAMES, ranges=True)


def test_one_calibrated_ensemble_admits_only_itself(runs, experiment):
    query = Query.ensemble(runs[:500], experiment.input_set, 5, 3)
    domain = Domain.fit(query)
    assert not domain.objection(query, NAMES)
    assert domain.objection(Query.ensemble(runs[500:], experiment.input_set, 5, 3), NAMES)
    assert domain.objection(query.centers(), NAMES)
    mirrored = Zonotope(query.outputs.center, query.outputs.generators * [[1], [-1]])
    assert "shaped" in domain.objection(replace(query, outputs=mirrored), NAMES)
