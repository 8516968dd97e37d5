import errno
import os

import pytest

from zonoreach.storage import all_or_nothing, write_atomically


def test_files_that_were_replaced_come_back_if_a_later_one_fails(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "c").mkdir()
    with pytest.raises(OSError), all_or_nothing() as draft:
        for name in "abc":
            draft(tmp_path / name).write_text("new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]
    assert (tmp_path / "a").read_text() == "old"


def test_a_write_to_a_full_disk_names_the_file_that_was_asked_for(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError) as alone:
        write_atomically(tmp_path / "a", "new")
    with pytest.raises(OSError) as together, all_or_nothing() as draft:
        write_atomically(draft(tmp_path / "a"), "new")
    for caught in (alone, together):
        assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path / "a"))
    assert not any(tmp_path.iterdir())
