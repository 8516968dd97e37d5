"""Labels and baselines on nonlinear plants, and a certificate of the user's."""

from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.cli.config import composed, resolve
from zonoreach.data.examples import against_outcomes
from zonoreach.errors import InputError
from zonoreach.models.answering import answered_by

SMALL_SETS = (
    *("plant=duffing", "plant.initial_set.radius=0.1", "plant.input_set.radius=0.1"),
    *("plant.variation.shift=15", "data.calibrate_on=family"),
)


def study_of(*overrides):
    return zonoreach.datamodule("experiment=smoke", *overrides).study


def labels_of(study):
    validation = study.task.split.validation
    return study.learner.labelling.tightening.labels(validation), validation.examples.outcomes


@pytest.mark.parametrize(
    ("overrides", "kind"),
    [
        ("plant=duffing objective=labels", "dynamics"),
        ("plant=duffing certificate=history", "history"),
        ("objective=labels", "history"),
    ],
)
def test_the_default_certificate_suits_the_plant(overrides, kind):
    typed = overrides.split()
    assert resolve(composed(typed)[0], typed)["certificate"] == {"kind": kind}


@pytest.mark.parametrize("setting", [SMALL_SETS, ("plant=duffing", "query=measured")])
def test_labels_from_the_dynamics_hold_the_outcomes_about_better_centres(setting):
    study = study_of(*setting, "objective=labels")
    labels, outcomes = labels_of(study)
    linear = study.learner.prepared.linear.sets(labels.query)
    own, theirs = (np.abs(sets.center - outcomes.mean(axis=1)) for sets in (labels.sets, linear))
    assert labels.usable.all()
    assert against_outcomes(labels.sets).contains(outcomes).mean() > 0.97
    assert own.mean() < 0.3 * theirs.mean()
    assert labels.sets.radius.mean() < 1.3 * linear.radius.mean()


def test_nonlinear_terms_have_a_calibrated_row_of_their_own():
    study = study_of("plant=duffing", "query=measured", "data.calibration_runs=1000")
    methods = study.evaluate(study.finish(None)).metrics["methods"]
    terms = methods["nonlinear_terms"]
    assert terms["width"].mean() < 0.2 * methods["linear"]["width"].mean()
    assert terms["guarantee"] == "conformal"
    assert terms["coverage"].mean() == pytest.approx(0.95, abs=0.025)
    assert methods["transformer"]["answered_by"] == "linear"


def test_that_row_is_skipped_where_no_term_helps():
    study = study_of("plant=duffing", "plant.cubic=0", "query=measured")
    metrics = study.evaluate(study.finish(None)).metrics
    assert "nonlinear_terms" in metrics["skipped"].keys() - metrics["methods"].keys()


@pytest.mark.parametrize(("bend", "answer"), [(0.0, "linear"), (0.5, "terms")])
def test_a_logs_rows_say_that_no_network_answered(learn, simulate, rng, bend, answer):
    rows = simulate(
        lambda y, u: 0.7 * y + u - bend * u**2, lambda *_: rng.uniform(-1, 1), 800, noise=0.02
    )
    assert answered_by(learn(*rows, "order=2")[0].model) == answer


def test_the_example_certificate_cuts_the_labels_to_its_limit(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    target = "certificate._target_=examples.own_certificate.SpeedLimit"
    study = study_of(target, "+certificate.margin=1.2", "data.training_queries=40")
    labels, _ = labels_of(study)
    speed = np.abs(np.diff(study.task.split.recordings.certifying.outputs, axis=1)).max(axis=(0, 1))
    latest, last = labels.query.outputs[:, -1], labels.sets[:, -1]
    room = latest.radius + 5 * 1.2 * speed - np.abs(last.center - latest.center)
    assert last.radius == pytest.approx(room, rel=0.02)
    assert study.learner.teacher()[0]["tightened"](study.task.split.test.query).sets.shape == (5,)


class Vague:
    def fit(self, runs):
        pass

    def outside(self, query, points):
        return points > 0


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("builtins.dict", "must make an object with fit"),
        (f"{__name__}.Vague", "one for each point"),
        ("no.Such", "certificate._target_=no.Such failed"),
    ],
)
def test_a_faulty_certificate_is_named(target, message):
    with pytest.raises(InputError, match=message):
        study_of(f"certificate._target_={target}", "data.training_queries=40").learner.samples()
