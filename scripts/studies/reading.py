"""How fast logs are read, and how the cost grows with their rows (docs/results.md).

Each file is read in a new process, so the times include importing the format's library.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

READERS = {
    "zonoreach": "from zonoreach.data.logs import read_log\n"
    "def read(path): read_log(path, ['u1', 'u2'], ['y1', 'y2'])",
    "baseline": "import csv, itertools\n"
    "def read(path):\n"
    "    [[*map(float, row)] for row in itertools.islice(csv.reader(open(path)), 1, None)]",
}
# VmHWM starts anew in each process, unlike the peak that getrusage reports.
MEASURE = """
import re, sys, time
start = time.process_time()
read(sys.argv[1])
print(time.process_time() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def cost(reader: str, path: Path, repeats: int) -> np.ndarray:
    """The median CPU seconds and peak kilobytes."""
    command = [sys.executable, "-c", READERS[reader] + MEASURE, str(path)]
    found = [subprocess.check_output(command).split() for _ in range(repeats)]
    return np.median(np.array(found, dtype=float), axis=0)


def write(folder: Path, rows: int) -> dict[str, Path]:
    values = np.random.default_rng(0).normal(size=(rows, 4)).round(3)
    frame = pd.DataFrame(values, columns=["u1", "u2", "y1", "y2"]).rename_axis("time")
    dated = frame.set_index(pd.date_range("2024-01-01", periods=rows, freq="1s", name="time"))
    files = {kind: folder / f"{rows} {kind}" for kind in ("CSV", "CSV with dates", "Parquet")}
    frame.to_csv(files["CSV"])
    dated.to_csv(files["CSV with dates"])
    dated.to_parquet(files["Parquet"])
    return files


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    chosen = parser.parse_args(arguments)
    print("| file | time | times faster | peak memory | time and memory, against a tenth of it |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write(Path(folder), rows) for rows in (chosen.rows // 10, chosen.rows))
        baseline = cost("baseline", large["CSV"], chosen.repeats)[0]
        for kind in large:
            few, many = (cost("zonoreach", files[kind], chosen.repeats) for files in (small, large))
            growth = " and ".join(f"{ratio:.1f}" for ratio in many / few)
            speed = f"{many[0]:.2f} s | {baseline / many[0]:.1f}"
            print(f"| {kind} | {speed} | {many[1] / 1e3:.0f} MB | {growth} |", flush=True)
