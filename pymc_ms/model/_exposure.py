"""Crude summaries of the data, which set the scale of starting values and default priors."""

from collections.abc import Mapping
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories
from pymc_ms.graph import StateGraph, States


class Exposure(NamedTuple):
    """How long subjects were followed, and how often they seem to have moved."""

    #: The mean length of follow-up.
    span: float
    #: The mean time at which follow-up begins, and the mean time since the origin by then.
    first_time: float
    delay: float
    #: The standard deviation of the times at which subjects were at risk.
    time_spread: float
    #: For each edge: moves per unit of time at risk, if every gap took a shortest way.
    rates: NDArray
    #: For each edge: the gaps that begin in its first state and end in its second.
    seen: NDArray


def _ways(
    shortest: Mapping[int, Mapping[int, list[int]]], before: States, after: States
) -> list[list[int]]:
    return [shortest[a][b] for a in sorted(before) for b in sorted(after) if b in shortest[a]]


def clock_ranges(histories: Histories) -> dict[str, tuple[float, float]]:
    """The lowest and highest reading of each clock while subjects are followed."""
    times, bounds = histories.times, histories.bounds
    starts = np.flatnonzero(histories.starts_gap & ~histories.before_entry)
    longest = np.max(times[bounds[1:] - 1] - times[bounds[:-1]])
    return {"reset": (0.0, longest), "forward": (times[starts].min(), times[starts + 1].max())}


def measure_exposure(graph: StateGraph, histories: Histories, weights: NDArray) -> Exposure:
    """Summarise the gaps that the likelihood is not conditional on."""
    times, codes, observations = histories.times, histories.codes, histories.observations
    starts = np.flatnonzero(histories.starts_gap)
    recruited = histories.before_entry[starts]
    subject = histories.subject_of[starts]
    all_lengths = times[starts + 1] - times[starts]
    delays = np.bincount(subject, all_lengths * recruited, len(weights))
    starts, subject, lengths = starts[~recruited], subject[~recruited], all_lengths[~recruited]
    weight = weights[subject]
    followed = weights * (np.bincount(subject, minlength=len(weights)) > 0)

    shape = (len(observations),) * 2
    pair = np.ravel_multi_index((codes[starts], codes[starts + 1]), shape)
    n_gaps, time_in_gaps = np.bincount(pair, weight), np.bincount(pair, weight * lengths)
    moves, seen = np.zeros((2, len(graph.edges)))
    at_risk = np.zeros(len(graph.labels))
    shortest = dict(nx.all_pairs_shortest_path(graph.digraph))
    for key in np.flatnonzero(n_gaps):
        ends = [observations[code] for code in np.unravel_index(key, shape)]
        ways = _ways(shortest, *(seen.reading or seen.states for seen in ends))
        way = min(ways or _ways(shortest, *(seen.states for seen in ends)), key=len)
        live = [state for state in way if state not in graph.absorbing] or way
        at_risk[live] += time_in_gaps[key] / len(live)
        for edge in zip(way, way[1:], strict=False):
            moves[graph.edges.index(edge)] += n_gaps[key]
            seen[graph.edges.index(edge)] += n_gaps[key] * (len(way) == 2)

    span = float(time_in_gaps.sum() / followed.sum())
    middles, mass = times[starts] + lengths / 2, weight * lengths
    deviations = (middles - np.average(middles, weights=mass)) ** 2 + lengths**2 / 12
    return Exposure(
        span=span,
        first_time=float(np.average(times[histories.bounds[:-1]] + delays, weights=followed)),
        delay=float(np.average(delays, weights=followed)),
        time_spread=float(np.sqrt(np.average(deviations, weights=mass))),
        rates=(moves + 0.5) / (at_risk[[source for source, _ in graph.edges]] + span),
        seen=seen,
    )
