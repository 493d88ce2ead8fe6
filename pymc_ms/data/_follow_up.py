"""How long subjects were followed, and would have been if they had not been absorbed."""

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
        share = np.minimum(np.bincount(which, weights * ended) / np.maximum(at_risk, 1e-300), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(times, np.cumprod(1 - share), np.cumsum(share / (1 - share) / at_risk))

    def at(self, times: NDArray) -> NDArray:
        """The survival just after some times."""
        return np.r_[1.0, self.survival][np.searchsorted(self.times, times, "right")]


class FollowUp:
    """Each subject's follow-up, from its first row."""

    def __init__(self, graph: StateGraph, histories: Histories, weights: NDArray) -> None:
        self._weights, observations = weights, histories.observations
        first, self.last = histories.bounds[:-1], histories.bounds[1:] - 1
        unseen = histories.before_entry
        unseen[first[first < self.last]] |= (
            np.diff(histories.rows, append=-1)[first[first < self.last]] == 0
        )
        #: The position and the time of the first row, which may follow an origin.
        self.first = first + np.add.reduceat(unseen.astype(int), first)
        self.begins = histories.times[self.first]
        self.lengths = histories.times[self.last] - self.begins
        final = np.array(
            [(seen.reading or seen.states) <= graph.absorbing for seen in observations]
        )
        self.absorbed = final[histories.codes[self.last]]

    def censoring(self) -> KaplanMeier:
        """The reverse Kaplan–Meier curve: the chance of still being followed, if not absorbed."""
        return KaplanMeier.of(self.lengths, ~self.absorbed, self._weights)

    def donors(self, rng: np.random.Generator) -> NDArray:
        """For each absorbed subject, one who was followed longer and not absorbed; or −1.

        They are drawn so that the donor's follow-up has the distribution of `censoring`, given
        that it is the longer.
        """
        curve, censored = self.censoring(), np.flatnonzero(~self.absorbed & (self._weights > 0))
        if not len(censored):
            return np.full(len(self.lengths), -1)
        censored = censored[np.argsort(self.lengths[censored], kind="stable")]
        sorted_lengths = self.lengths[censored]
        level = np.maximum(
            curve.at(self.lengths) * rng.random(len(self.lengths)), curve.survival[-1]
        )
        length = curve.times[np.searchsorted(-curve.survival, -level)]
        low, high = (np.searchsorted(sorted_lengths, length, side) for side in ("left", "right"))
        chosen = np.minimum(
            low + (rng.random(len(low)) * (high - low)).astype(int), len(censored) - 1
        )
        return np.where(
            self.absorbed & (sorted_lengths[chosen] > self.lengths), censored[chosen], -1
        )
