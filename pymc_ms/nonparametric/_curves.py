"""Curves from the probabilities of moving in each bin."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.graph import StateGraph
from pymc_ms.nonparametric._chain import Chain
from pymc_ms.nonparametric._maximise import Solution
from pymc_ms.nonparametric._watched import Watched

#: With fewer expected events than this, a bin's mass is what the iterations have yet to remove.
#: With fewer subjects expected to be at risk than that, it is arbitrary.
_NO_EVENTS, _NOBODY = 1e-7, 0.02


class Jumps:
    """One stratum's estimate: by bin and edge, the probability of that move."""

    def __init__(self, chain: Chain | Watched, solution: Solution) -> None:
        size, self._graph, self.times = len(chain.graph.edges), chain.graph, chain.times
        self.events = (solution.ways * solution.expected.slopes)[:, :size]
        is_real = (self.events > _NO_EVENTS) & (solution.expected.at_risk[:, :size] > _NOBODY)
        self.moves = np.where(is_real, solution.ways[:, :size], 0.0)
        #: By bin and state.
        self.at_risk = solution.expected.at_risk[:, size:]

    def _done(self, times: NDArray | float) -> NDArray:
        return np.searchsorted(self.times[1:], times, "right")

    def cumulative_hazard(self, times: NDArray) -> NDArray:
        """By time and edge."""
        return np.cumsum(np.pad(self.moves, ((1, 0), (0, 0))), axis=0)[self._done(times)]

    def transition_probability(self, start: float, times: NDArray) -> NDArray:
        """By time, the state at ``start`` and the state then."""
        moving = np.flatnonzero(self.moves.any(axis=1))
        moving = moving[(moving >= self._done(start)) & (moving < self._done(times.max()))]
        products = [np.eye(len(self._graph.labels))]
        for matrix in _matrices(self._graph, self.moves[moving]):
            products.append(products[-1] @ matrix)
        return np.array(products)[np.searchsorted(moving, self._done(times))]

    def number_at_risk(self, times: NDArray) -> NDArray:
        """By time and state, in the bin that holds the time; 0 outside the follow-up."""
        bins = np.maximum(np.searchsorted(self.times, times, "left"), times == self.times[0])
        return np.pad(self.at_risk, ((1, 1), (0, 0)))[bins]


def _matrices(graph: StateGraph, moves: NDArray) -> NDArray:
    size = len(graph.labels)
    matrices = np.zeros((len(moves), size, size))
    matrices[:, *np.transpose(graph.edges)] = moves
    matrices[:, range(size), range(size)] = np.maximum(1 - matrices.sum(axis=2), 0)
    return matrices
