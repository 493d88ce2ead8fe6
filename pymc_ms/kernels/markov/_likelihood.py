"""The Markov likelihood of a set of histories, under a given rule."""

import copy

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.families._exponential import Exponential
from pymc_ms.kernels._base import Gaps, Ladder, Likelihood
from pymc_ms.kernels._distinct import distinct
from pymc_ms.kernels._packing import Packed, pack, part
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.markov._kernel import call_kernel, kernel
from pymc_ms.kernels.markov._layout import FROZEN
from pymc_ms.kernels.markov._planner import make_plan

#: By level: the cells in a gap; those in a gap from time 0, where a hazard may be infinite; and
#: how near to 0 those reach. Two levels that agree also show that nothing was cut off there.
_CELLS = np.array([1, 2, 3, 4, 5, 6, 8, 11, 16, 23, *2 ** np.arange(5, 15)])
_FIRST_CELLS = 6 * _CELLS
_REACH = np.minimum(2.8 + 1.3 * np.log(_CELLS), 9.5)
#: One call of the kernel takes all merged segments, on one thread.
_MOST_MERGED = 100_000
#: The rule of a merged likelihood.
MERGED_RULE = pack([np.zeros(1, np.int64)] * 3 + [_REACH[:1]])


class MarkovLikelihood(Likelihood):
    """A forward pass over the probabilities of the states."""

    kernel, call_kernel = kernel, call_kernel
    ladder = Ladder(len(_CELLS), [3, 6, 8, *range(10, len(_CELLS))], [0, 1, 3, 6, 8, 10, 11])

    def __init__(
        self, process: Process, histories: Histories, periods: NDArray, threads: int | None = 1
    ) -> None:
        super().__init__(process, periods[histories.bounds[:-1]], threads)
        self.plan = make_plan(process, histories, periods)
        self.packed, self._is_frozen = pack(self.plan), self.plan.sizes[0] == FROZEN
        self.gaps = Gaps(self.everyone, np.zeros(len(self.everyone), bool), histories.bounds[:-1])
        _, n_stops, _, subject, _ = self.plan.segments.T
        self._longest = np.zeros(len(self.everyone), np.int64)
        np.maximum.at(self._longest, subject, n_stops)
        self.integrated = self.everyone[(self._longest > 1) & ~self._is_frozen]

    def quadrature(self, levels: NDArray, rounds: NDArray) -> Packed:
        order = np.lexsort((self._longest, levels))  # segments that share lanes should be alike
        cells = (column[levels] * (not self._is_frozen) for column in (_CELLS, _FIRST_CELLS))
        return pack([*cells, order, _REACH[levels]])

    def work(self, rule: Packed) -> float:
        _, n_stops, _, subject, _ = self.plan.segments.T
        return float(0.4 * (n_stops - 1) @ (1 + 2 * part(rule.integers, 0)[subject]))

    def merged(self, rows: NDArray, weights: NDArray) -> "MarkovLikelihood | None":
        """The weighted total as one subject, in which equal gaps are computed once.

        ``rows`` gives each period's row of the parameters that it then takes. None is returned
        where that would save little, or where hazards vary within gaps.
        """
        plan, process = self.plan, self.process
        first, n_stops, kind, subject, _ = plan.segments.T
        rows, end = rows[plan.periods], first + n_stops - 1
        lengths = plan.times[end] - plan.times[first]
        is_timeless = all(h.family.is_a(Exponential) and not h.running for h in process.hazards)
        has_readings = plan.kinds.reshape(-1, 3)[plan.kind_at[end], 1] > 0
        keys = [
            np.where(n_stops == 2, -1, np.arange(len(first))),
            *(kind, plan.kind_at[end], rows[first], rows[end] * has_readings),
            *(np.round(np.log(lengths + 1e-300), 12), plan.frozen[first] * (not is_timeless)),
        ]
        examples, which = distinct(keys)
        if not self._is_frozen or not 0 < len(examples) <= min(0.8 * len(first), _MOST_MERGED):
            return None
        counts = np.bincount(which, weights[subject])
        order = np.lexsort((lengths[examples], n_stops[examples]))  # lanes should be alike
        order = order[counts[order] > 0]
        other, segments = copy.copy(self), plan.segments[examples[order]] * [1, 1, 1, 0, 1]
        other.plan = plan._replace(
            segments=segments,
            first_segment=np.array([0, len(order)]),
            first_period=np.array([0, rows.max() + 1]),
            periods=rows,
            counts=counts[order],
        )
        other.packed, other.everyone = pack(other.plan), np.zeros(1, np.int64)
        return other
