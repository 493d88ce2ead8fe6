"""Choosing the Markov kernel where the hazards allow it, and the semi-Markov one otherwise."""

from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.kernels._base import Likelihood
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.markov._likelihood import MarkovLikelihood
from pymc_ms.kernels.semi_markov._likelihood import SemiMarkovLikelihood


def is_markov(process: Process) -> bool:
    """Whether no hazard depends on when its state was entered."""
    return all(hazard.is_memoryless for hazard in process.hazards)


def make_likelihood(
    process: Process, histories: Histories, periods: NDArray, threads: int | None = 1
) -> Likelihood:
    """Plan the histories for the kernel that suits the process."""
    kind = MarkovLikelihood if is_markov(process) else SemiMarkovLikelihood
    return kind(process, histories, periods, threads)
