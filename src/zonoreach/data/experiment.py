"""An experiment on a plant: where it starts and what drives it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.plants import Plant
from zonoreach.data.runs import Runs
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope

DRAWS = {
    "fresh": "inputs drawn anew at each step, which says nothing of a held input",
    "held": "each run's input held at a random point of its set",
    "corner": "each run's input held at a random corner of its set",
    "mixed": "inputs drawn anew, held, or held at a corner, on average over the three",
    "steps": "inputs that step to a new value every six rows on average",
}
_STEP_CHANCE = 1 / 6  # of an input in steps, at each row


@dataclass(frozen=True)
class Variation:
    """A range of experiments around a nominal one."""

    shift: float  # a set's centre moves by up to this many of its own generators
    scale: tuple[float, float]  # and its size changes by a factor in this range


@dataclass(frozen=True, eq=False)
class Experiment:
    """An initial set and an input set, or a batch of such pairs."""

    initial_set: Zonotope  # (..., n_x)
    input_set: Zonotope  # (..., n_u)
    draw: str = "fresh"  # how a run's inputs are drawn from that set: one of DRAWS

    def __post_init__(self) -> None:
        if self.draw not in DRAWS:
            raise InputError(f'draw must be one of {", ".join(DRAWS)}; got "{self.draw}".')

    def __getitem__(self, index: Any) -> Experiment:
        return Experiment(self.initial_set[index], self.input_set[index], self.draw)

    def varied(self, variation: Variation, count: int, rng: np.random.Generator) -> Experiment:
        """A batch of `count` experiments drawn from the range around this one."""

        def vary(nominal: Zonotope) -> Zonotope:
            center = _sample(nominal.scaled(variation.shift), (count,), rng)
            return Zonotope(center, nominal.generators).scaled(rng.uniform(*variation.scale, count))

        return Experiment(vary(self.initial_set), vary(self.input_set), self.draw)

    def run(self, plant: Plant, count: int, rows: int, rng: np.random.Generator) -> Runs:
        """`count` independent runs of each experiment, (..., count, rows, ...)."""
        batch = self.initial_set.shape
        total = int(np.prod(batch)) * count
        initial = _sample(self.initial_set, (count,), rng).reshape(total, -1)
        inputs = self._inputs(count, rows, rng)
        with np.errstate(over="ignore", invalid="ignore"):
            flat = inputs.reshape(total, rows, self.input_set.dim).copy()
            outputs = np.asarray(plant.simulate(initial, flat, rng), dtype=np.float64)
        if outputs.ndim != 3 or outputs.shape[:2] != (total, rows):
            raise InputError(
                f"plant: simulate() returned the shape {outputs.shape}, "
                f"not ({total} runs, {rows} rows, outputs)."
            )
        if not (np.abs(outputs) < 1e100).all():
            raise InputError(f"plant: the outputs overflow or become NaN within {rows} steps.")
        return Runs(inputs, outputs.reshape(*batch, count, rows, -1))

    def _inputs(self, count: int, rows: int, rng: np.random.Generator) -> Array:
        sets = self.input_set
        factors = rng.uniform(-1, 1, (*sets.shape, count, rows, sets.count))
        if self.draw == "steps":
            steps = rng.random(factors.shape) < _STEP_CHANCE
            latest = np.maximum.accumulate(steps * np.arange(rows)[:, None], axis=-2)
            factors = np.take_along_axis(factors, latest, axis=-2)
        elif self.draw != "fresh":
            kind = np.asarray(list(DRAWS).index(self.draw))
            if self.draw == "mixed":
                kind = rng.integers(3, size=(*sets.shape, count, 1, 1))
            first = factors[..., :1, :]
            factors = np.choose(kind, [factors, first, np.sign(first)])
        return _points(sets, factors.reshape(*sets.shape, count * rows, sets.count), (count, rows))


def paper_experiment() -> Experiment:
    """The initial set and input set that go with `paper_plant`."""
    return Experiment(Zonotope.box(np.ones(5), 0.1), Zonotope.box([10.0], 0.25))


def _sample(sets: Zonotope, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Points with uniform factors, (*sets.shape, *shape, dim)."""
    factors = rng.uniform(-1, 1, (*sets.shape, int(np.prod(shape)), sets.count))
    return _points(sets, factors, shape)


def _points(sets: Zonotope, factors: Array, shape: tuple[int, ...]) -> Array:
    points = sets.center[..., None, :] + factors @ sets.generators.mT
    return np.asarray(points.reshape(*sets.shape, *shape, sets.dim))
