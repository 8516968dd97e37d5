"""What the plausible models make of plants that the kept model does not know in full."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import zonoreach
from zonoreach import PID, Limits, Runs

RUNS = 300


@dataclass
class Plant:
    """`step(state, input, rng)` moves the state of many copies, of which `y` is the output."""

    step: object
    start: dict
    noise: float = 0.05

    def state(self, count=1):
        return SimpleNamespace(**{k: np.full(count, float(v)) for k, v in self.start.items()})

    def run(self, state, controller, steps, rng):
        """Outputs and inputs, each (steps, copies, 1)."""
        rows, memory = [], None
        for _ in range(steps):
            seen = (state.y + self.noise * rng.normal(size=state.y.shape))[:, None]
            applied, memory = controller(seen, memory)
            self.step(state, applied[:, 0], rng)
            rows.append((seen, applied))
        return np.array(rows).swapaxes(0, 1)

    def log(self, plan, rng):
        """Inputs, outputs, and copies of the last state."""
        state = self.state()
        outputs, inputs = self.run(state, following(plan), len(plan), rng)[:, :, 0]
        return inputs, outputs, {k: v.repeat(RUNS) for k, v in vars(state).items()}

    def held(self, tube, state, controller, rng):
        """The share of true runs inside the joint tube."""
        truth = self.run(SimpleNamespace(**state), controller, len(tube.center), rng)[0]
        return tube.joint.sets[:, None].contains(truth).all(axis=0).mean()


def following(plan):
    return lambda outputs, step: (np.full_like(outputs, plan[step or 0]), (step or 0) + 1)


def levels(rng, low, high, rows, longest=40, shortest=8):
    return np.repeat(rng.uniform(low, high, rows), rng.integers(shortest, longest, rows))[:rows]


def shaken(state, rng, size=0.03):
    return size * rng.normal(size=state.y.shape)


def sticking(state, command, rng):
    state.stem = np.where(abs(command - state.stem) > 4, command, state.stem)
    state.y = 0.85 * state.y + 0.15 * state.stem + shaken(state, rng)


def loose(state, command, rng):
    state.stem = np.clip(state.stem, command - 1.5, command + 1.5)
    state.y = 0.85 * state.y + 0.15 * state.stem + shaken(state, rng)


def sluggish(state, command, rng):
    state.stem = state.stem + np.clip(command - state.stem, -3, 3)
    state.y = 0.85 * state.y + 0.15 * state.stem + shaken(state, rng)


def plain(state, command, rng):
    state.y = 0.85 * state.y + 0.15 * command + shaken(state, rng)


@pytest.mark.parametrize(
    ("step", "widths"),
    [(sticking, (4, 0, 0)), (loose, (0, 1.5, 0)), (sluggish, (0, 0, 3)), (plain, (0, 0, 0))],
)
def test_play_is_found_at_its_width_and_a_loop_holds_its_hunting(learn, rng, step, widths):
    plant = Plant(step, {"y": 50, "stem": 50})
    inputs, outputs, state = plant.log(np.append(levels(rng, 25, 75, 3000), [50] * 40), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    play, unit = predictor.replay.models.play, predictor.replay.units.spread[-1]
    np.testing.assert_allclose(
        np.ravel([play.stiction, play.backlash, play.rate]) * unit, widths, rtol=0.25
    )

    pid = PID(0.8, 0.15, setpoint=59, start=50, bounds=(25, 75))
    tube = predictor.closed_loop(outputs, inputs, pid, 150)
    assert plant.held(tube, state, pid, rng) > 0.8
    assert tube.guarantee == "approximate" or (any(widths) and "actuator" in tube.note)
    assert (tube.behaviour == "oscillating") == (step is sticking)


def test_a_nudge_of_a_sticking_valve_is_refused_also_when_exported(learn, rng, tmp_path):
    import onnxruntime

    inputs, outputs, _ = Plant(sticking, {"y": 50, "stem": 50}).log(
        np.append(levels(rng, 25, 75, 3000), [70] * 9 + [50] * 40), rng
    )
    learn(inputs, outputs, "horizon=10")[0].save(tmp_path)
    predictor, plans = zonoreach.load(tmp_path), np.repeat([[[53.0]], [[62.0]]], 10, axis=1)
    nudge, step = (predictor.predict(outputs, inputs, plan) for plan in plans)
    assert nudge.guarantee == "none" and "sticks" in nudge.note
    assert step.guarantee == "approximate"

    zonoreach.export_onnx(predictor, tmp_path / "valve.onnx")
    history = {"outputs": outputs, "inputs": inputs}
    given = {name: np.stack([rows[-predictor.order :]] * 2) for name, rows in history.items()}
    session = onnxruntime.InferenceSession(tmp_path / "valve.onnx")
    assert session.run(["guaranteed"], given | {"plan": plans})[0].tolist() == [False, True]


@pytest.mark.parametrize("steps", [10, 50])
def test_a_curve_is_not_trusted_just_past_its_last_logged_input(learn, rng, steps):
    def steep(state, command, rng):
        state.y = 0.8 * state.y + 0.2 * np.exp(command / 20) + shaken(state, rng)

    plant = Plant(steep, {"y": 10})
    inputs, outputs, state = plant.log(np.append(levels(rng, 10, 80, 3000), [65] * 40), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    past = predictor.predict(outputs, inputs, np.full((steps, 1), inputs.max() + 1.5))
    assert past.guarantee == past.envelope.guarantee == "none"
    assert "past the logged range" in past.note
    within = predictor.predict(outputs, inputs, np.full((steps, 1), 72))
    assert within.guarantee == "approximate"
    assert plant.held(within, state, following([72] * steps), rng) > 0.8


def test_a_dead_zone_and_an_actuators_end_are_held_where_they_bend(learn, rng):
    def bent(state, command, rng):
        effect = np.minimum(command, 71) - np.clip(command - 44, -5, 5)
        state.y = 0.85 * state.y + 0.15 * effect + shaken(state, rng, 0.1)

    plant = Plant(bent, {"y": 50})
    inputs, outputs, state = plant.log(levels(rng, 20, 80, 4000, 25), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    held = []
    for level in (39, 49, 71):
        tube = predictor.predict(outputs, inputs, np.full((60, 1), level))
        assert tube.guarantee == "approximate"
        held.append(plant.held(tube, state, following([level] * 60), rng))
    assert np.mean(held) > 0.65  # at the very bends, which no knot meets exactly


@pytest.mark.parametrize("seed", [0, 2, 9])  # logs whose kept model levels off near their end
def test_a_runaway_that_starts_past_the_logged_outputs_is_refused(learn, seed):
    rng = np.random.default_rng(seed)

    def exothermic(state, command, rng):  # it has no steady state for inputs over 4
        heat = 0.1 * np.exp(state.y.clip(max=12) - 5)
        state.y = state.y + 0.1 * (command - state.y) + heat + shaken(state, rng, 0.005)

    plant = Plant(exothermic, {"y": 2}, noise=0.01)
    inputs, outputs, state = plant.log(np.append(levels(rng, 0, 4.3, 4000, 22), [2] * 40), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    for level in (4.05, 4.1):
        tube = predictor.predict(outputs, inputs, np.full((300, 1), level))
        truth = plant.run(SimpleNamespace(**state), following([level] * 300), 300, rng)[0]
        assert truth[-1].min() > 20 and tube.guarantee == "none"


def test_the_plausible_models_may_go_on_bending_past_the_log(learn, rng):
    def squaring(state, command, rng):
        state.y = 0.5 * state.y + command**2 + shaken(state, rng, 0.002)

    plant = Plant(squaring, {"y": 0}, noise=0.0)
    inputs, outputs, _ = plant.log(rng.uniform(-1, 1, 3000), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    replay, history = predictor.replay, np.hstack([outputs, inputs])[-predictor.order :]
    no_noise = np.zeros((2, 1, replay.models.count, 1))
    at_end, past = (
        replay.run(history, lambda *_, level=level: np.array([[level]]), no_noise)[1, 0]
        for level in (1.0, 2.0)
    )
    rises = past - at_end
    assert abs(rises.mean() - (2**2 - 1**2)) < 1.5 * rises.std()


def test_the_envelope_holds_a_regime_that_the_log_visits_once(learn, rng):
    def kinked(state, command, rng):
        driven = command + 1.5 * np.maximum(command - 6, 0)
        state.y = 0.7 * state.y + 0.3 * driven + rng.uniform(-0.05, 0.05, state.y.shape)

    plant, plan = Plant(kinked, {"y": 3}, noise=0.0), levels(rng, 0, 6, 4000, 20, 3)
    plan[500:750] = levels(rng, 4, 10, 250, 20, 3)
    predictor, _ = learn(*plant.log(plan, rng)[:2], "horizon=10")
    inputs, outputs, _ = plant.log(levels(rng, 0, plan.max(), 3000, 20, 3), rng)
    held = []
    for row in range(50, 2990, 10):
        envelope = predictor.predict(outputs[:row], inputs[:row], inputs[row : row + 10]).envelope
        if envelope.guarantee == "deterministic":
            held.append(envelope.sets.contains(outputs[row : row + 10]).all())
    assert len(held) > 100 and all(held)


def room(load):
    def step(state, heating, rng):
        gained = 0.15 * heating + 12 + load(state.row % 72)
        state.y, state.row = state.y + (gained - state.y) / 15 + shaken(state, rng), state.row + 1

    return Plant(step, {"y": 20, "row": 0})


def test_a_load_on_the_inputs_timetable_is_not_taken_for_their_effect(learn, rng):
    def occupied(row):
        return (row % 72 >= 20) & (row % 72 < 50)

    plant = room(lambda row: 3.0 * occupied(row))
    timer = 20 + 50 * occupied(np.arange(3600)) + levels(rng, -12, 12, 3600)
    inputs, outputs, state = plant.log(timer[: 49 * 72 + 18], rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    assert predictor.replay.models.periods == pytest.approx([72], abs=0.1)
    early = predictor.predict(outputs, inputs, np.full((40, 1), 70))
    assert early.guarantee == "none" and "timetable" in early.note
    # The heater stays low while the people arrive, which the log has never seen.
    low = predictor.predict(outputs, inputs, np.full((10, 1), inputs[-1, 0]))
    assert plant.held(low, state, following([inputs[-1, 0]] * 10), rng) > 0.9


@pytest.mark.parametrize("lead", [6, -9])
def test_a_load_is_found_when_the_timer_starts_before_or_after_it(learn, rng, lead):
    def occupied(row):
        return (row % 72 >= 20) & (row % 72 < 50)

    timer = 20 + 50 * occupied(np.arange(3600) + lead) + levels(rng, -12, 12, 3600)
    plant = room(lambda row: 3.0 * occupied(row))
    inputs, outputs, state = plant.log(timer, rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    assert predictor.replay.models.periods == pytest.approx([72], abs=0.1)
    for level in (20, 70):
        tube = predictor.predict(outputs, inputs, np.full((40, 1), level))
        held = plant.held(tube, state, following([level] * 40), rng)
        assert held > 0.9 or (tube.guarantee == "none" and "timetable" in tube.note)


def test_a_timetable_without_a_load_costs_nothing(learn, rng):
    timer = 35 + 30 * (np.arange(3000) % 100 < 50) + levels(rng, -8, 8, 3000)
    inputs, outputs, _ = Plant(plain, {"y": 50}).log(timer, rng)
    predictor, _ = learn(inputs, outputs)
    tube = predictor.predict(outputs, inputs, np.full((150, 1), 62))
    assert tube.guarantee == "approximate" and tube.sets.radius[-1] < 0.2


def test_a_daily_load_does_not_make_a_loop_unstable(learn, rng):
    plant = room(lambda row: 3 * np.sin(2 * np.pi * row / 72))
    inputs, outputs, state = plant.log(levels(rng, 0, 100, 3600), rng)
    predictor, _ = learn(inputs, outputs, "horizon=10")
    assert not predictor.replay.models.periods
    calm, wild = (PID(kp, 0.4, setpoint=20, start=50, bounds=(0, 100)) for kp in (10, 260))
    tube = predictor.closed_loop(outputs, inputs, calm, 200)
    assert tube.guarantee == "approximate" and plant.held(tube, state, calm, rng) > 0.85
    assert predictor.closed_loop(outputs, inputs, wild, 200).behaviour == "unstable"


def test_after_a_change_of_gain_a_refusal_names_the_gain(learn, rng):
    def weaker(state, command, rng):
        plain(state, 50 + 0.8 * (command - 50), rng)

    predictor, _ = learn(*Plant(plain, {"y": 50}).log(levels(rng, 25, 75, 2500), rng)[:2])
    inputs, outputs, _ = Plant(weaker, {"y": 50}).log(levels(rng, 25, 75, 1500), rng)
    renewed = predictor.recalibrate(Runs(inputs, outputs).windows(predictor.order + 5))
    tube = renewed.predict(outputs, inputs, np.full((100, 1), 72))
    assert tube.guarantee == "none" and "gains differ" in tube.note
    assert tube.lower[-1] < 50 + 0.8 * 22 < tube.upper[-1]


def test_recalibration_on_a_short_log_leaves_an_unchanged_plant_alone(straight, rng):
    for _ in range(5):
        renewed = straight.predictor.recalibrate(Runs(*straight.plant.record(300, rng)).windows(8))
        assert renewed.replay.models is straight.predictor.replay.models


def test_whole_runs_are_held_at_the_stated_level_over_many_logs(straight, learn, rng):
    """One log shows its level only to several points."""
    pid, held = PID(0.5, 0.1, setpoint=0.6, bounds=(0, 1), start=0.5), []
    truth = straight.plant.run(straight.start, pid, 60, 1000, rng)[0]
    for _ in range(10):
        predictor, _ = learn(*straight.plant.record(1500, rng), "order=1")
        tube = predictor.closed_loop(*straight.history, pid, 60)
        held.append(tube.joint.sets[:, None].contains(truth).all(axis=0).mean())
    assert 0.92 < np.mean(held) < 0.98


def test_a_tube_says_what_more_data_would_buy(learn, rng):
    inputs, outputs, _ = Plant(plain, {"y": 50}).log(levels(rng, 25, 75, 6000), rng)
    short, long = (learn(inputs[-rows:], outputs[-rows:])[0] for rows in (500, 6000))
    for steps in (5, 150):
        little, much = (
            own.predict(outputs, inputs, np.full((steps, 1), 68)).sources for own in (short, long)
        )
        assert little.noise + little.model + little.few_runs == pytest.approx(1)
        assert little.model > much.model >= 0 and little.noise < much.noise
    assert little.few_runs > 2 * much.few_runs > 0 and much.noise > 0.85
    assert "noise, which more data would not remove" in str(much)


def test_a_risk_over_delta_beside_inside_is_explained(straight):
    for steps, explained in ((10, False), (400, True)):
        tube = straight.predictor.predict(*straight.history, np.full((steps, 1), 0.5))
        verdict = tube.check(Limits.box([-1], [2]))
        assert verdict.inside and (verdict.risk > 0.05) == explained
        assert ("separate runs" in verdict.risk_note) == explained
    assert not tube.check(Limits.box([0.6], [2])).risk_note
