"""A panel's gaps between rows, each described by what was known at its start."""

import copy

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._event_histories import read_event_histories
from pymc_ms.data._event_rows import BY_LATER, HAPPENED, LATER, NOT_YET, NOW, UNKNOWN, EventRows
from pymc_ms.data._follow_up import FollowUp, exact_final_states, rounded
from pymc_ms.data._histories import read_histories
from pymc_ms.data._observations import Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.design._study import Study


class Record:
    """The exactly timed moves and the visits of a panel. No coefficient is involved.

    Follow-up begins at each subject's first row. With ``from_origin`` it begins at the origin
    where the first row is itself an outcome.
    """

    def __init__(
        self, study: Study, panel: PanelData | None = None, from_origin: bool = False
    ) -> None:
        self.graph = graph = study.graph
        histories = study.histories
        if panel is None:
            panel = study.panel
        else:
            histories = read_histories(panel, graph, study.specification.hidden)
        self.weights, self.subject = panel.weights, histories.subject_of
        self.follow_up = follow_up = FollowUp(graph, histories, self.weights)
        #: The position at which each subject's follow-up begins.
        self.first = follow_up.first
        if from_origin:
            starts = histories.bounds[:-1]
            self.first = starts + np.add.reduceat(histories.before_entry.astype(int), starts)
        positions = np.arange(len(self.subject))
        followed = positions >= self.first[self.subject]
        #: The position at which each gap of follow-up starts.
        self.gaps = np.flatnonzero(
            histories.starts_gap & followed & (self.weights[self.subject] > 0)
        )
        #: Whether some events are known only to lie between bounds.
        self.has_bounds = False
        if panel.events is not None:
            events, self.has_bounds = _without_bounds(panel.events, self.first)
            histories = read_event_histories(events, graph)
        #: The absorbing states that are seen, and always at their exact times.
        self.final = exact_final_states(graph, histories, self.gaps + 1)
        self.histories = histories = _timing(histories, self.final)

        self.begins = histories.times[self.first]
        self.span = float(follow_up.lengths.max() + (follow_up.begins - self.begins).max())
        #: By position, the time since follow-up began.
        self.lags = self.in_order(histories.times - self.begins[self.subject])
        observations, states = histories.observations, sorted(graph.states)
        shown = np.array([[s in (o.reading or o.states) for s in states] for o in observations])
        #: By position and state: whether the row stands for that state; and whether a move into
        #: the state, in the gap that ends there, would have been recorded with its time.
        self.shown = shown[histories.codes]
        entered = {target for _, target in graph.edges}
        self.timed = np.array([[s in entered - o.unseen for s in states] for o in observations])[
            histories.codes
        ]
        self.is_jump = np.array([bool(o.jump_from) for o in observations])[histories.codes]

        is_single = self.shown.sum(axis=1) == 1
        latest = np.maximum.accumulate(
            np.where(is_single | np.isin(positions, self.first), positions, 0)
        )
        #: By position: the last single state recorded, or one past the states; and when.
        self.last_seen = np.where(is_single, self.shown.argmax(axis=1), len(states))[latest]
        self.seen_at = self.lags[latest]

        ends = self.gaps + 1
        #: By state: its entries are timed in only some rows, so a visit says nothing fair of it.
        self.is_mixed = (self.shown & ~self.timed)[ends[self.is_jump[ends]]].any(axis=0)
        #: By state: a visit can find it.
        self.is_found = ~self.is_mixed & ~np.isin(states, self.final)
        is_open = np.array([bool(o.unseen) for o in observations])[histories.codes]
        tells = is_single | (self.is_found & ~self.shown).any(axis=1)
        is_visit = is_open & ~self.is_jump & tells & (self.shown & self.is_found).any(axis=1)
        #: The gaps that end at a visit which tells something of the state.
        self.visited = self.gaps[is_visit[ends] & (panel.events is None)]

    def in_order(self, times: NDArray) -> NDArray:
        """A time for each position, free of rounding noise but still rising within a subject."""
        times = rounded(times, self.span)
        while len(tied := self.gaps[times[self.gaps + 1] <= times[self.gaps]]):
            times[tied + 1] = times[tied] + 1e-13 * np.maximum(np.abs(times[tied]), self.span)
        return times

    def until(self, last: NDArray) -> "Record":
        """A copy in which each subject's follow-up ends at a position."""
        other = copy.copy(self)
        other.gaps, other.visited = (
            gaps[gaps < last[self.subject[gaps]]] for gaps in (self.gaps, self.visited)
        )
        return other

    def of_subjects(self, subjects: NDArray) -> "Record":
        """A copy in which only these subjects count."""
        is_chosen = np.isin(np.arange(len(self.first)), subjects)
        other = self.until(np.where(is_chosen, self.follow_up.last, self.first))
        other.weights = self.weights * is_chosen
        return other

    @property
    def moved(self) -> NDArray:
        """The gaps that end in an exactly timed move."""
        ends = self.gaps + 1
        return self.gaps[self.is_jump[ends] & (self.shown & self.timed)[ends].any(axis=1)]


def _timing(histories: Histories, final: list[int]) -> Histories:
    """The histories, in which these absorbing states are never entered unseen."""
    observations = tuple(
        seen if seen.conditions else seen._replace(unseen=seen.unseen.difference(final))
        for seen in histories.observations
    )
    return histories._replace(observations=observations)


def _without_bounds(rows: EventRows, first: NDArray) -> tuple[EventRows, bool]:
    """Forget, after entry, the events that are known by bounds. Also says whether there are any.

    A lower bound is the *last* visit without the event, so its row gives the future away.
    """
    statuses = rows.statuses.copy()
    statuses[statuses == LATER], statuses[statuses == BY_LATER] = NOT_YET, UNKNOWN
    is_later = np.arange(len(statuses)) > first[rows.subject]
    is_new = (statuses == HAPPENED) & (np.roll(statuses, 1, axis=0) < NOW)
    is_bounded = is_new[is_later].any(axis=0)
    statuses[np.ix_(is_later, is_bounded)] = UNKNOWN
    return rows._replace(statuses=statuses), bool(is_bounded.any())
