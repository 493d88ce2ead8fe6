"""How long subjects were followed, and how their follow-up ended."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.graph import StateGraph


class KaplanMeier(NamedTuple):
    """A survival curve at the distinct times, with Greenwood's variance of its log."""

    times: NDArray
    survival: NDArray
    log_variance: NDArray

    @classmethod
    def of(cls, lengths: NDArray, ended: NDArray, weights: NDArray) -> "KaplanMeier":
        """From each subject's time, and whether that is an event."""
        times, which = np.unique(lengths, return_inverse=True)
        at_risk = np.cumsum(np.bincount(which, weights)[::-1])[::-1]
        fraction = np.minimum(np.bincount(which, weights * ended) / np.maximum(at_risk, 1e-300), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(
                times, np.cumprod(1 - fraction), np.cumsum(fraction / (1 - fraction) / at_risk)
            )


class FollowUp:
    """Each subject's follow-up, from its first row."""

    def __init__(self, graph: StateGraph, histories: Histories, weights: NDArray) -> None:
        observations = histories.observations
        first, self.last = histories.bounds[:-1], histories.bounds[1:] - 1
        unseen = histories.before_entry
        unseen[first[first < self.last]] |= (
            np.diff(histories.rows, append=-1)[first[first < self.last]] == 0
        )
        #: The position and the time of the first row, which may follow an origin.
        self.first = first + np.add.reduceat(unseen.astype(int), first)
        self.begins = histories.times[self.first]
        self.lengths = histories.times[self.last] - self.begins
        final = np.array([seen.states <= graph.absorbing for seen in observations])
        #: Whether the last row leaves no doubt that the subject is in an absorbing state.
        self.absorbed = final[histories.codes[self.last]]


def exact_final_states(graph: StateGraph, histories: Histories, positions: NDArray) -> list[int]:
    """The absorbing states that these positions show, and always at their exact times."""
    timed: set[int] = set()
    found: set[int] = set()
    for code in np.unique(histories.codes[positions]):
        seen = histories.observations[code]
        if (shown := seen.reading or seen.states) <= graph.absorbing:
            (timed if seen.jump_from else found).update(shown)
    return sorted(timed - found)


def rounded(times: NDArray, span: float) -> NDArray:
    """Times without the noise of sums and differences: to ten digits of a typical length."""
    return np.round(np.asarray(times, float), 9 - int(np.floor(np.log10(span or 1.0))))
