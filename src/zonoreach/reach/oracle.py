"""What only the true linear plant can tell: the least residual bound that is valid."""

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data import Experiment, LinearPlant, Runs
from zonoreach.data.query import Query
from zonoreach.sets.programs import solve


def respond_to_factors(
    plant: LinearPlant, experiment: Experiment, rows: int, factors: Array
) -> Runs:
    """Return the runs that `factors` select, (runs, factor_count): state, inputs, then noise."""
    initial = experiment.initial_set
    inputs = experiment.input_sets(rows)
    cuts = np.cumsum([initial.count, rows * inputs.count])
    state_factors, input_factors, noise = np.split(factors, cuts, axis=1)
    input_factors = input_factors.reshape(len(factors), rows, inputs.count)
    applied = inputs.center + np.einsum("nrg,rug->nru", input_factors, inputs.generators)
    state = initial.center + state_factors @ initial.generators.T
    return Runs(applied, plant.respond(state, applied, noise.reshape(len(factors), rows, -1)))


def factor_count(plant: LinearPlant, experiment: Experiment, rows: int) -> int:
    """Count the factors, each within ±1, that determine a run of `rows` rows."""
    return experiment.initial_set.count + rows * (experiment.input_set.count + plant.noise_factors)


def least_valid_bound(
    plant: LinearPlant,
    experiment: Experiment,
    order: int,
    horizon: int,
    lag: int,
    normals: Array | None = None,
) -> Array:
    """Compute the least residual bound that holds for every run of the experiment.

    Regressors and outputs are affine in the run's factors, so a parameter's worst residual is the
    1-norm of what it leaves of the output's coefficients. One L1 fit makes that least.

    Parameters
    ----------
    plant, experiment
        The true plant, and the sets of its initial state and inputs.
    order, horizon, lag : int
        The rows of a history, the steps ahead, and the latest rows that a regression reads.
    normals : (horizon, sides, n_y), optional
        Bound these combinations of the outputs, in place of the outputs.

    Returns
    -------
    (horizon, n_y), or (horizon, sides) with `normals`

    Examples
    --------
    >>> from zonoreach.data.experiment import paper_experiment
    >>> from zonoreach.data.plants import paper_plant
    >>> from zonoreach.reach import least_valid_bound
    >>> least_valid_bound(paper_plant(), paper_experiment(), order=5, horizon=3, lag=5).shape
    (3, 2)
    """
    rows = order + horizon
    count = factor_count(plant, experiment, rows)
    runs = respond_to_factors(plant, experiment, rows, np.eye(count + 1, count, k=-1))
    query = Query.measured(runs, order)
    regressors = query.regressor_center(lag)
    outputs = runs.outputs[:, order:]
    # Run 0 has no factor and each other run has one, so the differences are the coefficients.
    regressors = regressors[1:] - regressors[0]
    outputs = outputs[1:] - outputs[0]
    regressors = regressors / np.abs(regressors).max(axis=0, initial=1e-300)
    if normals is not None:
        outputs = (normals @ outputs[..., None])[..., 0]
    bound = np.empty(outputs.shape[1:])
    for step, output in np.ndindex(bound.shape):
        size = query.dimensions.regressor_size(lag, step, bool(plant.D.any()))
        target = outputs[:, step, output]
        scale = np.abs(target).max(initial=1e-300)
        solution = solve(
            np.append(np.zeros(size), np.ones(2 * count)),
            A_eq=np.column_stack([regressors[:, :size], np.eye(count), -np.eye(count)]),
            b_eq=target / scale,
            bounds=[(None, None)] * size + [(0, None)] * (2 * count),
        )
        weights = solution[:size] * scale
        bound[step, output] = np.abs(target - regressors[:, :size] @ weights).sum()
    return bound
