"""Tubes for ranges beside those of sampled plans: do they hold them, how wide, at what cost?

Give finished run folders. Their test queries get a range on every input at every step.
"""

import argparse
import json
import time
import timeit
from pathlib import Path

import numpy as np

import zonoreach
from zonoreach import Predictor, Query, Zonotope
from zonoreach.arrays import Array, evenly

SIZES = (1e-9, 0.01, 0.03, 0.1)  # radii, as shares of each input's range
PLANS = 1000


def sampled(predictor: Predictor, query: Query, radius: Array, rng: np.random.Generator) -> Array:
    """Random plans, half of them corners: held, random, and those that push an output most."""
    plan = query.plan.center
    nudges = np.eye(1 + plan.size, plan.size, -1).reshape(-1, *plan.shape)
    centers = predictor.predict(
        query.outputs.center, query.inputs.center, plan + radius * nudges
    ).center
    pushes = np.sign(centers[1:] - centers[0]).reshape(plan.size, -1).T.reshape(-1, *plan.shape)
    aimed = np.concatenate([pushes, np.ones((1, *plan.shape))])
    factors = rng.uniform(-1, 1, (PLANS, *plan.shape))
    factors[: PLANS // 2] = np.sign(factors[: PLANS // 2])
    factors[: 2 * len(aimed)] = np.concatenate([aimed, -aimed])
    return plan + radius * factors


def compared(predictor: Predictor, query: Query, radius: Array, rng: np.random.Generator):
    """The tube's width over what the plans need, how far they stick out, and if it has a label."""
    history, plan = (query.outputs.center, query.inputs.center), query.plan.center
    tube = predictor.predict(*history, Zonotope.box(plan, radius))
    each = predictor.predict(*history, sampled(predictor, query, radius, rng))
    lower, upper = each.lower.min(axis=0), each.upper.max(axis=0)
    outside = np.maximum(tube.lower - lower, upper - tube.upper) / (upper - lower)
    width = (tube.upper - tube.lower).mean(axis=0) / (upper - lower).mean(axis=0)
    return width.max(), outside.max(), tube.guarantee != "none"


def cpu_time(work) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=3, repeat=7)) / 3


def cost(predictor: Predictor, query: Query, radius: Array) -> float:
    """In point queries."""
    history, plan = (query.outputs.center, query.inputs.center), query.plan.center
    ranged = cpu_time(lambda: predictor.predict(*history, Zonotope.box(plan, radius)))
    return ranged / cpu_time(lambda: predictor.predict(*history, plan))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--queries", type=int, default=10)
    chosen, rng = parser.parse_args(arguments), np.random.default_rng(0)
    print("run: for each size, the median and the largest width, most outside, and labelled")
    for folder in chosen.runs:
        predictor = zonoreach.load(folder)
        overrides = json.loads((folder / "run.json").read_bytes())["overrides"]
        test = zonoreach.datamodule(*overrides).study.task.split.test.query
        queries = [test[index] for index in evenly(test.shape[0], chosen.queries)]
        extent = np.ptp(predictor.evidence.domain.ends[:, predictor.dimensions.n_y :], axis=0)
        cells = []
        for size in SIZES:
            width, outside, labelled = np.array(
                [compared(predictor, query, size * extent, rng) for query in queries]
            ).T
            figures = f"{np.median(width):.2f}, {width.max():.2f}, {max(outside.max(), 0):.1%}"
            cells.append(f"±{size:.0e}: {figures}, {labelled.mean():.0%}")
        times = cost(predictor, queries[0], 0.03 * extent)
        print(f"{folder.name:20}{'  |  '.join(cells)}  |  cost {times:.1f}", flush=True)
