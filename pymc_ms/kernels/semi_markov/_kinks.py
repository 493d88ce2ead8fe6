"""Cutting gaps wherever a kink in a hazard leaves one in an integrand.

A kink on a forward clock is at one time. One on a reset clock, at duration c, shows c after and
c before every time at which a density jumps. After a second such sojourn it shows again, one
derivative smoother; later echoes are left to the choice of rule.
"""

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, group_patterns, usable_states
from pymc_ms.errors import ModelError
from pymc_ms.kernels._cuts import cuts_on_grid, insert_cuts
from pymc_ms.kernels._process import Process

#: The work grows with the square of the cuts in one history.
MOST_CUTS = 600


def cut_at_kinks(
    process: Process, histories: Histories
) -> tuple[Histories, NDArray, list[list[float]]]:
    """The cut histories, their old positions, and the durations at which each state has a kink."""
    graph, times, bounds = process.graph, histories.times, histories.bounds
    longest = np.max(times[bounds[1:] - 1] - times[bounds[:-1]])
    kinks = [
        sorted({c for e in exits for c in process.hazards[e].kinks("reset") if 0 < c < longest})
        for exits in graph.exits
    ]
    fixed = np.unique([c for hazard in process.hazards for c in hazard.kinks("forward", True)])
    if not (len(fixed) or any(kinks)):
        return histories, np.arange(len(times)), kinks
    patterns, which = group_patterns(histories.codes, bounds)
    entered = [usable_states(graph, [histories.observations[c] for c in p])[1] for p in patterns]
    if not any(kinks):
        moves = np.concatenate([list(map(bool, entered[pattern])) for pattern in which])
        cuts = cuts_on_grid(histories, fixed, np.flatnonzero(moves))
        return *insert_cuts(histories, graph.states, *cuts), kinks

    lags = np.unique([0.0, *(c for own in kinks for c in own)])
    shortest, cyclic = lags[1], not nx.is_directed_acyclic_graph(graph.digraph)
    if cyclic or sum(map(bool, kinks)) > 1:
        lags = np.unique(np.add.outer(lags, lags))
    gaps: list[int] = []
    cut_times: list[float] = []
    for first, end, pattern in zip(bounds, bounds[1:], which, strict=False):
        jumps = np.r_[times[first:end], fixed[(fixed > times[first]) & (fixed < times[end - 1])]]
        echoes = np.unique(np.add.outer(jumps, np.r_[lags, -lags]))
        before = len(gaps)
        for gap in first + np.flatnonzero(list(map(bool, entered[pattern]))):
            inside = _inside(echoes, times[gap], times[gap + 1], shortest if cyclic else np.inf)
            gaps += [gap] * len(inside)
            cut_times += inside
        if len(gaps) - before > MOST_CUTS:
            raise ModelError(
                "The cuts of piecewise hazards on reset clocks split a history in over "
                f"{MOST_CUTS} places, which is the limit. Use fewer cuts, at multiples of one "
                "step, or a PSpline."
            )
    return *insert_cuts(histories, graph.states, np.array(gaps, int), np.array(cut_times)), kinks


def _inside(times: NDArray, start: float, end: float, widest: float) -> list[float]:
    """The distinct times in a gap, and more until no part of it is longer than ``widest``.

    In a cycle each round is interpolated by itself, and would echo the gap's own start.
    """
    close = 1e-9 * (end - start) + 1e-14 * abs(end)
    times = times[(times > start + close) & (times < end - close)]
    edges = np.r_[start, times[np.diff(times, prepend=start) > close], end]
    parts = np.clip(np.ceil(np.diff(edges) / widest - 1e-6), 1, MOST_CUTS + 2).astype(int)
    pieces = zip(edges, edges[1:], parts, strict=False)
    return [time for a, b, n in pieces for time in np.linspace(a, b, n, endpoint=False)][1:]
