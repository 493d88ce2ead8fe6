"""The next planned visit, drawn from the real rows that are most like a given one.

Rows are alike if they are in one leaf of a tree on the time, the covariates, the gap before and the
last state seen. A death hides the gap that was planned, so its weight goes to the longer gaps of
the same leaf, as in a Kaplan–Meier curve.
"""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data._columns import CONTINUOUS
from pymc_ms.data._follow_up import FollowUp, rounded
from pymc_ms.design._study import Study
from pymc_ms.graph import States
from pymc_ms.kernels._process import Process
from pymc_ms.simulation._schedule_tree import ScheduleTree

#: If nobody is censored, subjects are followed for this many times the longest follow-up.
UNCENSORED = 10.0
_MOST_LEVELS = 12
#: So many subjects must leave early on showing a state, for that to count as the study's rule.
_LEAST_LEAVERS = 3


class Visits(NamedTuple):
    """The latest visit of each of some subjects."""

    subject: NDArray
    times: NDArray
    #: The gap that led to it.
    previous: NDArray
    #: The last single state seen, or −1.
    seen: NDArray

    def only(self, chosen: NDArray) -> "Visits":
        return Visits(*(column[chosen] for column in self))


def certain_ends(process: Process) -> States:
    """The absorbing states that no misreading confuses with one that can be left."""
    absorbing = process.graph.absorbing
    return absorbing.difference(*(pair for pair in process.errors if not absorbing >= set(pair)))


def closing_states(study: Study) -> States:
    """The states that end follow-up once they are recorded.

    An absorbing state that can be misread does so only if it did in the real data.
    """
    graph, histories, process = study.graph, study.histories, study.design.process
    follow_up = FollowUp(graph, histories, study.weights)
    is_early = follow_up.lengths < follow_up.lengths.max() * (1 - 1e-9)
    closing = set(certain_ends(process))
    for state in graph.absorbing & {state for pair in process.errors for state in pair}:
        shows = np.array([(o.reading or o.states) == {state} for o in histories.observations])
        shows = shows[histories.codes]
        if (shows & histories.starts_gap).any():
            closing.discard(state)
        elif (shows[follow_up.last] & is_early).sum() >= _LEAST_LEAVERS:
            closing.add(state)
    return frozenset(closing)


