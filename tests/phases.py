"""Competing Erlang times as a Markov chain of phases, solved by the matrix exponential.

``laws`` maps each edge to (stages, rate). Nothing here uses the package.
"""

from itertools import pairwise, product

import numpy as np
from scipy.linalg import expm


class PhaseChain:
    def __init__(self, laws):
        states = list(dict.fromkeys(state for edge in laws for state in edge))
        exits = {s: [edge for edge in laws if edge[0] == s] for s in states}
        phases = [(s, p) for s in states for p in product(*(range(laws[e][0]) for e in exits[s]))]
        self.state = np.array([state for state, _ in phases])
        self.fresh = np.array([not any(stages) for _, stages in phases])
        #: Rates within a state, with the diagonal, and between states.
        self.within, self.between = np.zeros((2, len(phases), len(phases)))
        for i, (state, stages) in enumerate(phases):
            for k, edge in enumerate(exits[state]):
                size, rate = laws[edge]
                self.within[i, i] -= rate
                if stages[k] + 1 < size:
                    moved = (*stages[:k], stages[k] + 1, *stages[k + 1 :])
                    self.within[i, phases.index((state, moved))] += rate
                else:
                    self.between[i, self.fresh & (self.state == edge[1])] += rate

    def steps(self, rows, exact, rates):
        """A matrix for each later row. A row is (time, factor by state, is an exact entry).

        Prompted visits come at ``rates``, by state.
        """
        killed = np.diag([rates.get(state, 0.0) for state in self.state])
        generator = self.within + self.between * ~np.isin(self.state, exact) - killed
        for (before, *_), (now, factors, is_entry) in pairwise(rows):
            step = expm(generator * (now - before))
            yield (step @ self.between if is_entry else step) * np.take(factors, self.state)

    def loglik(self, rows, exact=(), sets=None):
        """``rows`` are (time, state) or (time, state, obstype). The path begins at the first."""
        (time, label, *_), *later = rows
        vector, total = 1.0 * (self.fresh & (self.state == label)), 0.0
        for now, seen, *kind in later:
            agrees = np.isin(self.state, (sets or {}).get(seen, [seen]))
            watched = kind == ["continuous"]
            unseen = ~np.isin(self.state, exact) & (not watched)
            vector = vector @ expm((self.within + self.between * unseen) * (now - time))
            if kind == ["entry"] or (seen != label and (watched or seen in exact)):
                vector = vector @ self.between
            vector, time, label = vector * agrees, now, seen
            total += np.log(vector.sum())
            vector /= vector.sum()
        return total
