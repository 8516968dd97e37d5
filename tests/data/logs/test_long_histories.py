import pytest

from zonoreach.data.logs import read_history, read_log


@pytest.mark.parametrize(
    ("changed", "most", "first"),
    [
        ({}, 0, 97),
        ({}, 50, 50),
        ({}, 400, 0),
        ({60: "60,0,\n"}, 400, 61),
        ({60: ""}, 400, 61),
        ({96: ""}, 400, 97),
    ],
)
def test_earlier_rows_come_as_far_as_they_are_unbroken(tmp_path, changed, most, first):
    path, lines = tmp_path / "log.csv", {row: f"{row},{row % 7},{row}.5\n" for row in range(100)}
    path.write_text("time,u,y\n" + "".join(lines.values()))
    layout = read_log(path, ["u"], ["y"]).layout
    path.write_text("time,u,y\n" + "".join((lines | changed).values()))
    outputs, inputs = read_history(path, layout, 3, most=most)
    assert outputs[:, 0].tolist() == [row + 0.5 for row in range(first, 100)]
    assert len(inputs) == len(outputs)
