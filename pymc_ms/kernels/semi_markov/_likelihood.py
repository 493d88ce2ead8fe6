"""The semi-Markov likelihood of a set of histories, under a given rule."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.kernels._base import Likelihood
from pymc_ms.kernels._packing import Packed, pack, part
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.semi_markov._kernel import call_kernel, kernel
from pymc_ms.kernels.semi_markov._kinks import cut_at_kinks
from pymc_ms.kernels.semi_markov._layout import RULE, Quadrature
from pymc_ms.kernels.semi_markov._planner import make_plan
from pymc_ms.kernels.semi_markov.quadrature._levels import LADDER, LEVELS
from pymc_ms.kernels.semi_markov.quadrature._rules import Ends, join, make_rule


class SemiMarkovLikelihood(Likelihood):
    """A forward pass over the times at which states were entered."""

    kernel, call_kernel, ladder = kernel, call_kernel, LADDER

    def __init__(
        self, process: Process, histories: Histories, periods: NDArray, threads: int | None = 1
    ) -> None:
        super().__init__(process, periods[histories.bounds[:-1]], threads)
        histories, sources, kinks = cut_at_kinks(process, histories)
        self.plan, gaps, self._grids = make_plan(process, histories, periods[sources], kinks)
        self.packed, self.gaps = pack(self.plan), gaps._replace(position=sources[gaps.position])
        self._first_gap = np.searchsorted(gaps.subject, self.everyone)
        self.integrated = np.unique(gaps.subject[self._grids.present])

    def quadrature(self, levels: NDArray, rounds: NDArray) -> Packed:
        kinds, kind, present = self._grids
        wanted = (levels * len(kinds) + kind)[present]
        keys = np.flatnonzero(np.bincount(wanted))
        rule_of_gap = np.zeros(len(levels), np.int64)
        rule_of_gap[present] = 1 + np.searchsorted(keys, wanted)
        rules = [make_rule(LEVELS[0], Ends())]  # atoms read rule 0, and make no use of it
        rules += [make_rule(LEVELS[key // len(kinds)], kinds[key % len(kinds)]) for key in keys]
        order = np.argsort(np.maximum.reduceat(rule_of_gap, self._first_gap), kind="stable")
        return pack(Quadrature(rule_of_gap, rounds, order, *join(rules)))

    def work(self, rule: Packed) -> float:
        rules = part(rule.integers, 3).view(RULE)[part(rule.integers, 0)]
        rounds = part(rule.integers, 1).reshape(len(rules), -1).sum(axis=1) * self.gaps.cyclic
        pairs = rules["n_nodes"] * (rules["n_nodes"] + rules["n_inner"] * (1 + rounds))
        return float(0.1 * len(rules) + (2 + pairs / 80) @ self._grids.present)
