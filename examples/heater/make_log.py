"""Simulate a rig with two heaters, and write the tutorial's files beside this script.

Each heater Q (percent of full power) warms its own block and, more weakly, the other one. Each
sensor T (°C) lags behind its block. One row is ten seconds.
"""

import sys
from pathlib import Path

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.plants import LinearPlant

PERIOD = 10
ROOM = 21.0
COLUMNS = "time,Q1,Q2,T1,T2"


def rig(sensor_noise: float) -> LinearPlant:
    """The states are the two blocks and the two sensors, in kelvin above the room."""
    loss, exchange, lag = 1 / 120, 1 / 500, 1 / 20
    return LinearPlant(
        A=[
            [-loss - exchange, exchange, 0, 0],
            [exchange, -loss - exchange, 0, 0],
            [lag, 0, -lag, 0],
            [0, lag, 0, -lag],
        ],
        B=[[0.004, 0], [0, 0.003], [0, 0], [0, 0]],
        C=[[0, 0, 1, 0], [0, 0, 0, 1]],
        dt=PERIOD,
        process_noise=[[0.08, 0], [0, 0.08], [0, 0], [0, 0]],
        measurement_noise=sensor_noise,
    )


def power(rows: int, rng: np.random.Generator) -> Array:
    """Random levels, each held for between 10 seconds and 3 minutes."""
    return np.repeat(rng.integers(0, 101, rows), rng.integers(1, 19, rows))[:rows].astype(float)


def record(rows: int, sensor_noise: float, rng: np.random.Generator) -> Array:
    """Rows of COLUMNS, from a rig that has already warmed up."""
    inputs = np.column_stack([power(rows, rng), power(rows, rng)])
    outputs = ROOM + rig(sensor_noise).simulate(np.full((1, 4), 20.0), inputs[None], rng)[0]
    return np.column_stack([PERIOD * np.arange(rows), inputs, outputs])


def write(folder: Path) -> None:
    rng = np.random.default_rng(0)
    logs = {
        "rig": record(2000, 0.1, rng),
        "history": record(30, 0.1, rng),
        "later": record(600, 0.25, rng),  # the sensors have grown noisier
    }
    for name, rows in logs.items():
        path, cells = folder / f"{name}.csv", "%d,%d,%d,%.2f,%.2f"
        np.savetxt(path, rows, fmt=cells, header=COLUMNS, comments="")
    (folder / "plan.csv").write_text("Q1,Q2\n" + "80,40\n" * 5)
    (folder / "plan_range.csv").write_text("Q1_min,Q1_max,Q2\n" + "70,90,40\n" * 5)
    (folder / "plan_held.csv").write_text("Q1,Q2\n" + "60,40\n" * 200)
    forecast, limits = [40] * 10 + [50, 60, 70] + [80] * 23, [46] * 24 + [43] * 12
    rows = [f"80,{value},{limit}\n" for value, limit in zip(forecast, limits, strict=True)]
    (folder / "plan_forecast.csv").write_text("Q1,Q2,T1_max\n" + "".join(rows))


if __name__ == "__main__":
    write(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
