import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, with line ends untouched, and give its path."""

    def write(content, name="rig.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