class Donors:
    """The real schedule of visits, as far as the rows reveal it."""

    def __init__(self, study: Study) -> None:
        self._histories = histories = study.histories
        self._weights, self._n_states = study.weights, len(study.graph.labels)
        self.follow_up = follow_up = FollowUp(study.graph, histories, study.weights)
        self._subject, first, last = histories.subject_of, follow_up.first, follow_up.last
        self._span, self.closing = follow_up.lengths.max(), closing_states(study)
        shown = [seen.reading or seen.states for seen in histories.observations]
        positions, codes = np.arange(len(histories.times)), histories.codes
        is_first, is_last = np.isin(positions, first), ~histories.starts_gap
        is_jump = np.array([bool(seen.jump_from) for seen in histories.observations])[codes]
        is_closing = np.array([states <= self.closing for states in shown])[codes] & is_last
        #: By subject: follow-up was cut short by absorption.
        self.is_closed = is_closing[last] & (follow_up.lengths > 0)
        #: By position: a move, which nobody planned; and one that ended follow-up.
        self.is_move = is_jump & (positions > first[self._subject]) & (is_closing | ~is_last)
        self.is_cut = self.is_move & is_closing
        is_visit = ~self.is_move & ~study.panel.blank[histories.rows]
        #: By position: a row of the plan.
        self.is_planned = is_first | (is_last & ~self.is_cut) | is_visit
        self.is_planned &= positions >= first[self._subject]
        stops = np.flatnonzero(self.is_planned | self.is_cut)
        #: By planned position: the next one, or the move that forestalled it; −1 at the end.
        self.following = np.full(len(positions), -1)
        self.following[stops] = np.where(is_last[stops], -1, np.roll(stops, -1))
        self._previous = np.zeros(len(positions))
        self._previous[stops] = np.diff(histories.times[stops], prepend=0) * ~is_first[stops]

        single = np.array([min(states) if len(states) == 1 else -1 for states in shown])[codes]
        #: By position: whether it shows one state.
        self.is_single = single >= 0
        tells = (self.is_single & ~is_closing) | is_first
        self._seen = single[np.maximum.accumulate(np.where(tells, positions, 0))]
        self._pool = np.flatnonzero(
            self.is_planned & ~is_closing & (self._weights[self._subject] > 0)
        )
        #: Whether rows stand for watched stretches or events, and not for visits.
        self.is_watched = study.panel.events is not None or bool(
            (study.panel.obstypes == CONTINUOUS).any()
        )
        covariates = study.design.covariates
        self._covariates, self._slopes = _as_numbers(covariates.rows, covariates.advancing)
        self._keys = self._subject + 1j * histories.times
        self._real_times = np.unique(histories.times[self.is_planned])
        #: By subject: the latest time at which anyone could have been seen.
        self.horizon = self._horizon()

    def visits(self, positions: NDArray) -> Visits:
        """Some real rows."""
        columns = self._subject, self._histories.times, self._previous, self._seen
        return Visits(*(column[positions] for column in columns))

    def source(self, subject: NDArray, times: NDArray) -> NDArray:
        """The position whose covariates hold after each time. A last row's are never read."""
        latest = np.searchsorted(self._keys, subject + 1j * times, "right") - 1
        first, last = self.follow_up.first[subject], self.follow_up.last[subject]
        return np.maximum(np.minimum(latest, last - 1), first)

    def usual(self, subject: NDArray) -> NDArray:
        """A position whose way of observing suits a visit that has no donor."""
        last = self.follow_up.last
        if self.is_watched or self.is_closed.all():
            return last[subject]
        lengths = np.where(self.is_closed, -1, self.follow_up.lengths)
        return np.full(len(subject), last[lengths.argmax()]) if lengths.max() > 0 else last[subject]

    @cached_property
    def tree(self) -> ScheduleTree:
        """What the next visit depends on."""
        following = self.following[self._pool]
        gaps = np.where(following < 0, np.nan, rounded(self._gaps(), self._span))
        features = self._features(self.visits(self._pool))
        return ScheduleTree(features, gaps, ~self.is_cut[following], self._n_states)

    def leaf(self, visits: Visits) -> NDArray:
        """Visits with the same leaf have the same chances for the next one."""
        return self.tree.descend(self._features(visits))[:, -1]

    def draw(
        self, visits: Visits, least: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """The time of each next visit, or NaN; and the real position that it copies, or −1.

        Where ``least`` is not negative, follow-up is known to have gone on for that long.
        """
        keys, donors, totals = self._table
        groups, least, gaps = self._groups(visits), least.copy(), self._gaps()
        steps, models = np.full(len(least), np.inf), np.full(len(least), -1)
        pending = np.arange(len(least))
        while len(pending):
            low = np.searchsorted(keys, groups[pending] + 1j * least[pending, None], "right")
            high = np.searchsorted(keys.real, groups[pending], "right")
            is_open = low < high
            at = np.arange(len(pending)), is_open.argmax(axis=1)
            pending, low, high = (own[is_open[at]] for own in (pending, low[at], high[at]))
            level = totals[low] + rng.random(len(low)) * (totals[high] - totals[low])
            chosen = donors[np.clip(np.searchsorted(totals, level, "right") - 1, low, high - 1)]
            following = self.following[self._pool[chosen]]
            is_hidden = (following >= 0) & self.is_cut[following]
            steps[pending[~is_hidden]] = gaps[chosen[~is_hidden]]
            models[pending[~is_hidden]] = following[~is_hidden]
            least[pending] = gaps[chosen]
            pending = pending[is_hidden]
        times = self._snapped(np.minimum(visits.times + steps, self.horizon[visits.subject]))
        return np.where(times > visits.times + 1e-9 * self._span, times, np.nan), models

    def _gaps(self) -> NDArray:
        """From each donor to its next row; 0 at the end."""
        times, following = self._histories.times, self.following[self._pool]
        return np.where(following < 0, 0.0, times[following] - times[self._pool])

    def _lags(self, visits: Visits) -> NDArray:
        return rounded(visits.times - self.follow_up.begins[visits.subject], self._span)

    def _features(self, visits: Visits) -> NDArray:
        source, lags = self.source(visits.subject, visits.times), self._lags(visits)
        since = (visits.times - self._histories.times[source])[:, None]
        values = self._covariates[source] + self._slopes * since
        # Age at entry and the time since then make the current age.
        ages = values[:, (self._slopes == 0) & (np.ptp(self._covariates, axis=0) > 1)]
        ages = rounded(ages + lags[:, None], self._span)
        states = (visits.seen[:, None] == np.arange(self._n_states)) & (not self.is_watched)
        times, previous = (rounded(own, self._span) for own in (visits.times, visits.previous))
        return np.column_stack([lags, times, values, ages, previous, states])

    def _groups(self, visits: Visits) -> NDArray:
        """By visit, ever wider groups: its leaf at the same lag, its leaf, and on to the root."""
        nodes, lags = self.tree.descend(self._features(visits))[:, ::-1], self._lags(visits)
        place = np.minimum(np.searchsorted(self._known_lags, lags), len(self._known_lags) - 1)
        same = np.where(
            self._known_lags[place] == lags, (place + 1) * self.tree.size + nodes[:, 0], -1
        )
        return np.column_stack([same, nodes])

    @cached_property
    def _known_lags(self) -> NDArray:
        return np.unique(self._lags(self.visits(self._pool)))

    @cached_property
    def _table(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each donor in each of its groups, sorted by group and gap; and their running weight."""
        groups, following = self._groups(self.visits(self._pool)), self.following[self._pool]
        is_new = np.diff(groups, axis=1, prepend=-1) != 0
        # A visit at the very time of a death counts as the later of the two.
        gaps = self._gaps() + 1e-9 * self._span * ((following >= 0) & ~self.is_cut[following])
        donors = np.nonzero(is_new)[0]
        keys = groups[is_new] + 1j * gaps[donors]
        order = np.argsort(keys, kind="stable")
        weights = self._weights[self._subject[self._pool[donors[order]]]]
        return keys[order], donors[order], np.r_[0, np.cumsum(weights)]

    def _horizon(self) -> NDArray:
        follow_up, times = self.follow_up, self._histories.times
        if (self.is_closed | (follow_up.lengths == 0)).all():
            return follow_up.begins + UNCENSORED * self._span
        has_visits = not self.is_watched and (
            self.is_planned & self._histories.starts_gap
        ).sum() > len(follow_up.first)
        # Where there are visits, the time of a death is not one that could have been planned.
        counted = np.flatnonzero(self.is_planned | (self.is_cut & (not has_visits)))
        longest = (times[counted] - follow_up.begins[self._subject[counted]]).max()
        latest = times[counted].max()
        is_common = (times[counted] >= latest - 1e-9 * self._span).sum() > 1
        return self._snapped(
            np.minimum(follow_up.begins + longest, latest if is_common else np.inf)
        )

    def _snapped(self, times: NDArray) -> NDArray:
        """A time that is a real visit's, but for rounding, becomes just that."""
        real, slack = self._real_times, 1e-9 * self._span
        nearest = real[np.minimum(np.searchsorted(real, times - slack), len(real) - 1)]
        return np.where(np.abs(nearest - times) <= slack, nearest, times)


def _as_numbers(rows: pd.DataFrame, advancing: Mapping[Hashable, float]) -> tuple[NDArray, NDArray]:
    """The covariates by position, with a column for each common level; and each column's slope."""
    columns, slopes = [np.zeros(len(rows))], [0.0]
    for name, values in rows.items():
        if values.dtype.kind in "iufb":
            columns.append(
                np.nan_to_num(values.to_numpy(float, na_value=np.nan), posinf=0, neginf=0)
            )
            slopes.append(advancing.get(name, 0.0))
        else:
            codes = pd.factorize(values)[0] + 1
            for level in np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS]:
                columns.append(1.0 * (codes == level))
                slopes.append(0.0)
    return np.column_stack(columns), np.array(slopes)
