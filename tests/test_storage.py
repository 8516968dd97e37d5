import pytest

from zonoreach.storage import all_or_nothing


def test_files_that_were_replaced_come_back_if_a_later_one_fails(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "c").mkdir()
    with pytest.raises(OSError), all_or_nothing() as draft:
        for name in "abc":
            draft(tmp_path / name).write_text("new")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c"]
    assert (tmp_path / "a").read_text() == "old"
