"""The cells in which observed and expected counts are compared."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing
from pymc_ms.checks._one_step import Counts, OneStep
from pymc_ms.checks._record import Record
from pymc_ms.checks._smoothed import Smoothed
from pymc_ms.data._follow_up import rounded
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError

UNKNOWN = "unknown"


class Tally(NamedTuple):
    """Counts by step and state at any coefficients, and where they belong."""

    counts: Callable[[NDArray], Counts]
    #: By step.
    subject: NDArray
    #: By step and state; −1 for none.
    cell: NDArray
    #: What is compared, in words.
    description: str


def _intervals(values: NDArray, size: int) -> NDArray:
    """Edges that split some positive values into about equal groups. The last is their greatest."""
    if not len(values):
        return np.array([0.0, 1.0])
    return np.unique([0.0, *np.quantile(values, np.arange(1, size + 1) / size)])


def _interval_labels(edges: NDArray) -> list[str]:
    """With as many digits as tell the edges apart."""
    for digits in range(4, 18):
        texts = [f"{edge:.{digits}g}" for edge in edges[:-1]]
        if len(set(texts)) == len(texts):
            break
    ends = [f"{text}]" for text in texts[1:]] + ["∞)"]
    return [f"({low}, {high}" for low, high in zip(texts, ends, strict=True)]


def _total(index: pd.Index, record: Record, gaps: NDArray, cell: NDArray) -> NDArray:
    """Count the rows after these gaps that show one state, in cells by gap and state."""
    shown = record.shown[gaps + 1]
    counted = shown & (shown.sum(axis=1, keepdims=True) == 1) & (cell >= 0)
    weights = counted * record.weights[record.subject[gaps], None]
    return np.bincount(cell[counted], weights[counted], len(index))


class FinalEvents:
    """Foucher's table: exactly seen final events, by kind and time since the first row."""

    def __init__(self, record: Record, intervals: int) -> None:
        self._record, self._states, moved = record, record.final, record.moved
        if not self._states:
            raise ModelError(
                "No absorbing state is seen at its exact times, so there is no table of final "
                "events. Use fit.predictive_check(table='visits')."
            )
        ends = moved[record.shown[moved + 1][:, self._states].any(axis=1)] + 1
        self._edges = _intervals(record.lags[ends], intervals)
        self._edges = np.unique([0.0, *rounded(self._edges[1:-1], record.span), np.inf])
        self._labels = [record.graph.labels[state] for state in self._states]
        self.index = pd.MultiIndex.from_product(
            [_interval_labels(self._edges), self._labels], names=["interval", "state"]
        )

    def tally(self, study: Study, anchor: NDArray) -> Tally:
        """The real data's events, and their integrated hazards."""
        counts = OneStep(study, self._record, anchor, lags=self._edges[1:-1], visits=False)
        return Tally(
            counts,
            self._record.subject[counts.steps.gap],
            self._cells(counts.steps.end),
            f"the entries into {listing(self._labels)}, by time since the first row, with those "
            "that the model expects of the subjects at risk, given each one's rows so far",
        )

    def count(self, record: Record) -> NDArray:
        """The observed counts of any panel."""
        moved = record.moved
        return _total(self.index, record, moved, self._cells(record.lags[moved + 1]))

    def _cells(self, lags: NDArray) -> NDArray:
        cells = np.full((len(lags), len(self._record.graph.labels)), -1)
        interval = np.searchsorted(self._edges[1:-1], lags)[:, None]
        cells[:, self._states] = interval * len(self._states) + np.arange(len(self._states))
        return cells


class VisitPairs:
    """Each row's state: by time since the first row, the last state seen, and the gap since it."""

    def __init__(self, record: Record, intervals: int) -> None:
        self._record, labels = record, record.graph.labels
        gaps = record.gaps if record.has_bounds else np.r_[record.visited, record.moved]
        self._lags = rounded(_intervals(record.lags[gaps + 1], intervals), record.span)
        waits = record.lags[gaps + 1] - record.seen_at[gaps]
        waits = _intervals(rounded(waits, record.span), 1 if record.has_bounds else 2)
        self._edges = [
            np.unique([0.0, *rounded(own[1:-1], record.span), np.inf])
            for own in (self._lags, waits)
        ]
        levels: list[Sequence[Hashable]] = [
            *map(_interval_labels, self._edges),
            [*labels, UNKNOWN],
            labels,
        ]
        self.index = pd.MultiIndex.from_product(
            levels, names=["time", "gap", "from_state", "to_state"]
        )
        self._shape = tuple(map(len, levels))

    def tally(self, study: Study, anchor: NDArray) -> Tally:
        """The real data's rows, and their one-step-ahead expectations."""
        record, (lags, waits) = self._record, self._edges
        if record.has_bounds:
            return self._smoothed(study, anchor)
        counts = OneStep(study, record, anchor, lags=lags[1:-1], waits=waits[1:-1])
        gap, start, end, _ = counts.steps
        return Tally(
            counts,
            record.subject[gap],
            self._cells(record, gap, (start + end) / 2),
            "the state at each visit, and each exactly timed move, with what the model expects "
            "given the subject's rows so far; by time since the first row, the last state seen "
            "and the gap since then",
        )

    def count(self, record: Record) -> NDArray:
        """The observed counts of any panel."""
        gaps = np.r_[record.visited, record.moved]
        return _total(self.index, record, gaps, self._cells(record, gaps, record.lags[gaps + 1]))

    def _smoothed(self, study: Study, anchor: NDArray) -> Tally:
        record, lags = self._record, np.r_[self._edges[0][1:-1], self._lags[-1]]
        smoothed = Smoothed(study, record, anchor, record.begins[:, None] + lags)
        subject = np.repeat(np.arange(len(record.first)), len(lags))
        return Tally(
            lambda point: Counts(*(own.reshape(len(subject), -1) for own in smoothed(point))),
            subject,
            self._cells(record, record.first[subject], np.tile(lags, len(record.first))),
            "the states at the end of each interval, as estimated from each subject's own bounds, "
            "with what the model expects from the first rows",
        )

    def _cells(self, record: Record, gaps: NDArray, lags: NDArray) -> NDArray:
        waits = rounded(lags - record.seen_at[gaps], self._record.span)
        places = [
            np.searchsorted(edges[1:-1], own)
            for edges, own in zip(self._edges, (lags, waits), strict=True)
        ]
        first = np.ravel_multi_index([*places, record.last_seen[gaps], 0 * gaps], self._shape)
        return first[:, None] + np.arange(self._shape[-1])


def pearson(observed: NDArray, expected: NDArray) -> NDArray:
    """Each cell's term of Pearson's statistic."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(observed == expected, 0.0, (observed - expected) ** 2 / expected)
