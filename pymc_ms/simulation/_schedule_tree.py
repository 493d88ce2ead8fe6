"""A small regression tree that finds what a study's next visit depends on."""

import numpy as np
from numpy.typing import NDArray

_DEPTH, _LEAST = 10, 5
#: The χ² that a split needs. One by state can take their real visits from simulated subjects, so it
#: needs more, and a difference in the chance that follow-up ends or in the gaps' log-rank scores.
_EVIDENCE, _STATE_EVIDENCE, _STATE_EFFECTS = 12.0, 25.0, (0.05, 0.15)


class ScheduleTree:
    """Groups rows that are alike in whether follow-up ends there, and in the gap that follows.

    Parameters
    ----------
    features
        By row. The last ``n_states`` columns mark the last state seen.
    gaps
        By row: the time to the next row, or NaN where follow-up ends.
    is_visit
        By row: whether the next row is a visit. Otherwise the planned gap was longer.
    """

    def __init__(self, features: NDArray, gaps: NDArray, is_visit: NDArray, n_states: int) -> None:
        first_state = features.shape[1] - n_states
        members, depths = [np.arange(len(features))], [0]
        splits: list[tuple[int, float, int]] = []
        while len(splits) < len(members):
            rows, depth = members[len(splits)], depths[len(splits)]
            column, cut = -1, 0.0
            if depth < _DEPTH and len(rows) >= 2 * _LEAST:
                targets = np.column_stack(
                    [np.isnan(gaps[rows]), _scores(gaps[rows], is_visit[rows])]
                )
                column, cut = _best_split(features[rows], targets, first_state)
            splits.append((column, cut, len(members)))
            if column >= 0:
                is_high = features[rows, column] > cut
                members += [rows[~is_high], rows[is_high]]
                depths += [depth + 1] * 2
        self._columns, self._cuts, self._children = map(np.array, zip(*splits, strict=True))
        self._depth = max(depths)
        #: The number of nodes, and whether any splits by state.
        self.size, self.reads_state = len(splits), bool((self._columns >= first_state).any())

    def descend(self, features: NDArray) -> NDArray:
        """For each row, its nodes from the root on. The leaf is repeated to fill the row."""
        nodes = np.zeros((len(features), self._depth + 1), int)
        for depth in range(self._depth):
            node = nodes[:, depth]
            is_high = features[np.arange(len(node)), self._columns[node]] > self._cuts[node]
            child = self._children[node] + is_high
            nodes[:, depth + 1] = np.where(self._columns[node] < 0, node, child)
        return nodes


def _scores(gaps: NDArray, is_visit: NDArray) -> NDArray:
    """Log-rank scores, whose mean does not depend on how often death cuts a gap short."""
    known, scores = np.isfinite(gaps), np.full(len(gaps), np.nan)
    which = np.unique(gaps[known], return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(which)[::-1])[::-1]
    hazards = np.cumsum(np.bincount(which, is_visit[known]) / at_risk)
    # A death before any visit could have come says nothing of the gap.
    scores[known] = np.where(hazards[which] > 0, is_visit[known] - hazards[which], np.nan)
    return scores


def _best_split(features: NDArray, targets: NDArray, first_state: int) -> tuple[int, float]:
    """The column, or −1, and its cut. Of equal splits the first column's is taken."""
    known = np.isfinite(targets)
    sizes = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, targets - np.where(known, targets, 0).sum(axis=0) / sizes, 0)
    variances = (centred**2).sum(axis=0) / sizes
    best, choice = _EVIDENCE, (-1, 0.0)
    for column, values in enumerate(features.T if variances.max() > 1e-12 else ()):
        order = np.argsort(values, kind="stable")
        values = values[order]
        places = np.flatnonzero(np.diff(values) > 0)
        places = places[(places >= _LEAST - 1) & (places < len(values) - _LEAST)]
        if not len(places):
            continue
        below, sums = (np.cumsum(own[order], axis=0)[places] for own in (known, centred))
        balance = below * (sizes - below) / sizes
        differences = np.where(balance > 0, sums / np.maximum(balance, 1e-12), 0)
        terms = differences**2 * balance / np.maximum(variances, 1e-12)
        if column >= first_state:
            terms *= (terms > _STATE_EVIDENCE) & (np.abs(differences) > _STATE_EFFECTS)
        evidence = terms.sum(axis=1)
        if evidence.max() > best * (1 + 1e-6):
            best, place = evidence.max(), places[evidence.argmax()]
            choice = column, values[place : place + 2].mean()
    return choice
