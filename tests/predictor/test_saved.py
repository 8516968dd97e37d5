import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import zonoreach
from zonoreach import InputError, Query
from zonoreach.predictor.stored import archive
from zonoreach.predictor.stored.folder import FORMAT

ELSEWHERE = """
import sys
import numpy as np
import zonoreach

given, found = np.load("windows.npz"), {}
for name in ("trained", "network"):
    predictor = zonoreach.load(name)
    tube = predictor.predict(given["y"][:, :5], given["u"][:, :5], given["u"][:, 5:])
    found[name] = tube.lower, tube.upper
    found[f"{name} envelope"] = tube.envelope.lower, tube.envelope.upper
zonoreach.Monitor(predictor)
np.savez("tubes.npz", **found)
assert not {"pytorch_lightning", "lightning", "hydra", "omegaconf", "wandb"} & set(sys.modules)
"""


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder / "predictor", tmp_path / "trained")


@pytest.mark.slow
def test_a_moved_predictor_gives_the_evaluated_tubes_in_a_new_process(
    fit, predictor, rig, tmp_path
):
    folder = fit(rig, "data.split=time")  # by blocks, the saved predictor is not the tested one
    shutil.copytree(folder / "predictor", tmp_path / "trained")
    test = rig[1500:].windows(10)
    predictor.save(tmp_path / "network")
    np.savez(tmp_path / "windows.npz", u=test.inputs, y=test.outputs)
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)
    found = np.load(tmp_path / "tubes.npz")
    methods, outcomes = json.loads((folder / "metrics.json").read_bytes())["methods"], test.outputs
    for name, method in (("trained", "transformer"), ("trained envelope", "envelope")):
        lower, upper = found[name]
        held = ((lower <= outcomes[:, 5:]) & (outcomes[:, 5:] <= upper)).all(axis=-1)
        widths = (upper - lower).mean(axis=0)
        np.testing.assert_allclose(widths, methods[method]["width_per_output"], rtol=1e-6)
        np.testing.assert_allclose(held.mean(axis=0), methods[method]["coverage"])
    here = predictor(Query.measured(test, 5))
    np.testing.assert_allclose(found["network"], [here.lower, here.upper], rtol=1e-7)


@pytest.mark.parametrize("pattern", ["*.json", "*.safetensors"])
def test_a_cut_or_flipped_file_is_refused(copy, pattern):
    (path,) = copy.glob(pattern)
    whole = path.read_bytes()
    for place in np.linspace(0, len(whole) - 3, 40).astype(int):
        flipped = whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            with pytest.raises(InputError, match="is damaged"):
                zonoreach.load(copy)


def test_an_edited_guarantee_is_refused(copy):
    path = copy / "predictor.json"
    path.write_text(path.read_text().replace('"exchangeable": false', '"exchangeable": true'))
    with pytest.raises(InputError, match="checksum"):
        zonoreach.load(copy)


def test_missing_arrays_are_named(copy):
    next(copy.glob("*.safetensors")).unlink()
    with pytest.raises(InputError, match="Copy the whole folder"):
        zonoreach.load(copy)


def test_other_versions_are_told_from_damage(copy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("zonoreach.predictor.stored.folder.PARTS", ())
        with pytest.raises(InputError, match="another version"):
            zonoreach.load(copy)
    (copy / "predictor.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(InputError, match="Upgrade"):
        zonoreach.load(copy)


def test_line_ends_and_encodings_do_no_harm(copy):
    path = copy / "predictor.json"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert zonoreach.load(path).horizon == 5


def test_an_interrupted_save_leaves_the_old_predictor(copy, predictor, monkeypatch):
    write, new = archive.write_atomically, predictor.recalibrate(delta=0.2)

    def arrays_only(path, content):
        if path.suffix == ".json":
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(archive, "write_atomically", arrays_only)
        new.save(copy)
    assert zonoreach.load(copy).delta == 0.05
    new.save(copy)
    assert zonoreach.load(copy).delta == 0.2 and len(list(copy.iterdir())) == 2
