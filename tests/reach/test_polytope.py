from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import paper_plant
from zonoreach.reach import Envelope, Query, envelope, polytope


@pytest.fixture(scope="module")
def runs():
    return paper_experiment().run(paper_plant(), 2400, 5, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fitted(runs):
    return Envelope.fit(runs[:400], 2, lag=2)


def exact_ends(fitted, query, step, output):
    """The LP in the plain parameters, by another solver."""
    size, bound = len(fitted.steps[step].span.mean), fitted.bound[step, output]
    rows, own = (
        np.insert(q.regressor_center(2)[..., :size], 0, 1, axis=-1)
        for q in (Query.measured(fitted.windows, 2), query)
    )
    targets = fitted.windows.outputs[:, 2 + step, output]
    system = np.vstack([rows, -rows]), np.concatenate([targets, -targets]) + bound
    return [s * (linprog(s * own, *system, bounds=(None, None)).fun - bound) for s in (1, -1)]


@pytest.mark.parametrize("iterations", [5000, 6, 1])
def test_the_bound_is_the_lps_and_stopping_early_costs_only_width(
    fitted, runs, monkeypatch, iterations
):
    monkeypatch.setattr(polytope, "_ITERATIONS", iterations)
    query = Query.measured(runs[-1], 2)
    tight, closed = fitted(query, tight=True), fitted(query)
    exact = np.array([[exact_ends(fitted, query, h, i) for i in (0, 1)] for h in range(3)])
    assert (tight.lower <= exact[..., 0] + 1e-8).all() and (
        tight.upper >= exact[..., 1] - 1e-8
    ).all()
    assert (tight.sets.radius <= closed.sets.radius * (1 + 1e-9)).all()
    near = 2 * tight.sets.radius < 1.01 * np.ptp(exact, axis=-1)
    assert near.all() == (iterations == 5000)


def test_a_slanted_envelope_tightens_within_itself_and_holds_the_outputs(runs):
    slanted, query = Envelope.fit(runs[:400], 2, lag=2, slanted=True), Query.measured(runs[-30:], 2)
    tight, closed = slanted(query, tight=True).sets, slanted(query).sets
    assert tight.contains(runs.outputs[-30:, 2:]).all()
    assert (tight.volume() < closed.volume()).all()
    assert closed[0, 0].contains(tight[0, 0].vertices()).all()


def test_thinning_keeps_the_windows_that_matter(runs, monkeypatch):
    monkeypatch.setattr(envelope, "_MOST_KEPT", 1000)
    whole, query = Envelope.fit(runs[:2000], 2, lag=2), Query.measured(runs[-10:], 2)
    thinned, first = whole.thinned(), replace(whole, windows=runs[:1000])
    every, kept, any_ = (e(query, tight=True).sets.radius.mean() for e in (whole, thinned, first))
    assert len(thinned.windows) == 1000 and thinned.tightens_quickly and not whole.tightens_quickly
    assert kept < 1.01 * every < any_


def test_a_bound_given_for_each_output_is_still_tested_when_slanted(runs):
    assert "contradict" in Envelope.fit(runs[:400], 2, bound=1e-4, slanted=True).status.objection
