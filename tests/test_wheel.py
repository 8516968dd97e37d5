import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
TRAIN = """
import sys, zonoreach
assert zonoreach.__file__.startswith(sys.argv[1])
assert not {"torch", "pytorch_lightning", "numpy"} & set(sys.modules)
from zonoreach.cli import main
sys.exit(main(sys.argv[2:]))
"""


def test_the_wheel_trains_with_its_own_configs_and_a_users(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert (site / "zonoreach" / "py.typed").exists()
    own = ["--config-dir", "conf", "plant=pendulum", "query=measured", "experiment=smoke"]
    subprocess.run(
        [sys.executable, "-B", "-c", TRAIN, site, "train", *own, f"hydra.run.dir={tmp_path}/run"],
        cwd=ROOT / "examples" / "pendulum",
        env=os.environ | {"PYTHONPATH": f"{site}{os.pathsep}{ROOT / 'tests' / 'children'}"},
        check=True,
    )
    assert "plant pendulum" in (tmp_path / "run" / "report.html").read_text()
