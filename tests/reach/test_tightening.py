import numpy as np
import pytest

from zonoreach.models.labels import Labels
from zonoreach.reach import exact_sets
from zonoreach.reach.certificates import Membership, Strips, contract, outside_of
from zonoreach.reach.tightening import tighten
from zonoreach.sets import Zonotope


def history(runs):
    outcomes = runs.outputs[:, :, 5:]
    return Strips(outcomes.min(axis=1), outcomes.max(axis=1))


@pytest.mark.parametrize("kind", ["history", "oracle"])
def test_tightened_sets_lie_inside_the_untightened_ones(family, plant, rng, kind):
    experiments, query, runs, model = family
    oracle = outside_of(exact_sets(plant, experiments, 8)[:, 5:])
    loose = model(query).sets
    tight = contract(loose, history(runs) if kind == "history" else oracle)
    corners = rng.choice([-1.0, 1.0], (20, *tight.shape, tight.count, 1))
    assert loose.contains(tight.center + (tight.generators @ corners)[..., 0]).all()
    assert (tight.radius > 0).all()
    assert (tight.radius < loose.radius / 5).all()


def test_contraction_follows_the_formula():
    sets = Zonotope([0.0, 0.0], [[4.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
    tight = contract(sets, Strips(np.array([-1.0, -5.0]), np.array([2.0, 5.0])))
    assert tight.generators.tolist() == [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]


def test_closed_form_rays_equal_bisection(rng):
    sets = Zonotope(rng.uniform(-1.3, 1.3, (200, 3)), rng.normal(size=(200, 3, 6)))
    box = Zonotope.box(np.zeros(3), 1.0)
    strips, bisected = (
        contract(sets, Strips(box.lower, box.upper)),
        contract(sets, Membership(box.contains)),
    )
    assert strips.generators == pytest.approx(bisected.generators, abs=1e-4)
    assert (~strips.radius.any(axis=-1) == ~box.contains(sets.center)).all()


def test_strips_without_ends_change_nothing(rng):
    sets = Zonotope(rng.normal(size=(5, 2)), rng.normal(size=(5, 2, 4)))
    endless = Strips(np.full(2, -np.inf), np.full(2, np.inf))
    assert (contract(sets, endless).generators == sets.generators).all()


def test_collapsed_and_unbounded_labels_are_counted_and_left_out(family):
    _, query, runs, model = family
    loose, strips = model(query).sets, history(runs)
    loose = Zonotope(loose.center, loose.generators.copy())
    loose.generators[3, 2] = np.inf
    strips.lower[7, 1] += 10
    strips.upper[7, 1] += 10
    labels = tighten(query, loose, strips)
    assert np.argwhere(labels.collapsed).tolist() == [[7, 1]]
    assert np.argwhere(labels.unbounded).tolist() == [[3, 2]]
    assert np.argwhere(~labels.usable).tolist() == [[3, 2], [7, 1], [7, 2]]


def test_a_bad_label_spoils_only_those_that_have_it_as_context(family):
    bad = np.arange(9)[None] == 1
    labels = Labels(family[1][:1], Zonotope.point(np.zeros((1, 9, 2))), bad, bad & False)
    assert np.flatnonzero(labels.usable).tolist() == [0, 7, 8]


def test_bisection_is_as_exact_in_a_vast_set():
    vast, box = Zonotope.box(np.zeros(2), 1e6), Zonotope.box(np.zeros(2), [0.1, 0.2])
    assert contract(vast, Membership(box.contains)).radius == pytest.approx([0.1, 0.2], rel=1e-3)
