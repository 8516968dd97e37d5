"""Made-up runs with the shapes and magnitudes of real ones."""

import numpy as np
import pytest

from zonoreach.evaluation.report.pictures import Pictures, Trace
from zonoreach.evaluation.validation import Validation
from zonoreach.sets import Zonotope
from zonoreach.storage import plain

# name: (size relative to the spread of the runs, growth a step, coverage, guarantee)
SIMULATED = {
    "monte_carlo": (1.0, 1.0, 0.994, "none"),
    "exact": (1.4, 1.0, 1.0, "deterministic"),
    "matrix_zonotope": (20.0, 25.0, 1.0, "none"),
    "ho_kalman": (1.7, 1.1, 0.9996, "none"),
    "envelope": (2.6, 1.05, 1.0, "deterministic"),
    "linear": (0.8, 1.0, 0.953, "conformal"),
    "transformer_raw": (0.4, 1.0, 0.42, "none"),
    "transformer": (0.75, 1.0, 0.949, "conformal"),
}
LOGGED = {
    **{name: SIMULATED[name] for name in ("matrix_zonotope", "envelope", "transformer_raw")},
    "linear": (0.8, 1.0, 0.88, "approximate"),
    "transformer": (0.7, 1.0, 0.9, "approximate"),
    "linear_adaptive": (0.95, 1.0, 0.951, "long_run"),
    "transformer_adaptive": (0.85, 1.0, 0.947, "long_run"),
}


def _entry(tube, coverage, guarantee):
    widths = 2 * tube.radius
    shares = np.minimum(coverage + 0.06 * (1 - coverage) * np.sin(np.arange(len(widths))), 1)
    joint = coverage**3
    return {
        "width": widths.mean(axis=-1),
        "width_per_output": widths,
        "coverage": shares,
        "coverage_interval": np.stack([shares - 0.006, np.minimum(shares + 0.005, 1)], axis=1),
        "joint_coverage": joint,
        "joint_coverage_interval": [joint - 0.01, min(joint + 0.01, 1)],
        "guarantee": guarantee,
        "note": f"What the guarantee called {guarantee} rests on in this run.",
    }


def made_up_run(outputs=("y1", "y2"), horizon=5, log=False, scale=1.0):
    """Metrics and pictures of a simulated plant's ensemble query, or a log's measured one."""
    rng = np.random.default_rng(0)
    order, count = 5, len(outputs)
    signal = scale * np.sin(np.arange(400)[:, None] / 9 + np.arange(count)) / 2
    shape = scale * 0.02 * rng.normal(size=(count, 4))
    runs = signal[: order + horizon] + rng.uniform(-1, 1, (1 if log else 300, 1, 4)) @ shape.T
    tubes, methods = {}, {}
    for name, (size, growth, coverage, guarantee) in (LOGGED if log else SIMULATED).items():
        factors = size * growth ** np.arange(horizon)
        tubes[name] = Zonotope(signal[order : order + horizon], factors[:, None, None] * shape)
        methods[name] = _entry(tubes[name], coverage, guarantee)
    epochs = np.arange(30)
    metrics = {
        "format": 1,
        "source": "rig.csv, 4,000 rows" if log else "Five-state plant, cross_block sensor",
        "steps": list(range(order, order + horizon)),
        "outputs": list(outputs),
        "inputs": ["heater", "fan"],
        "delta": 0.05,
        "query": "measured" if log else "ensemble",
        "calibration": "per_step",
        "methods": methods,
        "skipped": {"ho_kalman": "The identified model is unstable."} if log else {},
        "interval_note": "Intervals are Clopper-Pearson.",
        "validation": {"width": 0.171, "linear_width": 0.176},
        "choices": [{"what": "order", "chosen": "5", "evidence": "More lags gained under 1%."}],
        "data_use": [
            {"stage": "fitting", "count": 500, "unit": "runs"},
            {"stage": "calibration", "count": 2000, "unit": "runs"},
        ],
        "warnings": ['The input "fan" never moves, so it was set aside.'],
        "history": {
            "epoch": epochs,
            "train_loss": 3 * np.exp(-epochs / 5) - 2,
            "validation_loss": 3 * np.exp(-epochs / 5) - 1.9 + epochs / 200,
            "best_epoch": 24,
        },
        "diagnostics": {
            "order": {
                "candidates": [1, 2, 3, 5, 8],
                "validation_error": [0.3, 0.05, 0.021, 0.012, 0.0119],
                "chosen": 5,
                "hankel_singular_values": [4, 2.5, 0.7, 0.2, 0.05, 0.002, 0.0018, 0],
            },
            "excitation": {
                "heater": {"min": -1.5, "max": 10.25, "std": 2.1, "independent_share": 0.83},
                "fan": {"min": 1, "max": 1, "std": 0, "independent_share": 0},
            },
            "envelope": {
                "lag": 2,
                "source": "estimated",
                "bound": np.full((horizon, count), 0.04),
                "held_out": 2000,
                "break_rate": 0.0005,
                "break_rate_upper": 0.0024,
                "contradicted": False,
            },
        },
    }
    trace = validation = None
    if log:
        outcomes = signal + rng.normal(size=signal.shape) * np.abs(shape).sum(axis=1) / 2.2
        along = {
            name: Zonotope(signal, np.tile(tubes[name].generators[-1], (len(signal), 1, 1)))
            for name in ("envelope", "linear_adaptive", "transformer_adaptive")
        }
        trace = Trace(outcomes, along)
        validation = Validation(outcomes, signal, 1, outcomes - signal, rng.normal(size=(400, 2)))
        metrics["simulation"] = validation.entry()
        methods["transformer"]["answered_by"] = "linear"
        context = Zonotope(runs[0, :order], np.zeros((order, count, 0)))
    else:
        unseen = {
            name: {field: methods[name][field] for field in ("width", "coverage")}
            | {"worst_coverage": 0.91}
            for name in ("linear", "transformer")
        }
        metrics["generalisation"] = {"experiments": 20, "methods": unseen}
        context = Zonotope(signal[:order], np.tile(shape, (order, 1, 1)))
    ratios = rng.normal(size=(400, horizon, count)) / 3.6
    return plain(metrics), Pictures(context, tubes, runs, ratios, trace, validation=validation)


@pytest.fixture(autouse=True)
def _drawn(figures):
    """These are the tests of the figures."""


@pytest.fixture
def make_run():
    return made_up_run
