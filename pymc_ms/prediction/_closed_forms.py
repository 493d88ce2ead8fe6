"""Expected times in a time-homogeneous model, where they are a matter of linear algebra.

Nothing here subtracts, so a time keeps its relative accuracy however small it is beside the others.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pymc_ms.graph import StateGraph
from pymc_ms.kernels.renewal._solver import Stay

#: Of the series for a step in which each state is left with a probability below a quarter.
_TERMS = 14


def product(a: NDArray, b: NDArray) -> NDArray:
    """a·b, where what cannot happen counts 0 even if it would last for ever."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def constant_rates(rates: NDArray, horizons: NDArray, discount: float) -> NDArray:
    """∫ exp(−discount·t)·exp(Q·t) dt up to each horizon, from the off-diagonal rates of Q.

    A short step is a series by uniformisation, which is then doubled until it is the horizon.
    """
    is_finite = (rates < 1e200).all(axis=(-2, -1), keepdims=True)
    rates, identity = np.where(is_finite, rates, 0.0), np.eye(rates.shape[-1])
    leaving = rates.sum(axis=-1, keepdims=True)
    fastest = leaving.max(axis=-2, keepdims=True) + abs(discount)
    horizons = horizons[..., None, None]
    doublings = int(np.ceil(np.log2(max(4 * np.max(fastest * horizons), len(identity)))))
    step = horizons / 2.0**doublings
    shift = fastest * step
    moves = (rates + identity * np.maximum(fastest - leaving - discount, 0.0)) * step
    term, area = identity + 0 * moves, 0 * moves
    matrix, total = term.copy(), area.copy()
    for order in range(1, _TERMS):
        term, area = term @ moves / order, (term * step + area * shift) / order
        matrix, total = matrix + term, total + area
    total *= np.exp(-shift)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            matrix /= matrix.sum(axis=-1, keepdims=True)  # rounding would double each time
            total, matrix = total + np.exp(-discount * step) * (matrix @ total), matrix @ matrix
            step = 2 * step
    return np.where(is_finite, total, np.nan)


def without_horizon(
    graph: StateGraph,
    shape: tuple[int, ...],
    fresh: Mapping[int, Stay],
    begun: Mapping[int, Stay],
    discount: float,
    counts_moves: bool = False,
) -> NDArray:
    """By first state and state, the solution of V = m + P·V in the embedded chain.

    ``fresh`` has a whole stay in each state that can be left, and ``begun`` the rest of a stay in
    a first state that was entered earlier. States are eliminated one by one, and the chance of not
    returning to one is summed from its ways out, as Grassmann, Taksar and Heyman do. With
    ``counts_moves``, the states are followed by the edges.
    """
    size = len(graph.labels)
    moves, times = (np.zeros((*shape, size, size + n)) for n in (0, len(graph.edges)))
    ends = np.ones((*shape, size))
    times[..., range(size), range(size)] = 1 / discount if discount else np.inf
    for state, stay in fresh.items():
        moves[..., state, list(graph.successors[state])] = stay.exits
        times[..., state, state] = stay.length
        times[..., state, size + np.array(graph.exits[state])] = stay.exits
        stays_for_ever = np.exp(-stay.cumulative_hazard) * (stay.cumulative_hazard < 30)
        ends[..., state] = discount * stay.length if discount else stays_for_ever
    for state in range(size):
        moves[..., state, state] = 0.0
        leaves = ends[..., state] + moves[..., state, :].sum(axis=-1)
        with np.errstate(divide="ignore"):
            visits = 1 / leaves[..., None]
        onward, own = (product(rows[..., state, :], visits) for rows in (moves, times))
        ending = np.where(leaves == 0, 1.0, product(ends[..., state], visits[..., 0]))
        inward = moves[..., state].copy()
        moves[..., state] = 0.0
        moves += inward[..., None] * onward[..., None, :]
        times += product(inward[..., None], own[..., None, :])
        ends += inward * ending[..., None]
        moves[..., state, :], times[..., state, :], ends[..., state] = onward, own, ending
    values = times.copy()
    for state, stay in begun.items():
        later = times[..., list(graph.successors[state]), :]
        values[..., state, :] = product(stay.exits[..., None], later).sum(axis=-2)
        values[..., state, state] += stay.length
        values[..., state, size + np.array(graph.exits[state])] += stay.exits
    return values if counts_moves else values[..., :size]
