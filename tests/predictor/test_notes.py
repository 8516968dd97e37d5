"""The coverage that a note quotes is the one that was measured."""

import json
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.cli import main


def test_an_approximate_note_quotes_the_test_part_until_the_rule_changes(folder, rig, later):
    predictor = zonoreach.load(folder)
    coverage = json.loads((folder / "metrics.json").read_bytes())["methods"]["transformer"]
    query = zonoreach.Query.measured(rig[1100:1110], 5)
    assert f"{min(coverage['coverage']):.1%} of the test part" in predictor(query).note
    assert "of the test part" in predictor(query).joint.note
    for changed in (predictor.recalibrate(delta=0.2), predictor.recalibrate(later.windows(10))):
        assert "test part" not in changed.evidence.claim.note


def test_a_note_says_whose_coverage_it_quotes(learn, rig):
    def note(*overrides):
        return learn(rig.inputs, rig.outputs, "order=2", *overrides)[0].evidence.claim.note

    refitted, tested_itself = note("data.split=blocks"), note("data.split=time")
    assert "an earlier model, fitted without the test rows" in refitted
    assert "it covered" not in refitted
    assert "it covered" in tested_itself


def test_a_stored_predictor_does_not_take_the_tested_coverage_for_its_own():
    note = zonoreach.load(Path(__file__).parents[1] / "stored/format3/log").evidence.claim.note
    assert "the model that was tested, which may be an earlier one, covered" in note


@pytest.mark.slow
def test_runs_of_unequal_length_are_counted_both_ways(tmp_path, rng):
    """One run in forty is long and noisy, and they make up half of the time."""
    parts = []
    for run in range(800):
        rows, noise = (400, 3.0) if run % 40 == 0 else (16, 0.1)
        inputs = rng.uniform(-1, 1, rows)
        outputs = np.roll(inputs, 1) + rng.normal(0, noise, rows)
        parts.append(np.column_stack([np.full(rows, run), inputs, outputs]))
    log = tmp_path / "log.csv"
    np.savetxt(log, np.concatenate(parts), "%.6g", ",", header="run,u,y", comments="")
    data = [f"data.path={log}", "data.inputs=u", "data.outputs=y", "data.run=run", "order=2"]
    assert main(["train", "data=log", "experiment=smoke", *data, f"hydra.run.dir={tmp_path}"]) == 0
    entry = json.loads((tmp_path / "metrics.json").read_bytes())["methods"]["transformer"]
    assert entry["guarantee"] == "conformal" and "the claim is per run" in entry["note"]
    assert entry["coverage_of_time"] < 0.75 < 0.88 < min(entry["coverage"])
    assert f"{entry['coverage_of_time']:.1%} of their logged time" in entry["note"]
