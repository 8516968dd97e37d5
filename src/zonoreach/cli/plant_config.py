"""From the `plant` group of a config to a plant and its experiment."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError

from zonoreach.arrays import finite
from zonoreach.cli.config import build
from zonoreach.data import Experiment, LinearPlant, Plant, Variation
from zonoreach.data.families import LinearFamily
from zonoreach.data.simulated import Simulation
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope
from zonoreach.training.settings.base import Group, Positive, describe

Radius = Annotated[float, Field(ge=0)]


class _Set(Group):
    center: list[float]
    radius: Radius | list[Radius] = 0.0
    generators: list[list[float]] | None = None


class _InputSets(Group):
    """A centre or a radius may be a table with one row a step. Its last row holds from then on."""

    center: list[float] | list[list[float]]
    radius: Radius | list[Radius] | list[list[Radius]] = 0.0
    generators: list[list[float]] | None = None

    def by_step(self) -> list[_Set]:
        centers = _rows(self.center)
        radii = _rows(self.radius)
        if len({len(center) for center in centers}) > 1:
            raise InputError("Each row of plant.input_set.center needs one number for each input.")
        steps = max(len(centers), len(radii))
        centers += centers[-1:] * (steps - len(centers))
        radii += radii[-1:] * (steps - len(radii))
        return [
            _Set(center=center, radius=radius, generators=self.generators)
            for center, radius in zip(centers, radii, strict=True)
        ]


class _Variation(Group):
    shift: Radius = 1.0
    scale: Annotated[list[Positive], Field(min_length=2, max_length=2)] = Field(default=[0.5, 1.5])
    sensor: bool = False
    dynamics: Annotated[float, Field(ge=0, lt=1)] = 0.0


class _Experiment(Group):
    """The keys of a plant's config that are not arguments of its `_target_`."""

    initial_set: _Set
    input_set: _InputSets | None = None
    variation: _Variation = _Variation()


def simulation_of(values: dict[str, Any], name: str) -> Simulation | None:
    """Build the simulation of a resolved config, or None for a log."""
    if "plant" not in values:
        return None
    arguments = dict(values["plant"])
    keys = {key: arguments.pop(key) for key in _Experiment.model_fields if key in arguments}
    try:
        options = _Experiment.model_validate(keys)
    except ValidationError as error:
        raise InputError(describe(error, keys, "plant.")) from None
    experiment = _experiment(options)
    low, high = sorted(options.variation.scale)
    variation = Variation(options.variation.shift, (low, high))
    return Simulation(name, _plant(arguments, options.variation), experiment, variation)


def _experiment(options: _Experiment) -> Experiment:
    initial_set = _zonotope(options.initial_set, "plant.initial_set")
    steps = (options.input_set or _InputSets(center=[])).by_step()
    *first, last = (_zonotope(step, "plant.input_set") for step in steps)
    if not first:
        return Experiment(initial_set, last)
    first_input_sets = Zonotope.concatenate([sets[None] for sets in first])
    return Experiment(initial_set, last, first_input_sets=first_input_sets)


def _plant(arguments: dict[str, Any], variation: _Variation) -> Plant:
    plant = build(arguments, "plant")
    if not isinstance(plant, Plant):
        raise InputError("plant._target_ must make an object with simulate(initial, inputs, rng).")
    if not (variation.sensor or variation.dynamics):
        return plant
    if not isinstance(plant, LinearPlant):
        raise InputError(
            "plant.variation.sensor and plant.variation.dynamics need plant=paper or plant=lti."
        )
    return LinearFamily(plant, variation.sensor, variation.dynamics)


def _zonotope(options: _Set, name: str) -> Zonotope:
    center = np.array(options.center, dtype=np.float64)
    if options.generators is not None:
        generators = finite(options.generators, f"{name}.generators")
        if generators.ndim != 2 or len(generators) != len(center):
            raise InputError(f"{name}.generators needs {len(center)} rows, as the center has.")
        return Zonotope(center, generators)
    if np.shape(options.radius) not in ((), center.shape):
        raise InputError(f"{name}.radius must be one number, or {len(center)} of them.")
    return Zonotope.box(center, options.radius)


def _rows(value: Any) -> list[Any]:
    """Return a table's rows. Anything else is one row."""
    is_table = isinstance(value, list) and any(isinstance(row, list) for row in value)
    return list(value) if is_table else [value]
