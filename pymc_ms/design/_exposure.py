"""Crude counts of events and time at risk, which set starting values and default priors."""

from itertools import pairwise, product
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data._columns import earliest, latest
from pymc_ms.data._observations import Histories
from pymc_ms.graph import StateGraph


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
    #: For each edge: those moves.
    events: NDArray


def _shortest_ways(
    graph: StateGraph, histories: Histories
) -> tuple[NDArray, list[list[int]], NDArray, NDArray]:
    """Apportion the moves between rows to the gaps that count in the likelihood.

    Gives those gaps; the distinct *ways*, each a path from one row with a state to the next; and
    each gap's way, with its fraction of that way's moves. The gaps of a way divide its moves by
    their lengths, unless it ends in a dated move, which belongs to the last.
    """
    starts = np.flatnonzero(histories.starts_gap & ~histories.before_entry)
    codes, times, seen = histories.codes, histories.times, histories.observations
    stated = np.array([s.states != graph.states or bool(s.reading) for s in seen])[codes]
    stated[np.r_[histories.bounds[:-1], histories.bounds[1:] - 1]] = True
    stated[1:] |= histories.before_entry[:-1]
    begin, end = latest(stated)[starts], earliest(stated)[starts + 1]
    fractions = np.where(
        np.array([bool(s.jump_from) for s in seen])[codes[end]],
        end == starts + 1,
        (times[starts + 1] - times[starts]) / (times[end] - times[begin]),
    )
    which, keys = pd.factorize(codes[begin] * len(seen) + codes[end])
    shortest, ways = dict(nx.all_pairs_shortest_path(graph.digraph)), []
    for before, after in ((seen[key // len(seen)], seen[key % len(seen)]) for key in keys):
        for ends in [
            (before.reading or before.states, after.reading or after.states),
            (before.states, after.states),
        ]:
            if found := [
                shortest[a][b] for a, b in product(*map(sorted, ends)) if b in shortest[a]
            ]:
                break
        ways.append(min(found, key=len))
    return starts, ways, which, fractions


def events_by_gap(graph: StateGraph, histories: Histories, weights: NDArray, edge: int) -> NDArray:
    """By position: the moves along an edge, if the gap from there took a shortest way."""
    starts, ways, which, fractions = _shortest_ways(graph, histories)
    events = np.zeros(len(histories.times))
    events[starts] = (
        np.array([graph.edges[edge] in pairwise(way) for way in ways])[which] * fractions
    )
    return events * weights[histories.subject_of]


def clock_ranges(histories: Histories) -> dict[str, tuple[float, float]]:
    """The lowest and highest reading of each clock while subjects are followed."""
    times, bounds = histories.times, histories.bounds
    starts = np.flatnonzero(histories.starts_gap & ~histories.before_entry)
    longest = np.max(times[bounds[1:] - 1] - times[bounds[:-1]])
    return {"reset": (0.0, longest), "forward": (times[starts].min(), times[starts + 1].max())}


def measure_exposure(graph: StateGraph, histories: Histories, weights: NDArray) -> Exposure:
    """Summarise the gaps that the likelihood is not conditional on."""
    times = histories.times
    starts = np.flatnonzero(histories.starts_gap)
    recruited = histories.before_entry[starts]
    subject = histories.subject_of[starts]
    all_lengths = times[starts + 1] - times[starts]
    delays = np.bincount(subject, all_lengths * recruited, len(weights))
    starts, subject, lengths = starts[~recruited], subject[~recruited], all_lengths[~recruited]
    weight = weights[subject]
    followed = weights * (np.bincount(subject, minlength=len(weights)) > 0)

    _, ways, which, fractions = _shortest_ways(graph, histories)
    n_gaps, time_in_gaps = (
        np.bincount(which, weight * fractions),
        np.bincount(which, weight * lengths),
    )
    moves, at_risk = np.zeros(len(graph.edges)), np.zeros(len(graph.labels))
    for way, size, time in zip(ways, n_gaps, time_in_gaps, strict=True):
        live = [state for state in way if state not in graph.absorbing] or way
        at_risk[live] += time / len(live)
        moves[[graph.edges.index(edge) for edge in pairwise(way)]] += size

    span = float(time_in_gaps.sum() / followed.sum())
    middles, mass = times[starts] + lengths / 2, weight * lengths
    deviations = (middles - np.average(middles, weights=mass)) ** 2 + lengths**2 / 12
    return Exposure(
        span=span,
        first_time=float(np.average(times[histories.bounds[:-1]] + delays, weights=followed)),
        delay=float(np.average(delays, weights=followed)),
        time_spread=float(np.sqrt(np.average(deviations, weights=mass))),
        rates=(moves + 0.5) / (at_risk[[source for source, _ in graph.edges]] + span),
        events=moves.round(9),  # fractions of a move add up to 1 only within rounding
    )
