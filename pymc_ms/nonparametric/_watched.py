"""The Aalen–Johansen estimate, where every move is seen. The graph may have cycles."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from pymc_ms.data._observations import Histories
from pymc_ms.graph import StateGraph
from pymc_ms.nonparametric._chain import Expected


def _gaps(histories: Histories) -> NDArray:
    return np.flatnonzero(histories.starts_gap & ~histories.before_entry)


def is_watched(graph: StateGraph, histories: Histories) -> bool:
    """Whether every state is known, and no gap can hide a move."""
    gaps, seen = _gaps(histories), histories.observations
    pairs = np.unique(histories.codes[np.c_[gaps, gaps + 1]], axis=0)
    return all(
        len(seen[a].states) == len(seen[b].states) == 1
        and not graph.entered_from(seen[a].states, seen[b].unseen)
        for a, b in pairs
    )


class Watched:
    """It stands in for a `Chain`, whose maximum is here a ratio of counts."""

    def __init__(self, graph: StateGraph, histories: Histories) -> None:
        gaps, ways = _gaps(histories), [*graph.edges, *((s, s) for s in sorted(graph.states))]
        self.graph, self.times = graph, np.unique(histories.times[np.r_[gaps, gaps + 1]])
        states = np.array([min(seen.states) for seen in histories.observations])[histories.codes]
        self._subjects, self._states = histories.subject_of[gaps], states[gaps]
        self._bins = np.searchsorted(self.times, histories.times[[gaps, gaps + 1]])
        numbers = np.zeros((len(graph.labels),) * 2, int)
        numbers[*np.transpose(ways)] = range(len(ways))
        self._ways, self._sources = numbers[states[gaps], states[gaps + 1]], [a for a, _ in ways]

    def segment_weights(self, weights: NDArray) -> NDArray:
        """By gap, from the subjects' weights."""
        return weights[self._subjects]

    def maximum(self, weights: NDArray) -> tuple[NDArray, Expected]:
        """The probabilities by bin and way, and the counts behind them."""
        size, changes = len(self.graph.edges), np.zeros((len(self.times), len(self.graph.labels)))
        for bins, sign in zip(self._bins, (1, -1), strict=True):
            np.add.at(changes, (bins, self._states), sign * weights)
        at_risk = np.maximum(changes.cumsum(axis=0)[:-1, self._sources], 0.0)
        counts = np.zeros(at_risk.shape)
        np.add.at(counts, (self._bins[1] - 1, self._ways), weights)
        left = counts[:, :size] @ np.eye(len(self.graph.labels))[self._sources[:size]]
        counts[:, size:] = np.maximum(at_risk[:, size:] - left, 0.0)
        ways = counts / np.maximum(at_risk, 1e-300)
        return ways, Expected(float(xlogy(counts, ways).sum()), at_risk, at_risk)
