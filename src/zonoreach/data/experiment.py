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
    """A range of experiments around a nominal one.

    Attributes
    ----------
    shift : float
        A set's centre moves by up to this many of each of its generators.
    scale : (float, float)
        Its size changes by a factor in this range.

    Examples
    --------
    >>> from zonoreach.data import Variation
    >>> Variation(shift=1.0, scale=(0.5, 1.5)).scale
    (0.5, 1.5)
    """

    shift: float
    scale: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Experiment:
    """An initial set and the input sets, or a batch of those.

    Attributes
    ----------
    initial_set : Zonotope, (..., n_x)
    input_set : Zonotope, (..., n_u)
    draw : "fresh", "held", "corner", "mixed" or "steps"
        How a run's inputs are drawn from their set. Any other raises an InputError.
    first_input_sets : Zonotope, (..., rows, n_u), optional
        The sets of the first rows, each with as many generators as `input_set`, which follows them.

    Examples
    --------
    >>> import numpy as np
    >>> from zonoreach import Zonotope
    >>> from zonoreach.data import Experiment, LinearPlant
    >>> experiment = Experiment(Zonotope.box([0.0], 0.1), Zonotope.box([1.0], 0.5))
    >>> plant = LinearPlant([[0.9]], [[1.0]], [[1.0]])
    >>> experiment.run(plant, count=100, rows=10, rng=np.random.default_rng(0)).outputs.shape
    (100, 10, 1)
    """

    initial_set: Zonotope
    input_set: Zonotope
    draw: str = "fresh"
    first_input_sets: Zonotope | None = None

    def __post_init__(self) -> None:
        if self.draw not in DRAWS:
            raise InputError(f'draw must be one of {", ".join(DRAWS)}; got "{self.draw}".')

    def __getitem__(self, index: Any) -> Experiment:
        first = None if self.first_input_sets is None else self.first_input_sets[index]
        return Experiment(self.initial_set[index], self.input_set[index], self.draw, first)

    def input_sets(self, rows: int) -> Zonotope:
        """Return the input set of each row, (..., rows, n_u)."""
        sets = self.input_set[..., None].broadcast_to((*self.input_set.shape, rows))
        if self.first_input_sets is None:
            return sets
        return Zonotope.concatenate([self.first_input_sets, sets], axis=-1)[..., :rows]

    def varied(self, variation: Variation, count: int, rng: np.random.Generator) -> Experiment:
        """Draw a batch of `count` experiments from the range around this one."""

        def vary(sets: Zonotope) -> Zonotope:
            """Vary sets (rows, dim) into (count, rows, dim), alike in all rows."""
            factors = rng.uniform(-1, 1, (count, sets.count))
            shifts = factors @ sets.scaled(variation.shift).generators.mT
            moved = Zonotope(sets.center + shifts.swapaxes(0, 1), sets.generators)
            return moved.scaled(rng.uniform(*variation.scale, (count, 1)))

        initial = vary(self.initial_set[None])[:, 0]
        first_rows = 0 if self.first_input_sets is None else self.first_input_sets.shape[-1]
        inputs = vary(self.input_sets(first_rows + 1))
        return Experiment(initial, inputs[:, -1], self.draw, inputs[:, :-1] if first_rows else None)

    def run(self, plant: Plant, count: int, rows: int, rng: np.random.Generator) -> Runs:
        """Simulate `count` independent runs of each experiment, of `rows` rows each.

        Returns
        -------
        Runs
            Inputs (..., count, rows, n_u) and outputs (..., count, rows, n_y).

        Raises
        ------
        InputError
            If the plant's outputs have another shape, overflow or are NaN.
        """
        batch = self.initial_set.shape
        total = int(np.prod(batch)) * count
        initial = _sample(self.initial_set, count, rng).reshape(total, -1)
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
            last_step = np.maximum.accumulate(steps * np.arange(rows)[:, None], axis=-2)
            factors = np.take_along_axis(factors, last_step, axis=-2)
        elif self.draw != "fresh":
            kind = np.asarray(list(DRAWS).index(self.draw))
            if self.draw == "mixed":
                kind = rng.integers(3, size=(*sets.shape, count, 1, 1))
            first = factors[..., :1, :]
            factors = np.choose(kind, [factors, first, np.sign(first)])  # fresh, held, corner
        by_row = self.input_sets(rows)
        points = by_row.center[..., None, :] + factors.swapaxes(-3, -2) @ by_row.generators.mT
        return np.ascontiguousarray(points.swapaxes(-3, -2))


def paper_experiment() -> Experiment:
    """Return the initial set and the input set that go with `paper_plant`."""
    return Experiment(Zonotope.box(np.ones(5), 0.1), Zonotope.box([10.0], 0.25))


def _sample(sets: Zonotope, count: int, rng: np.random.Generator) -> Array:
    """Draw points with uniform factors, (*sets.shape, count, dim)."""
    factors = rng.uniform(-1, 1, (*sets.shape, count, sets.count))
    return np.asarray(sets.center[..., None, :] + factors @ sets.generators.mT)
