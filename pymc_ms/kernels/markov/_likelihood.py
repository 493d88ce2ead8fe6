"""The Markov likelihood of a set of histories, under a given rule."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.kernels._base import Gaps, Ladder, Likelihood
from pymc_ms.kernels._packing import Packed, pack
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.markov._kernel import call_kernel, kernel
from pymc_ms.kernels.markov._layout import FROZEN
from pymc_ms.kernels.markov._planner import make_plan

#: By level: the cells in a gap; those in a gap from time 0, where a hazard may be infinite; and
#: how near to 0 those reach. Two levels that agree also show that nothing was cut off there.
_CELLS = np.array([1, 2, 3, 4, 5, 6, 8, 11, 16, 23, *2 ** np.arange(5, 15)])
_FIRST_CELLS = 6 * _CELLS
_REACH = np.minimum(2.8 + 1.3 * np.log(_CELLS), 9.5)


class MarkovLikelihood(Likelihood):
    """A forward pass over the probabilities of the states."""

    kernel, call_kernel = kernel, call_kernel
    ladder = Ladder(len(_CELLS), [3, 6, 8, *range(10, len(_CELLS))], [0, 1, 3, 6, 8, 10, 11])

    def __init__(
        self, process: Process, histories: Histories, periods: NDArray, threads: int = 1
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
