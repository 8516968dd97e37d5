import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, with line ends untouched, and give its path."""

    def write(content, name="rig.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="session")
def base():
    """Rows of (u, y) for y' = 0.9 y + 0.1 u, in which u rests for some rows at a time."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 10, 300), rng.integers(1, 6, 300))[:300]
    y = lfilter([0, 0.1], [1, -0.9], u) + rng.uniform(-0.01, 0.01, 300)
    return np.column_stack([u, y]).round(4)


@pytest.fixture
def csv(write):
    """Write a line of names and some columns. NaN is an empty cell."""

    def csv(names, *columns, name="rig.csv"):
        rows = (
            ",".join(str(c) if c == c else "" for c in row) for row in zip(*columns, strict=True)
        )
        return write("\n".join([names, *rows, ""]), name)

    return csv


@pytest.fixture(scope="session")
def tables():
    """Gives the segments of a log as lists of rows."""
    return lambda log: [np.hstack([s.inputs, s.outputs]).tolist() for s in log.segments]
