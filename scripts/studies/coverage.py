"""Calibrate many times over, and set the coverage beside the theory (docs/guarantees.md)."""

import argparse

import numpy as np
from scipy import stats

from zonoreach.arrays import Array
from zonoreach.conformal import Calibration, Rule
from zonoreach.conformal.quantiles import MODES
from zonoreach.conformal.scores import ScaleScore
from zonoreach.data import Runs
from zonoreach.data.examples import Examples
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.plants import paper_plant
from zonoreach.models.linear import LinearModel
from zonoreach.reach import Query
from zonoreach.sets import Zonotope

ORDER, HORIZON, DELTA = 5, 5, 0.05
CALIBRATIONS, TEST_RUNS, POOL = 1000, 2000, 2_000_000
FLOOR = np.full(2, 1e-6)
TOLERANCE = 4  # standard errors, on either side


class Study:
    """The linear model on measured queries to the paper's plant."""

    def __init__(self, pool: int, seed: int) -> None:
        self.plant, self.rng = paper_plant(), np.random.default_rng(seed)
        self.model = LinearModel.fit(Examples.measured(self.runs(2000), ORDER), False, DELTA)
        # A large pool of scores tells the coverage of any one calibration.
        parts = [ScaleScore(FLOOR)(*self.draw(pool // 20)) for _ in range(20)]
        scores = np.concatenate(parts)
        self.pool, self.joint_pool = np.sort(scores.T), np.sort(scores.max(axis=1))[None]

    def runs(self, count: int) -> Runs:
        return paper_experiment().run(self.plant, count, ORDER + HORIZON, self.rng)

    def draw(self, count: int) -> tuple[Zonotope, Array]:
        runs = self.runs(count)
        return self.model.sets(Query.measured(runs, ORDER)), runs.outputs[:, ORDER:]

    def calibrate(self, rule: Rule, count: int) -> tuple[Array, Array]:
        """One calibration's coverage of its own fresh runs, by membership, and of the pool."""
        calibration = Calibration.fit(rule, FLOOR, *self.draw(count))
        sets, outcomes = self.draw(TEST_RUNS)
        inside, pool = calibration.apply(sets).contains(outcomes), self.pool
        if rule.mode == "joint":
            inside, pool = inside.all(axis=1, keepdims=True), self.joint_pool
        below = list(map(np.searchsorted, pool, calibration.thresholds))
        return inside.mean(axis=0), np.array(below) / pool.shape[1]

    def row(self, rule: Rule, count: int, repeats: int) -> tuple[list[str], bool]:
        results = np.array([self.calibrate(rule, count) for _ in range(repeats)])
        means, good = results[:, 0].mean(axis=0), (results[:, 1] >= 1 - DELTA).mean(axis=0)
        rank = rule.rank(count)
        law = stats.beta(rank, count + 1 - rank)  # of one calibration's coverage
        mean, chance = law.mean(), law.sf(1 - DELTA)
        mean_error = np.sqrt((law.var() + mean * (1 - mean) / TEST_RUNS) / repeats)
        pool_error = law.pdf(1 - DELTA) * np.sqrt(DELTA * (1 - DELTA) / self.pool.shape[1])
        chance_error = np.hypot(np.sqrt(chance * (1 - chance) / repeats), pool_error)
        gap = max(
            np.abs(means - mean).max() / mean_error, np.abs(good - chance).max() / chance_error
        )
        cells = [f"`{rule.mode}`", f"{count:,}", f"{rank:,}", _span(means, 2), _span(mean, 2)]
        return [*cells, _span(good, 1), _span(chance, 1), f"{gap:.1f}"], gap <= TOLERANCE


def _span(shares: Array, digits: int) -> str:
    low, high = (f"{100 * end:.{digits}f}" for end in (np.min(shares), np.max(shares)))
    return f"{low}%" if low == high else f"{low}–{high}%"


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="share of the full work")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    repeats = max(round(CALIBRATIONS * options.size), 10)
    study, agrees = Study(max(round(POOL * options.size), 20_000), options.seed), True
    print(f"{repeats:,} calibrations a row at δ = {DELTA}. Ranges are over the five steps.\n")
    print(
        "| calibration | runs | rank | mean coverage | theory | calibrations that cover 95% "
        "| theory | largest gap, in standard errors |\n" + "| --- " * 8 + "|"
    )
    for mode in MODES:
        for count in (200, 2000):
            cells, close = study.row(Rule(DELTA, mode), count, repeats)
            print(f"| {' | '.join(cells)} |", flush=True)
            agrees &= close
    return int(not agrees)
