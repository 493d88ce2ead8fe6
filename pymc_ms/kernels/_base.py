"""The interface of the two kernels: from parameters to each subject's log-likelihood."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._parallel import cores
from pymc_ms.families._registry import family_code
from pymc_ms.kernels._packing import Packed, subject_order
from pymc_ms.kernels._process import Process

#: Subjects in one call of a kernel. Between calls Python can see a Ctrl-C. Batches do not depend
#: on the number of threads, and each writes only its own results, so threads change no bit.
BATCH = 1024
#: With cycles a subject takes fifty times as long.
_CYCLIC_BATCH = 64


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
    each position of those, and a number of threads. With None, cycles use all the cores.
    """

    #: Gives the compiled entry point; and calls that from other compiled code.
    kernel: ClassVar[Callable[[], Any]]
    call_kernel: ClassVar[Any]
    ladder: ClassVar[Ladder]
    packed: Packed
    gaps: Gaps
    #: The subjects whose likelihood depends on the rule.
    integrated: NDArray

    def __init__(self, process: Process, first_period: NDArray, threads: int | None) -> None:
        self.process, self.first_period, self._threads = process, first_period, threads
        self.everyone = np.arange(len(first_period))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for hazard in self.process.hazards:  # another process has yet to compile custom families
            family_code(hazard.family)

    @cached_property
    def _has_cycles(self) -> bool:
        return bool(self.gaps.cyclic.any())

    @property
    def rounds_shape(self) -> tuple[int, int]:
        """Rounds are counted by gap and state, where there are cycles."""
        return len(self.gaps.subject), len(self.process.graph.labels) * self._has_cycles

    def quadrature(self, levels: NDArray, rounds: NDArray) -> Packed:
        """The rule that integrates each of `gaps` at its level."""
        raise NotImplementedError

    def work(self, rule: Packed) -> float:
        """Roughly the microseconds of a gradient. No clock is read, so choices by it repeat."""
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
        emissions = self.process.emissions
        parameters, fold = emissions.extend(parameters) if emissions else (parameters, None)
        results = Evaluation(
            np.zeros(len(self.everyone)),
            np.zeros(parameters.shape if gradient else (0, 0)),
            np.zeros(0 if negligible is None else self.rounds_shape, np.int64),
        )
        chosen = subject_order(quadrature.integers) if subjects is None else subjects
        inputs = np.ascontiguousarray(parameters), (*self.packed, *quadrature)
        run, outputs = type(self).kernel(), (*results[:2], results.rounds_used.ravel())

        size, threads = _CYCLIC_BATCH if self._has_cycles else BATCH, self._threads
        if threads is None:  # searches and chains have a thread each, and fill the cores already
            is_alone = threading.current_thread() is threading.main_thread()
            threads = cores() if self._has_cycles and is_alone else 1

        def run_batch(first: int) -> None:
            run(*inputs, chosen[first : first + size], outputs, negligible or 0.0)

        batches = range(0, len(chosen), size)
        if threads == 1 or len(batches) < 2:
            for first in batches:
                run_batch(first)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run_batch, batches[::-1]))  # the dearest subjects come last
        return results._replace(gradient=fold(results.gradient)) if fold and gradient else results
