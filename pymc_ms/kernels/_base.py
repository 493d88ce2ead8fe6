"""The interface of the two kernels: from parameters to each subject's log-likelihood."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.families._registry import family_code
from pymc_ms.kernels._packing import Packed, subject_order
from pymc_ms.kernels._process import Process

#: Subjects in one call of a kernel. Between calls Python can see a Ctrl-C. Batches do not depend
#: on the number of threads, and each writes only its own results, so threads change no bit.
BATCH = 1024


class Evaluation(NamedTuple):
    """Each subject's log-likelihood, its gradient by period and slot, and the rounds it used."""

    loglik: NDArray
    gradient: NDArray
    rounds_used: NDArray


class Gaps(NamedTuple):
    """The stretches of follow-up that each take a level of a rule."""

    subject: NDArray
    #: Whether unseen moves are summed in rounds.
    cyclic: NDArray
    #: In the histories.
    position: NDArray


class Ladder(NamedTuple):
    """A kernel's levels of fineness, numbered from the cheapest."""

    size: int
    #: Sequences on which a value is refined until it settles.
    references: Sequence[int]
    coarse_references: Sequence[int]
    #: The levels whose rounds die out whenever the true ones do.
    steady: Sequence[int] = ()


class Likelihood:
    """Linked parameters in, each subject's log-likelihood and gradient out.

    A subclass is made from a `Process`, `Histories`, the row of the parameters that holds from
    each position of those, and a number of threads.
    """

    #: Gives the compiled entry point; and calls that from other compiled code.
    kernel: ClassVar[Callable[[], Any]]
    call_kernel: ClassVar[Any]
    ladder: ClassVar[Ladder]
    packed: Packed
    gaps: Gaps
    #: The subjects whose likelihood depends on the rule.
    integrated: NDArray

    def __init__(self, process: Process, first_period: NDArray, threads: int) -> None:
        self.process, self.first_period, self._threads = process, first_period, threads
        self.everyone = np.arange(len(first_period))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for hazard in self.process.hazards:  # another process has yet to compile custom families
            family_code(hazard.family)

    @property
    def rounds_shape(self) -> tuple[int, int]:
        """Rounds are counted by gap and state, where there are cycles."""
        return len(self.gaps.subject), len(self.process.graph.labels) * bool(self.gaps.cyclic.any())

    def quadrature(self, levels: NDArray, rounds: NDArray) -> Packed:
        """The rule that integrates each of `gaps` at its level."""
        raise NotImplementedError

    def copy(self, source: Evaluation, into: Evaluation, subjects: NDArray) -> None:
        """Copy some subjects' log-likelihoods and gradients."""
        chosen = np.isin(self.everyone, subjects)
        into.loglik[chosen] = source.loglik[chosen]
        periods = np.repeat(chosen, np.diff(self.first_period, append=len(source.gradient)))
        into.gradient[periods] = source.gradient[periods]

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
        inputs = np.ascontiguousarray(parameters), (*self.packed, *quadrature)
        run, outputs = type(self).kernel(), (*results[:2], results.rounds_used.ravel())

        def run_batch(first: int) -> None:
            run(*inputs, chosen[first : first + BATCH], outputs, negligible or 0.0)

        batches = range(0, len(chosen), BATCH)
        if self._threads == 1 or len(batches) < 2:
            for first in batches:
                run_batch(first)
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(run_batch, batches))
        return results
