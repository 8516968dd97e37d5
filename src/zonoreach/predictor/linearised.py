"""A log's model for the tools of linear control: its state space, and its frequency response."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from zonoreach.arrays import Array
from zonoreach.models.onestep.departures import TIME_CONSTANTS
from zonoreach.models.onestep.plausible import Plausible
from zonoreach.models.onestep.replay import Replay

if TYPE_CHECKING:
    from scipy.signal import StateSpace

Complex = NDArray[np.complex128]
_NUDGE = 0.01  # standard deviations. A network's float32 would not show a much smaller one
_SLOWEST = 0.999  # the largest pole that is balanced as it is. Nearer to 1 it drowns the others
_NO_STATE = 1e-7  # of the largest Hankel singular value: the rounding of the Gramians' roots


def slopes_at(function: Callable[[Array], Array], rows: Array, n_y: int) -> Array:
    """Return a function's Jacobian by central differences, (regressor size, values).

    It is taken at the regressor of the standardised `rows`, with their last inputs held.
    """
    regressor = np.append(rows, rows[-1, n_y:])
    nudges = _NUDGE * np.eye(len(regressor))
    return (function(regressor + nudges) - function(regressor - nudges)) / (2 * _NUDGE)


def state_space(
    replay: Replay, history: Array, period: float, states: int | None = None
) -> StateSpace:
    """Linearise the kept model about `history`, (order, channels), with its last inputs held.

    Unless it is reduced, the state is those rows, oldest first, each with its outputs first.
    """
    from scipy.signal import StateSpace  # slow to import

    units, n_y = replay.units, replay.units.n_y
    order, channels = history.shape
    size = order * channels
    slopes = slopes_at(replay.dynamics, (history - units.mean) / units.spread, n_y).T

    # The next outputs are the newest ones plus the model's change. The state shifts by a row.
    newest = size - channels
    c = slopes[:, :size] + np.eye(n_y, size, newest)
    d = slopes[:, size:]
    a = np.eye(size, k=channels)
    a[newest : newest + n_y] = c
    b = np.zeros((size, channels - n_y))
    b[newest:] = np.vstack([d, np.eye(channels - n_y)])

    to_state: Array
    from_state: Array
    if states is None:
        spreads = np.tile(units.spread, order)
        to_state, from_state = np.diag(spreads), np.diag(1 / spreads)
    else:
        to_state, from_state = _balanced(a, b, c, states)
    output_scale, input_scale = units.output_spread[:, None], units.spread[n_y:]
    return StateSpace(
        to_state @ a @ from_state,
        to_state @ b / input_scale,
        output_scale * c @ from_state,
        output_scale * d / input_scale,
        dt=period,
    )


def _balanced(a: Array, b: Array, c: Array, states: int) -> tuple[Array, Array]:
    """Return the projections of square-root balanced truncation, onto the kept states and back.

    An integrating or unstable system has no Gramians, so its poles are first scaled inwards.
    """
    from scipy.linalg import solve_discrete_lyapunov

    def gramian_root(matrix: Array, columns: Array) -> Array:
        values, axes = np.linalg.eigh(solve_discrete_lyapunov(matrix, columns @ columns.T))
        return np.asarray(axes * np.sqrt(values.clip(0)))

    a = a / max(np.abs(np.linalg.eigvals(a)).max() / _SLOWEST, 1)
    reachable = gramian_root(a, b)
    observable = gramian_root(a.T, c.T)
    left, hankel, right = np.linalg.svd(observable.T @ reachable)
    kept = min(states, np.count_nonzero(hankel > _NO_STATE * hankel[0]))
    scale = np.sqrt(hankel[:kept])
    return (observable @ left[:, :kept] / scale).T, reachable @ right[:kept].T / scale


def frequency_responses(replay: Replay, rows: Array, frequencies: Array) -> Complex:
    """Return the responses of the kept model and then of any plausible ones.

    They are (models, frequencies, n_y, n_u), about standardised `rows`, with `frequencies` in
    cycles a row. If the outputs change by A(z) y + B(z) u, they are ((1 - 1/z) I - A)⁻¹ B.
    """
    units, models, n_y = replay.units, replay.models, replay.units.n_y
    order, channels = rows.shape
    delay = np.exp(-2j * np.pi * frequencies)[:, None, None]  # 1/z

    # Each value of the regressor as a filter on the channels, (frequencies, values, channels).
    past = [delay**age * np.eye(channels) for age in range(order, 0, -1)]
    regressor = np.hstack([*past, delay**0 * np.eye(channels)[n_y:]])
    changes = (slopes_at(replay.dynamics, rows, n_y).T @ regressor)[None]
    if isinstance(models, Plausible):
        stateless = slopes_at(
            lambda values: models.departures.without_state(values, replay.dynamics(values)),
            rows,
            n_y,
        )
        means = [past[0][:, n_y:] / (time + (1 - time) * delay) for time in TIME_CONSTANTS]
        features = np.hstack([stateless.T @ regressor, *means])
        weights = models.whitener @ (models.mean + models.draws)
        changes = np.concatenate([changes, changes + weights.mT[:, None] @ features])

    on_outputs = (1 - delay) * np.eye(n_y) - changes[..., :n_y]
    responses = np.linalg.solve(on_outputs, changes[..., n_y:])
    return np.asarray(responses * units.output_spread[:, None] / units.spread[n_y:])
