"""The linear programs behind membership in many dimensions, solved a block of sets at a time."""

from typing import Any

import numpy as np

from zonoreach.arrays import Array
from zonoreach.errors import SolverError

_BLOCK = 64


def solve(cost: Array, **constraints: Any) -> Array:
    """Return the minimiser of a linear program in SciPy's form, or raise `SolverError`."""
    from scipy.optimize import linprog  # half a second to import, and most queries need no LP

    # HiGHS's own tolerance of 1e-7 would take a point that far off a flat set as a member.
    for method, tolerance in (("highs-ds", 1e-10), ("highs-ds", 1e-7), ("highs-ipm", 1e-7)):
        options = {"presolve": False, "primal_feasibility_tolerance": tolerance}
        result = linprog(cost, method=method, options=options, **constraints)
        if result.status == 0:
            return np.asarray(result.x)
    raise SolverError(f"A linear program failed: {result.message}")


def gauge_lp(generators: Array, offset: Array) -> Array:
    """Return the gauge as 1 / max{m : generators @ b = m · offset, |b| <= 1}.

    Unlike the direct form, this program is always feasible.
    """
    shape, matrices, offsets = _flat_batch(generators, offset)
    size = np.abs(offsets).max(axis=-1)
    ray = offsets / np.where(size > 0, size, 1.0)[:, None]
    longest = 2 * np.abs(matrices).sum(axis=-1).max(initial=1.0)
    blocks = np.concatenate([matrices, -ray[..., None]], axis=-1)
    reach = _optimise_last(blocks, np.zeros_like(ray), "eq", -1.0, longest)
    gauges = np.divide(size, reach, out=np.full_like(size, np.inf), where=reach > 1e-12)
    return np.where(size > 0, gauges, 0.0).reshape(shape)


def distance_lp(generators: Array, offset: Array) -> Array:
    """Return the least t with |offset - generators @ b| <= t and |b| <= 1."""
    shape, matrices, offsets = _flat_batch(generators, offset)
    unit = np.maximum(np.abs(matrices).sum(axis=-1), np.abs(offsets)).max(axis=-1, initial=1e-300)
    matrices, offsets = matrices / unit[:, None, None], offsets / unit[:, None]
    both = np.concatenate([matrices, -matrices], axis=-2)
    blocks = np.concatenate([both, -np.ones((*both.shape[:-1], 1))], axis=-1)
    limits = np.concatenate([offsets, -offsets], axis=-1)
    return np.asarray(_optimise_last(blocks, limits, "ub", 1.0, np.inf) * unit).reshape(shape)


def _flat_batch(generators: Array, offset: Array) -> tuple[tuple[int, ...], Array, Array]:
    dim, count = generators.shape[-2:]
    shape = np.broadcast_shapes(generators.shape[:-2], offset.shape[:-1])
    return (
        shape,
        np.broadcast_to(generators, (*shape, dim, count)).reshape(-1, dim, count),
        np.broadcast_to(offset, (*shape, dim)).reshape(-1, dim),
    )


def _optimise_last(blocks: Array, sides: Array, kind: str, sign: float, most: float) -> Array:
    """Minimise sign · x[-1] for each block, with 0 <= x[-1] <= most and the rest in [-1, 1].

    `kind` is "eq" for block @ x = side, or "ub" for block @ x <= side.
    """
    from scipy.sparse import block_diag

    width = blocks.shape[-1]
    cost = np.append(np.zeros(width - 1), sign)
    bounds = np.array([(-1.0, 1.0)] * (width - 1) + [(0.0, most)])
    optima = np.empty(len(blocks))
    for start in range(0, len(blocks), _BLOCK):
        part = slice(start, start + _BLOCK)
        size = len(blocks[part])
        system = {f"A_{kind}": block_diag(list(blocks[part])), f"b_{kind}": sides[part].ravel()}
        solution = solve(np.tile(cost, size), bounds=np.tile(bounds, (size, 1)), **system)
        optima[part] = solution[width - 1 :: width]
    return optima
