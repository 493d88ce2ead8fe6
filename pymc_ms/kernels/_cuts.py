"""Cutting histories at times when nothing is seen, but a hazard has a kink."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, Observation
from pymc_ms.graph import States


def cuts_on_grid(histories: Histories, grid: NDArray, gaps: NDArray) -> tuple[NDArray, NDArray]:
    """The gap and the time of each point of a sorted grid that is strictly inside ``gaps``."""
    first = np.searchsorted(grid, histories.times[gaps], "right")
    counts = np.maximum(np.searchsorted(grid, histories.times[gaps + 1], "left") - first, 0)
    places = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
    return np.repeat(gaps, counts), grid[places]


def insert_cuts(
    histories: Histories, states: States, gaps: NDArray, times: NDArray
) -> tuple[Histories, NDArray]:
    """Add sorted times inside gaps. Also gives the old position at or before each new one."""
    sources = np.insert(np.arange(len(histories.times)), gaps + 1, gaps)
    if not len(gaps):
        return histories, sources
    blanks = [
        Observation(states, seen.unseen, barred=seen.barred) for seen in histories.observations
    ]
    observations = tuple(dict.fromkeys([*histories.observations, *blanks]))
    codes, blank_codes = (
        np.array([observations.index(seen) for seen in given])[histories.codes]
        for given in (histories.observations, blanks)
    )
    cut = Histories(
        observations,
        np.searchsorted(sources, histories.bounds),
        np.insert(histories.times, gaps + 1, times),
        np.insert(codes, gaps + 1, blank_codes[gaps + 1]),
        histories.rows[sources],
    )
    return cut, sources
