"""The bins of a panel, and its likelihood as a function of the probabilities of moving in each."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, group_patterns
from pymc_ms.graph import StateGraph, States
from pymc_ms.nonparametric._expectation import expectation


class Expected(NamedTuple):
    """At some probabilities by bin and *way*: each edge, and then staying in each state."""

    loglik: float
    #: The derivatives by those probabilities. Times those, they are expected counts.
    slopes: NDArray
    #: By bin and way: the expected number at risk in the state that the way starts from.
    at_risk: NDArray


def bin_ends(graph: StateGraph, histories: Histories) -> NDArray:
    """The start of follow-up, and then the end of every bin.

    A bin holds one move. So there is another just before each exact time, and more in any gap
    that could not otherwise hold its moves.
    """
    first, n_stops = histories.segments()
    ends = np.arange((n_stops - 1).sum()) + np.repeat(
        first + 1 - np.cumsum(n_stops - 1) + n_stops - 1, n_stops - 1
    )
    times, codes, seen = histories.times, histories.codes, histories.observations
    is_jump = np.array([bool(s.jump_from) and bool(s.unseen - graph.absorbing) for s in seen])[
        codes[ends]
    ]
    edges = np.unique(
        [*times[ends - 1], *times[ends], *np.nextafter(times[ends[is_jump]], -np.inf)]
    )
    distance = dict(nx.all_pairs_shortest_path_length(graph.digraph))
    needed = np.array(
        [
            [max(distance[a].get(b, 0) for a in s.states for b in t.states) for t in seen]
            for s in seen
        ]
    )
    moves = (
        needed[codes[ends - 1], codes[ends]]
        * np.array([len(s.states) == 1 for s in seen])[codes[ends]]
    )
    low, high = np.searchsorted(edges, times[ends - 1]), np.searchsorted(edges, times[ends])
    parts = np.ones(len(edges), int)
    np.maximum.at(parts, low, 1 + moves - (high - low))
    extra = [
        np.linspace(edges[k], edges[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1)
    ]
    return np.unique(np.concatenate([edges, *extra]))


class Chain:
    """Identical stretches between known states are merged, and counted by their weights."""

    def __init__(self, graph: StateGraph, histories: Histories, edges: NDArray) -> None:
        self.graph, self.times, size = graph, edges, len(graph.labels)
        self._order = np.array(list(nx.topological_sort(graph.digraph)))
        self._place = np.argsort(self._order)
        #: The state that each way starts from, and a matrix that sums over each state's ways.
        self.sources = np.array([source for source, _ in graph.edges] + list(range(size)))
        self._same = 1.0 * (self.sources[:, None] == self.sources)
        self._masks: dict[tuple[States, bool], int] = {}
        self._trees: dict[tuple[bool, ...], int] = {}
        self._make_plan(histories)

    def _mask(self, states: States, shared: bool = False) -> int:
        return self._masks.setdefault((states, shared), len(self._masks))

    def _tree(self, unseen: States, barred: frozenset[tuple[int, int]] = frozenset()) -> int:
        allowed = tuple(b in unseen and (a, b) not in barred for a, b in self.graph.edges)
        return self._trees.setdefault(allowed, len(self._trees))

    def _make_plan(self, histories: Histories) -> None:
        graph, seen, (first, n_stops) = self.graph, histories.observations, histories.segments()
        first, n_stops = first[n_stops > 1], n_stops[n_stops > 1]
        bins = np.searchsorted(self.times, histories.times)
        bounds = np.r_[0, np.cumsum(n_stops)]
        positions = np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], n_stops)
        keys, key_codes = np.unique(
            bins[positions] * len(seen) + histories.codes[positions], return_inverse=True
        )
        patterns, self._segment = group_patterns(key_codes, bounds)
        self._subject = histories.subject_of[first]
        stops: list[tuple[int, ...]] = []
        segments, self._pattern, self._sign = [], [], []
        for index, pattern in enumerate(patterns):
            ends, codes = np.divmod(keys[pattern], len(seen))
            rows, start = [seen[code] for code in codes], self._mask(seen[codes[0]].states, True)
            first_stop = len(stops)
            for low, high, row in zip(ends.tolist(), ends[1:].tolist(), rows[1:], strict=False):
                jumps = self._mask(row.jump_from) if row.jump_from else -1
                stops.append(
                    (
                        low,
                        high - (jumps >= 0),
                        self._tree(row.unseen, row.barred),
                        jumps,
                        self._mask(row.states),
                    )
                )
            own = [(first_stop, len(rows) - 1, start, False, 1)]
            # Delayed entry divides by a probability. Turnbull's ghosts keep that an EM algorithm.
            if given := next((at for at, row in enumerate(rows) if row.conditions and at), 0):
                own += [(first_stop, given, start, False, -1), (len(stops), 1, start, True, 1)]
                stops.append(
                    (ends[0], ends[given], self._tree(graph.states), -1, self._mask(graph.states))
                )
            segments += [segment[:4] for segment in own]
            self._pattern += [index] * len(own)
            self._sign += [segment[4] for segment in own]
        masks = [
            [(s in states) / (len(states) if shared else 1) for s in self._order]
            for states, shared in self._masks
        ]
        edges = self._place[np.array(graph.edges)]
        self._plan = (
            edges,
            np.array(list(self._trees), float),
            np.array(masks),
            np.array(stops, np.int64),
            np.array(segments, np.int64),
        )

    def segment_weights(self, weights: NDArray) -> NDArray:
        """From the subjects' weights."""
        return np.bincount(self._segment, weights[self._subject])[self._pattern] * self._sign

    def by_state(self, values: NDArray) -> NDArray:
        """By bin and way: the sum over the ways from the same state."""
        return values @ self._same

    def with_stays(self, moves: NDArray) -> NDArray:
        """Probabilities by way, from those by edge."""
        ways = np.pad(moves, ((0, 0), (0, len(self.graph.labels))))
        return np.where(
            np.arange(len(self.sources)) < moves.shape[1],
            ways,
            np.maximum(1 - self.by_state(ways), 0),
        )

    def expect(self, ways: NDArray, weights: NDArray) -> Expected:
        """The E-step, for weights by segment."""
        size = len(self.graph.edges)
        moves = np.ascontiguousarray(ways[:, :size])
        stays = np.ascontiguousarray(ways[:, size + self._order])
        by_move, by_stay = np.zeros(moves.shape), np.zeros(stays.shape)
        loglik = expectation()(self._plan, weights, moves, stays, (by_move, by_stay))
        slopes = np.maximum(np.hstack([by_move, by_stay[:, self._place]]), 0.0)
        return Expected(loglik, slopes, self.by_state(ways * slopes))
