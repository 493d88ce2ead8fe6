"""Tables that summarise a panel, to be set beside the same tables of simulated data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._observations import Histories
from pymc_ms.errors import ModelError
from pymc_ms.graph import StateGraph


class Data(NamedTuple):
    """A panel, as read against a graph."""

    graph: StateGraph
    histories: Histories
    weights: NDArray

    def follow_up(self) -> FollowUp:
        return FollowUp(*self)

    def recorded(self) -> NDArray:
        """By position, the state that was recorded; −1 for a set."""
        shown = [seen.reading or seen.states for seen in self.histories.observations]
        return np.array([min(states) if len(states) == 1 else -1 for states in shown])[
            self.histories.codes
        ]


def exact_final_states(data: Data) -> list[int]:
    """The absorbing states that are seen, and always at their exact times."""
    follow_up, histories = data.follow_up(), data.histories
    last = follow_up.last[follow_up.absorbed & (follow_up.lengths > 0)]
    is_exact = np.array([bool(seen.jump_from) for seen in histories.observations])[
        histories.codes[last]
    ]
    states = data.recorded()[last]
    return sorted(set(states[is_exact].tolist()) - set(states[~is_exact].tolist()) - {-1})


def _intervals(values: NDArray, size: int) -> NDArray:
    """Edges that split some positive values into about equal groups."""
    return np.unique([0.0, *np.quantile(values, np.arange(1, size + 1) / size)])


def _interval_labels(edges: NDArray) -> list[str]:
    ends = [f"{edge:.4g}]" for edge in edges[1:-1]] + ["∞)"]
    return [f"({low:.4g}, {high}" for low, high in zip(edges, ends, strict=False)]


class FinalEvents:
    """Foucher's table: exactly seen final events, by kind and time since the first row."""

    def __init__(self, data: Data, intervals: int) -> None:
        self.states, follow_up = exact_final_states(data), data.follow_up()
        if not self.states:
            raise ModelError(
                "No absorbing state is seen at its exact times, so there is no table of final "
                "events. Use fit.predictive_check(table='visits')."
            )
        ended = np.isin(data.recorded()[follow_up.last], self.states) & (follow_up.lengths > 0)
        self.edges = _intervals(follow_up.lengths[ended], intervals)
        labels = [data.graph.labels[state] for state in self.states]
        self.index = pd.MultiIndex.from_product(
            [_interval_labels(self.edges), labels], names=["interval", "state"]
        )

    def count(self, data: Data) -> NDArray:
        follow_up = data.follow_up()
        cell = np.searchsorted(self.edges[1:-1], follow_up.lengths)
        last, weights = data.recorded()[follow_up.last], data.weights * (follow_up.lengths > 0)
        counts = [
            np.bincount(cell, weights * (last == state), len(self.edges) - 1)
            for state in self.states
        ]
        return np.transpose(counts).ravel()


class VisitPairs:
    """Consecutive rows: by time since the first row, the gap's length, and their two states.

    Simulated counts are scaled to the real number of gaps of each kind from each state. The table
    then tests where those gaps lead, and not how the visits of the dead were filled in.
    """

    def __init__(self, data: Data, intervals: int) -> None:
        _, lags, lengths = self._gaps(data)
        self._edges = (_intervals(lags, intervals), _intervals(lengths, 2))
        labels = data.graph.labels
        levels = [*map(_interval_labels, self._edges), labels, labels]
        self.index = pd.MultiIndex.from_product(
            levels, names=["time", "gap", "from_state", "to_state"]
        )
        self._shape = tuple(map(len, levels))
        self._totals = self._tally(data).sum(axis=-1, keepdims=True)

    @staticmethod
    def _gaps(data: Data) -> tuple[NDArray, NDArray, NDArray]:
        histories, follow_up = data.histories, data.follow_up()
        begun = np.arange(len(histories.times)) >= follow_up.first[histories.subject_of]
        starts = np.flatnonzero(histories.starts_gap & begun)
        ends = histories.times[starts + 1]
        return (
            starts,
            ends - follow_up.begins[histories.subject_of[starts]],
            ends - histories.times[starts],
        )

    def count(self, data: Data) -> NDArray:
        """NaN where the data have no gap of a kind that the real ones have."""
        counts = self._tally(data)
        with np.errstate(invalid="ignore", divide="ignore"):
            scales = np.where(self._totals > 0, self._totals / counts.sum(-1, keepdims=True), 0.0)
            return (counts * scales).ravel()

    def _tally(self, data: Data) -> NDArray:
        (starts, *times), states = self._gaps(data), data.recorded()
        places = [
            np.searchsorted(edges[1:-1], own) for edges, own in zip(self._edges, times, strict=True)
        ]
        cells = np.ravel_multi_index(
            [*places, states[starts], states[starts + 1]], self._shape, "clip"
        )
        known = (states[starts] >= 0) & (states[starts + 1] >= 0)
        weights = data.weights[data.histories.subject_of[starts]] * known
        return np.bincount(cells, weights, len(self.index)).reshape(self._shape)


class Prevalence:
    """The share last seen in each state, among those who are absorbed or still followed."""

    def __init__(self, data: Data, lags: NDArray) -> None:
        self._lags = lags
        self.index = pd.MultiIndex.from_product([lags, data.graph.labels], names=["time", "state"])

    def count(self, data: Data) -> NDArray:
        histories, follow_up, recorded = data.histories, data.follow_up(), data.recorded()
        keys, everyone = histories.subject_of + 1j * histories.times, np.arange(len(data.weights))
        censoring, rows = follow_up.censoring(), []
        followed = np.maximum(censoring.at(np.nextafter(follow_up.lengths, -1)), 1e-300)
        for lag in self._lags:
            states = recorded[
                np.searchsorted(keys, everyone + 1j * (follow_up.begins + lag), "right") - 1
            ]
            # An absorbed subject counts by its chance of having been followed this long.
            chance = follow_up.absorbed * censoring.at(np.nextafter(lag, -1)) / followed
            weights = data.weights * np.where(follow_up.lengths >= lag, 1, chance) * (states >= 0)
            counts = np.bincount(np.maximum(states, 0), weights, len(data.graph.labels))
            rows.append(counts / (counts.sum() or np.nan))
        return np.ravel(rows)


def pearson(observed: NDArray, expected: NDArray) -> NDArray:
    """Each cell's term of Pearson's statistic."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)
