"""Loading a folder while it is being saved."""

from pathlib import Path

import numpy as np
import pytest

from zonoreach.errors import InputError
from zonoreach.predictor.stored import archive


def test_a_load_that_saves_overtake_gives_the_newest_value(tmp_path, monkeypatch):
    archive.save(tmp_path, "value", 1, np.zeros(3))
    read_bytes, coming = Path.read_bytes, [np.full(3, 2.0), np.ones(3)]

    def after_a_save(path):
        if path.suffix == ".safetensors" and coming:
            archive.save(tmp_path, "value", 1, coming.pop())
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", after_a_save)
    assert archive.load(tmp_path, "value", 1, ()).tolist() == [2, 2, 2]


def test_arrays_that_are_gone_for_good_are_named(tmp_path):
    archive.save(tmp_path, "value", 1, np.zeros(3))
    (arrays,) = tmp_path.glob("*.safetensors")
    arrays.unlink()
    with pytest.raises(InputError, match=arrays.name):
        archive.load(tmp_path, "value", 1, ())
