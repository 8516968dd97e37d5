"""What only the true linear plant can tell: the least residual bound that is valid."""

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Experiment, LinearPlant, Runs
from zonoreach.data.query import Query
from zonoreach.sets.programs import solve


def respond_to_factors(
    plant: LinearPlant, experiment: Experiment, rows: int, factors: Array
) -> Runs:
    """The runs that `factors` (runs, factor_count) select: initial state, inputs, then noise."""
    initial = experiment.initial_set
    inputs = experiment.input_sets(rows)
    first, driven, noise = np.split(factors, np.cumsum([initial.count, rows * inputs.count]), 1)
    driven = driven.reshape(len(factors), rows, inputs.count)
    applied = inputs.center + np.einsum("nrg,rug->nru", driven, inputs.generators)
    state = initial.center + first @ initial.generators.T
    return Runs(applied, plant.respond(state, applied, noise.reshape(len(factors), rows, -1)))


def factor_count(plant: LinearPlant, experiment: Experiment, rows: int) -> int:
    return experiment.initial_set.count + rows * (experiment.input_set.count + plant.noise_factors)


def least_valid_bound(
    plant: LinearPlant,
    experiment: Experiment,
    order: int,
    horizon: int,
    lag: int,
    normals: Array | None = None,
) -> Array:
    """The least residual bound, (horizon, n_y), that holds for every run of the experiment.

    Regressors and outputs are affine in the run's factors, so a parameter's worst residual is the
    1-norm of what it leaves of the output's coefficients. One L1 fit makes that least.
    With `normals`, (horizon, sides, n_y), the bounds are for those combinations of the outputs.
    """
    rows = order + horizon
    count = factor_count(plant, experiment, rows)
    runs = respond_to_factors(plant, experiment, rows, np.eye(count + 1, count, k=-1))
    query = Query.measured(runs, order)
    regressors, outputs = query.regressor_center(lag), runs.outputs[:, order:]
    regressors, outputs = regressors[1:] - regressors[0], outputs[1:] - outputs[0]
    regressors = regressors / np.abs(regressors).max(axis=0, initial=1e-300)
    if normals is not None:
        outputs = (normals @ outputs[..., None])[..., 0]
    bound = np.empty(outputs.shape[1:])
    for step, output in np.ndindex(bound.shape):
        size = query.dimensions.regressor_size(lag, step, bool(plant.D.any()))
        target = outputs[:, step, output]
        fit = solve(
            np.append(np.zeros(size), np.ones(2 * count)),
            A_eq=np.column_stack([regressors[:, :size], np.eye(count), -np.eye(count)]),
            b_eq=target / np.abs(target).max(initial=1e-300),
            bounds=[(None, None)] * size + [(0, None)] * (2 * count),
        )[:size] * np.abs(target).max(initial=1e-300)
        bound[step, output] = np.abs(target - regressors[:, :size] @ fit).sum()
    return bound
