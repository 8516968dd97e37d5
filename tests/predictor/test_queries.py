import numpy as np
import pytest

from zonoreach import InputError, Limits, Query, Runs, Zonotope

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def windows(rig):
    return rig[1500:].windows(10)[::5]


@pytest.mark.slow
def test_other_units_give_the_same_tubes_in_those_units(
    fit, with_network, predictor, rig, unseen, windows
):
    scale, shift = np.array([1e-6, 1.8e4]), np.array([273.15e-6, -1e7])

    def converted(runs):
        return Runs(runs.inputs * [0.01, 240] + [5, -1e3], runs.outputs * scale + shift)

    other = with_network(fit(converted(rig)), converted(unseen))
    here, there = (
        predictor(Query.measured(windows, 5)),
        other(Query.measured(converted(windows), 5)),
    )
    for one, two in ((here, there), (here.envelope, there.envelope)):
        assert (abs((two.center - shift) / scale - one.center) < 0.02 * one.sets.radius).all()
        np.testing.assert_allclose(two.sets.radius / scale, one.sets.radius, rtol=0.02)
    for window in windows[::5]:
        objections = other.objection(Query.measured(converted(window), 5))
        assert bool(objections) == bool(predictor.objection(Query.measured(window, 5)))


def test_a_ranged_plan_holds_the_tube_and_envelope_of_each_plan_in_it(predictor, rig):
    past, middle, radius = rig[:1200], np.tile([60.0, 40.0], (5, 1)), np.array([10, 5])
    ranged = predictor.predict(past.outputs, past.inputs, Zonotope.box(middle, radius))
    assert ranged.guarantee == "approximate" and "within the ranges" in ranged.note
    factors = np.random.default_rng(0).uniform(-1, 1, (200, 5, 2))
    factors[::2] = np.sign(factors[::2])
    query = Query.of(past.outputs, past.inputs, middle + radius * factors, predictor.dimensions)
    pairs = (ranged, predictor(query)), (ranged.envelope, predictor(query).envelope)
    for outer, inner in pairs:
        for corner in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
            assert outer.sets.contains(inner.center + inner.sets.radius * corner).all()


@pytest.mark.slow
def test_ordinary_histories_with_held_plans_keep_their_guarantee(predictor, windows):
    rng, kept = np.random.default_rng(0), []
    for past in windows[:, :5]:
        level = rng.uniform(15, 85, 2)
        plans = [past.inputs[-1]] * 5, [level] * 5, Zonotope.box([level] * 5, 10)
        kept += [[predictor.predict(past.outputs, past.inputs, p).guarantee for p in plans]]
    assert (np.array(kept) == "approximate").mean(axis=0).min() >= 0.95


@pytest.mark.parametrize("value", [-50, 200, 1e30, 1e308])
def test_one_far_value_anywhere_takes_both_guarantees(predictor, rig, value):
    for row, column in [*np.ndindex(5, 4), *((r + 5, c) for r, c in np.ndindex(5, 2))]:
        rows = np.column_stack([rig.inputs, rig.outputs])[1200:1210]
        rows[row, column] = value
        tube = predictor.predict(rows[:5, 2:], rows[:5, :2], rows[5:, :2])
        assert tube.guarantee == tube.envelope.guarantee == "none"


def test_one_far_query_takes_the_guarantee_of_its_batch(predictor, rig):
    plans = np.tile([50.0, 50.0], (3, 5, 1))
    assert predictor.predict(rig.outputs[:1200], rig.inputs[:1200], plans).guarantee != "none"
    plans[2, 0, 0] = 500
    assert predictor.predict(rig.outputs[:1200], rig.inputs[:1200], plans).guarantee == "none"


def test_limits_that_limit_nothing_are_refused():
    with pytest.raises(InputError, match="no finite limit"):
        Limits.box([-np.inf], [np.inf])


@pytest.mark.slow
def test_recalibration_covers_as_many_new_runs_as_it_should(predictor, record):
    rng, covered = np.random.default_rng(0), []
    runs = np.array([record(40, 0.25, rng)[-10:] for _ in range(3000)])
    runs = Runs(runs[..., 1:3], runs[..., 3:])
    query, outcomes = Query.measured(runs[2000:], 5), runs.outputs[2000:, 5:]
    for start in range(0, 2000, 100):
        renewed = predictor.recalibrate(runs[start : start + 99], exchangeable=True)
        covered.append(renewed.transformer_tube(query).sets.contains(outcomes).mean())
    assert renewed.evidence.claim.guarantee == "conformal"
    assert 0.935 < np.mean(covered) < 0.965
    assert predictor.transformer_tube(query).sets.contains(outcomes).mean() < 0.7


def test_recalibration_never_upgrades_windows_of_a_log(predictor, later):
    assert (
        predictor.recalibrate(mode="pac", exchangeable=True).evidence.claim.guarantee
        == "approximate"
    )
    assert predictor.recalibrate(later.windows(10)).evidence.claim.guarantee == "approximate"
    with pytest.raises(InputError, match="overlap"):
        predictor.recalibrate(later.windows(10), exchangeable=True)
    with pytest.raises(InputError, match=r"\(count, 10, 2\)"):
        predictor.recalibrate(later.windows(9))
