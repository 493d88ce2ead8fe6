"""The semi-Markov likelihood of a set of histories, under a given rule."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.graph import StateGraph
from pymc_ms.likelihood._transitions import Hazard
from pymc_ms.likelihood.semi_markov._kernel import kernel
from pymc_ms.likelihood.semi_markov._layout import Packed, Quadrature, pack, subject_order
from pymc_ms.likelihood.semi_markov._levels import LEVELS
from pymc_ms.likelihood.semi_markov._planner import make_plan
from pymc_ms.likelihood.semi_markov._rules import Ends, join, make_rule

#: Subjects in one call of the kernel. Between calls Python can see a Ctrl-C.
_BATCH = 4096


class Evaluation(NamedTuple):
    """Each subject's log-likelihood, its gradient by period and slot, and the rounds it used."""

    loglik: NDArray
    gradient: NDArray
    rounds_used: NDArray


class Likelihood:
    """Linked parameters in, each subject's log-likelihood and gradient out.

    The parameters are a matrix with a column for each slot of ``hazards`` and a row for each
    covariate period. ``periods`` gives the row that holds from each position of ``histories``.
    """

    def __init__(
        self,
        graph: StateGraph,
        hazards: Sequence[Hazard],
        histories: Histories,
        periods: NDArray,
        threads: int = 1,
    ) -> None:
        self.plan, self.gaps = make_plan(graph, hazards, histories, periods)
        self.packed = pack(self.plan)
        self.first_period = periods[histories.bounds[:-1]]
        self.everyone = np.arange(len(self.first_period))
        self._first_gap = np.searchsorted(self.gaps.subject, self.everyone)
        #: The subjects whose likelihood holds an integral.
        self.integrated = np.unique(self.gaps.subject[self.gaps.has_grid])
        #: Rounds are counted by gap and state, where there are cycles.
        self.rounds_shape = (len(self.gaps.subject), len(graph.labels) * self.gaps.cyclic.any())
        self._threads = threads

    def quadrature(self, levels: NDArray, rounds: NDArray) -> Packed:
        """The rule that integrates each gap at its index into `LEVELS`."""
        gaps, n_kinds = self.gaps, len(self.gaps.kinds)
        wanted = (levels * n_kinds + gaps.kind)[gaps.has_grid]
        keys = np.flatnonzero(np.bincount(wanted))
        rule_of_gap = np.zeros(len(levels), np.int64)
        rule_of_gap[gaps.has_grid] = 1 + np.searchsorted(keys, wanted)
        rules = [make_rule(LEVELS[0], Ends())]  # atoms read rule 0, and make no use of it
        rules += [make_rule(LEVELS[key // n_kinds], gaps.kinds[key % n_kinds]) for key in keys]
        order = np.argsort(np.maximum.reduceat(rule_of_gap, self._first_gap), kind="stable")
        return pack(Quadrature(rule_of_gap, rounds, order, *join(rules)))

    def copy(self, source: Evaluation, into: Evaluation, subjects: NDArray) -> None:
        """Copy some subjects' log-likelihoods and gradients."""
        chosen = np.isin(self.everyone, subjects)
        periods = np.repeat(chosen, np.diff(self.first_period, append=len(source.gradient)))
        into.loglik[chosen], into.gradient[periods] = (
            source.loglik[chosen],
            source.gradient[periods],
        )

    def evaluate(
        self,
        parameters: NDArray,
        quadrature: Packed,
        *,
        subjects: NDArray | None = None,
        gradient: bool = True,
        negligible: float | None = None,
    ) -> Evaluation:
        """Run the kernel, for all subjects or some; the others' results are 0.

        With ``negligible``, also count the rounds that each subject needs to lose about that much.
        """
        results = Evaluation(
            np.zeros(len(self.everyone)),
            np.zeros(parameters.shape if gradient else (0, 0)),
            np.zeros(0 if negligible is None else self.rounds_shape, np.int64),
        )
        chosen = subject_order(quadrature.integers) if subjects is None else subjects
        run, inputs = kernel(), (np.ascontiguousarray(parameters), (*self.packed, *quadrature))

        def run_batch(batch: NDArray) -> None:
            run(*inputs, batch, (*results[:2], results.rounds_used.ravel()), negligible or 0.0)

        size = max(1, min(_BATCH, -(-len(chosen) // self._threads)))
        batches = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        if self._threads == 1:
            for batch in batches:
                run_batch(batch)
        else:  # each subject writes only its own results, so the threads change no bit of them
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(run_batch, batches))
        return results
